import json
import pickle

import numpy as np
import pytest

import tilespeckle as ts
from tests.filters.scenes import apply_filter, make_scene_with_nodata
from tilespeckle.errors import OptionError
from tilespeckle.filters import FILTERS, make_filter


def make_fitted_filter(name):
    filter = make_filter(name)
    return filter.fit([make_scene_with_nodata()]) if filter.needs_fit else filter


@pytest.mark.parametrize("name", FILTERS)
def test_options_round_trip_through_json_and_pickle(name):
    for filter in (make_filter(name), make_fitted_filter(name)):
        assert filter.name == name
        assert filter.create(json.loads(json.dumps(filter.get_options()))) == filter
        assert pickle.loads(pickle.dumps(filter)) == filter


@pytest.mark.parametrize("name", [name for name in FILTERS if not make_filter(name).uses_correlation])
def test_a_filter_ignores_noise_parameters_that_it_declares_unused(name):
    filter = make_fitted_filter(name)
    image = make_scene_with_nodata()
    other_noise = ts.NoiseModel(3 if filter.uses_noise else 9, 0.5, 0.5)
    expected = apply_filter(filter, image, ts.NoiseModel(3))
    np.testing.assert_array_equal(apply_filter(filter, image, other_noise), expected)


@pytest.mark.parametrize(
    ("name", "key", "text", "expected"),
    [
        ("Gamma-MAP", "window", "9", (9, 9)),
        ("lee", "window", "3x11", (3, 11)),
        ("frost", "damping", "0.5", 0.5),
        ("frost", "distance", "chebyshev", "chebyshev"),
        ("map_k", "iterations", "200", 200),
        ("robust_blue", "trim", "3", 3),
        ("kriging", "drop", "nugget, Spherical", ("nugget", "spherical")),
    ],
)
def test_options_are_parsed_from_strings(name, key, text, expected):
    assert getattr(make_filter(name, **{key: text}), key) == expected


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("lee", {"window": 4}, "window=4 is invalid: it must be one odd size.* from 1 to 201"),
        ("lee", {"window": 7.5}, "window=7.5 is invalid"),
        ("lee", {"window": "3x"}, "window='3x' is invalid"),
        ("lee", {"damping": 1}, "lee has no option 'damping'"),
        ("meer", {"window": 7}, "meer takes: no options"),
        ("median", {"window": 17}, "from 1 to 15"),
        ("directional", {"window": (3, 5)}, "one odd size from 3 to 25"),
        ("refined_lee", {"window": 5}, "it must be 7"),
        ("frost", {"damping": "nan"}, "damping='nan' is invalid"),
        ("frost", {"distance": "taxi"}, "'euclidean' or 'chebyshev'"),
        ("pyramid", {"levels": 6}, "levels, 0 to 5"),
        ("map_g0", {"iterations": 400}, "iterations=400 .* needs a halo of 1203 pixels"),
        ("robust_blue", {"trim": 13}, "the maximum is 12"),
        ("kriging", {"drop": "noise"}, "'noise' is invalid"),
        ("kriging", {"model": "{}"}, "a nugget or a sill above 0"),
        ("kriging", {"model": "{nugget"}, "it is not JSON"),
        ("kriging", {"model": {"spherical": {"sill": 1}}}, "model.spherical.range is missing"),
        ("kriging", {"model": {"nugget": 1, "cubic": 2}}, "has no option 'model.cubic'"),
        ("stack", {"table": "missing.json"}, "'missing.json' is invalid: the file cannot be read"),
    ],
)
def test_an_invalid_option_raises_and_lists_the_valid_options(name, options, message):
    with pytest.raises(OptionError, match=message) as error_info:
        make_filter(name, **options)
    assert f"{name} takes: " in str(error_info.value)


def test_an_unknown_filter_suggests_the_closest_name():
    with pytest.raises(OptionError, match="Did you mean 'refined_lee'"):
        make_filter("refinedlee")


@pytest.mark.parametrize("name", ["map_g0", "map_k"])
def test_200_iterations_do_not_depend_on_tiling(name):
    image = make_scene_with_nodata(shape=(24, 40))
    options = {"window": 3, "iterations": 200, "looks": 3, "units": "intensity"}
    untiled = ts.despeckle(image, name, **options)
    np.testing.assert_array_equal(ts.despeckle(image, name, tile=(24, 20), **options), untiled)
    np.testing.assert_array_equal(untiled > 0, image > 0)
    assert np.mean(untiled == image) < 0.01
