"""`despeckle`, `estimate`, `assess`, `info`, `compare` and archives understand an input alike."""

import json
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr

import tilespeckle as ts
from tests.scenes import pixels
from tilespeckle.analysis.comparison import compare_filters
from tilespeckle.filters.learned.filter import Learned
from tilespeckle.pipeline.polarimetric import MatrixMethod
from tilespeckle.pipeline.radiometry import Intensity
from tilespeckle.tiling.graph import source_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(border of exactly 0 dB|are shifted against)")


def simulated(dates=None, **options):
    return ts.simulate((96, 128), dates=dates, polarisations=["VV", "VH"], **options).compute()


def in_db_with_a_border():
    data = 10 * np.log10(simulated(rho_x=0.5))
    return data.assign({name: band.where(data.x > data.x[29], 0).drop_attrs(deep=False) for name, band in data.items()})


def in_amplitude():
    data = simulated(3)
    return data.assign({name: np.sqrt(band).assign_attrs(units="amplitude") for name, band in data.items()})


def with_a_shifted_date():
    data = simulated(5, clutter="k")
    for band in data.values():
        band[3] = np.roll(band[3], 4, axis=1)
    return data


def with_an_unnamed_mask():
    data = simulated().rename(VV="band_1", VH="band_2")
    return data.assign(band_2=(data.band_2 > 0.01).astype("float32").drop_attrs(deep=False))


INPUTS = {
    "a pair": lambda: simulated(rho_x=0.6, rho_y=0.6),
    "a series": lambda: simulated(4),
    "amplitude": in_amplitude,
    "dB with a border": in_db_with_a_border,
    "a shifted date": with_a_shifted_date,
    "an unnamed mask": with_an_unnamed_mask,
}


@pytest.fixture(params=INPUTS)
def source(request, tmp_path):
    INPUTS[request.param]().to_netcdf(path := tmp_path / f"{'shifted' * ('shifted' in request.param)}_20240101.nc")
    return path


def records(clean):
    return {name: json.loads(band.tilespeckle) for name, band in clean.items() if "tilespeckle" in band.attrs}


def test_all_find_the_same_bands_units_nodata_and_noise(source, command):
    stack = ts.open_stack(source)
    clean = ts.despeckle(stack, "kuan", temporal="none")
    made, estimated, assessed = records(clean), ts.estimate_noise(stack), ts.assess(stack, clean)
    told = json.loads(command("info", source, "--json").out)["variables"]
    printed = json.loads(command("estimate", source, "--json").out)
    assert list(made) == list(estimated) == list(assessed) == list(printed)
    assert list(made) == [name for name in told if told[name]["backscatter"]]
    for name, record in made.items():
        assert (told[name]["units"], told[name]["noise_basis"]) == (record["input_units"], estimated[name].basis)
        assert (told[name]["nodata"] == [0]) == bool(clean[name].isnull().any())
        assert estimated[name].to_dict() == assessed[name].noise.to_dict() == printed[name]
        assert assessed[name].pixels == clean[name].count()
        if "shifted" not in source.name:  # dates that are not pooled are not checked for offsets either
            assert record["noise"] == estimated[name].to_dict()
    given = ts.despeckle(stack, "kuan", noise=estimated)
    assert given.isnull().equals(clean.isnull())


@pytest.mark.slow
@pytest.mark.parametrize("looks", [None, 5])
def test_a_report_shows_what_its_commands_make(source, looks):
    stack = ts.open_stack(source)
    found = compare_filters(stack, ["learned", "lee_sigma"], size=48, pixel=(50, 70), looks=looks)
    for trial in found.trials:
        clean = ts.despeckle(stack, trial.filter, temporal=trial.temporal, looks=looks)[found.band].values
        shown = (clean[len(clean) // 2] if clean.ndim == 3 else clean)[26:74, 46:94]
        intensity = {"dB": 10 ** (shown / 10), "amplitude": shown**2}.get(found.units[0], shown)
        np.testing.assert_allclose(trial.image, intensity, rtol=1e-5)


def test_an_archive_makes_what_despeckle_does(source, tmp_path):
    """With a span, an archive estimates each date's noise from no later date, which one call does not."""
    recipe = f'[input]\nsource = "{source.name}"\n[filter]\nspan = "all"\n[output]\npath = "archive"\n'
    (tmp_path / "recipe.toml").write_text(recipe)
    stored = pixels(ts.run(tmp_path / "recipe.toml").stores[0].path)
    clean = ts.despeckle(ts.open_stack(source))
    assert records(stored).keys() == records(clean).keys()
    if "shifted" in source.name:  # an archive gives the shifted date a model of its own
        stored, clean = stored.drop_isel(time=3), clean.drop_isel(time=3)
    for name in clean:
        np.testing.assert_array_equal(stored[name].squeeze(), clean[name])


def test_a_reports_table_ranks_a_blur_last():
    trials = compare_filters(simulated(), ["learned", "refined_lee", "boxcar"]).trials
    errors = [trial.synthetic_error_db for trial in trials]
    assert errors == sorted(errors)
    assert [row.ideal for row in trials[-1].assessment.rows() if row.name == "Looks after"] == [""]


@pytest.mark.parametrize(
    "filter", ["boxcar", pytest.param("lee", marks=pytest.mark.filterwarnings("ignore:The result is no"))]
)
def test_the_scaled_terms_of_a_matrix_along_a_dimension_are_scaled_once(tmp_path, filter):
    power = 1000 * ts.simulate((48, 48), scene="flat").VV.values / 0.1
    terms = np.stack([power, power, 0.3 * power, 0.1 * power]).astype("int16")
    labels = {"band": ["C11", "C22", "C12_real", "C12_imag"]}
    packed = xr.DataArray(terms, labels, ("band", "y", "x"), "C", {"scale_factor": 1e-3, "units": "intensity"})
    ts.write(ts.despeckle(packed, filter, looks=4.4), tmp_path / "a.zarr")
    means = pixels(tmp_path / "a.zarr").C.mean(("y", "x"))
    np.testing.assert_allclose(means, 1e-3 * terms.mean((1, 2)), rtol=0.02)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_label_that_arithmetic_has_made_untrue_is_not_written(tmp_path, is_lazy):
    clean = ts.despeckle(ts.simulate((96, 96)) if is_lazy else simulated(), "lee").VV
    with pytest.warns(ts.TilespeckleWarning, match="labelled intensity, but"):
        ts.write((10 * np.log10(clean)).assign_attrs(clean.attrs), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as raster:
        assert raster.units == (None,)
    assert (
        json.loads(ts.despeckle(ts.open_stack(tmp_path / "a.tif").drop_attrs(), "boxcar").VV.tilespeckle)["units"]
        == "dB"
    )


@pytest.mark.parametrize("filter", ["boxcar", "learned"])
def test_dates_that_are_renamed_as_bands_are_written(tmp_path, filter):
    np.save(tmp_path / "pair.npy", simulated().to_dataarray().values)
    pair = ts.open_stack(tmp_path / "pair.npy").rename(time="band").assign_coords(band=["VV", "VH"])
    ts.write(clean := ts.despeckle(pair, filter), tmp_path / "a.zarr")
    assert np.array_equal(pixels(tmp_path / "a.zarr").backscatter, clean.backscatter)
    assert ts.verify(tmp_path / "a.zarr").ok


def test_a_warning_names_the_users_line():
    once = ts.despeckle(simulated(), "boxcar")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.despeckle(once, "boxcar")
        once.speckle.despeckle("boxcar")
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("code", [Learned, MatrixMethod, Intensity])
def test_every_revision_reaches_the_record_and_the_fingerprints(monkeypatch, code):
    powers = ts.simulate((32, 32), polarisations=["VV", "VH"])
    matrix = powers.rename(VV="C11", VH="C22").assign(C12_real=0 * powers.VV, C12_imag=0 * powers.VV)

    def marks():
        clean = ts.despeckle(matrix, noise=ts.NoiseModel(4)).C11
        return json.loads(clean.tilespeckle)["revisions"], source_of(clean.data).fingerprint(())

    before = marks()
    monkeypatch.setattr(code, "revision", 99)
    revisions, fingerprint = marks()
    assert "99" in str(revisions)
    assert fingerprint != before[1]
