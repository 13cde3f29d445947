"""Python, the command and recipes validate an option with the same model, and report an error in the same words."""

import inspect
import json
from datetime import datetime

import numpy as np
import pytest

import tilespeckle as ts
from tests.scenes import geotiff
from tilespeckle.archive.recipe import Recipe
from tilespeckle.cli.options import READING
from tilespeckle.errors import OptionError
from tilespeckle.io.read.options import ReadOptions
from tilespeckle.pipeline.options import DespeckleOptions


def write_recipe(directory, **table_lines):
    """Write a minimal recipe, with ``table_lines`` appended to the tables that their keywords name."""
    tables = {"input": 'source = "in"', "filter": "", "output": 'path = "out"', "compute": ""}
    path = directory / "recipe.toml"
    path.write_text("\n".join(f"[{name}]\n{lines}\n{table_lines.get(name, '')}" for name, lines in tables.items()))
    return path


@pytest.mark.parametrize(
    ("table", "name", "value", "message"),
    [
        ("input", "bbox", "3,2,1,4", "bbox is '3,2,1,4'; it must be four numbers: west, south, east, north"),
        ("input", "start", "soon", "start is 'soon'; it must be a date such as 2024-01-31"),
        ("input", "dates", "2024-01-01,soon", "dates contains 'soon'; each must be a date such as 2024-01-31"),
        ("input", "scale", 0.0, "scale is 0.0; it must be a finite number other than 0."),
        ("input", "calibration", "sigma", "Unknown calibration 'sigma'. Did you mean 'sigma0'?"),
        ("input", "frequency", "c", "Unknown frequency 'c'. Choose from: A, B."),
        ("input", "sign", "service", "sign is 'service'; it must be the URL of a service"),
        ("input", "crs", "EPSG:4978", "crs is 'EPSG:4978'; it must be a projected or geographic CRS"),
        ("input", "resolution", "1,2,3", "resolution is '1,2,3'; it must be a pixel size above 0"),
        ("filter", "span", 0, "span is 0; it must be a number of dates, 1 or more"),
        ("filter", "looks", 0.01, "looks is 0.01; it must be a number from 0.1 to 10000."),
        ("compute", "tile", -1, "tile is -1; it must be a number of pixels above 0"),
        ("compute", "device", "gpu", "device is 'gpu'; it must be 'cpu', 'cuda'"),
    ],
)
def test_invalid_option_has_one_message_in_all_interfaces(tmp_path, command, table, name, value, message):
    function, argument = (ts.open_stack, tmp_path) if table == "input" else (ts.despeckle, np.ones((8, 8)))
    with pytest.raises(OptionError) as raised:
        function(argument, **{name: value})
    assert message in str(raised.value)

    assert message in command("despeckle", tmp_path, "-o", tmp_path / "a.zarr", f"--{name}={value}", status=2).err

    recipe_path = write_recipe(tmp_path, **{table: f"{name} = {json.dumps(value)}"})
    assert f"[{table}] {message}" in command("run", recipe_path, status=2).err


def test_every_interface_has_every_option():
    read_options = set(ReadOptions.model_fields)
    assert set(inspect.signature(ts.open_stack).parameters) == read_options | {"source"}
    assert {parameter.name for parameter in READING} == read_options - {"bands"}
    other_parameters = {"data", "filter", "polarisations", "options"}
    assert set(inspect.signature(ts.despeckle).parameters) == set(DespeckleOptions.model_fields) | other_parameters


@pytest.mark.parametrize(
    ("model", "name", "value", "expected"),
    [
        (ReadOptions, "bbox", np.float32([1, 2, 3, 4]), (1, 2, 3, 4)),
        (ReadOptions, "bbox", "179 0, -179 1", (179, 0, -179, 1)),
        (ReadOptions, "end", "2024-02", datetime(2024, 2, 29, 23, 59, 59)),
        (ReadOptions, "nodata", [np.uint16(3), np.nan], (3,)),
        (ReadOptions, "bands", "VV, VH", ("VV", "VH")),
        (ReadOptions, "resolution", (10, -20), (10, 20)),
        (ReadOptions, "denoise", np.False_, False),
        (DespeckleOptions, "span", np.int64(2), 2),
        (DespeckleOptions, "tile", np.int32(64), (64, 64)),
        (DespeckleOptions, "output_units", "DB", "dB"),
    ],
)
def test_value_is_normalised(model, name, value, expected):
    assert getattr(model.from_options({name: value}), name) == expected


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (ReadOptions, "denoise", "no"),
        (ReadOptions, "nodata", False),
        (ReadOptions, "dem", []),
        (DespeckleOptions, "covariance", "no"),
        (DespeckleOptions, "span", True),
        (DespeckleOptions, "output_units", "watts"),
    ],
)
def test_value_of_the_wrong_type_is_rejected(model, name, value):
    with pytest.raises(OptionError) as raised:
        model.from_options({name: value})
    assert str(raised.value).startswith(f"{name} is {value!r}; it must be ")


def test_error_keeps_no_reference_to_a_secret():
    with pytest.raises(OptionError) as raised:
        ReadOptions.from_options({"sign": "ftp://user:hunter2@127.0.0.1/sign"})
    assert "hunter2" not in str(raised.value)
    assert raised.value.__context__ is None


def test_date_format_may_contain_a_comma(tmp_path):
    for day in (1, 2):
        geotiff(tmp_path / f"VV Jan 0{day}, 2024.tif", np.full((8, 8), day))
    stack = ts.open_stack(tmp_path, dates="%b %d, %Y")
    assert stack.time.dt.strftime("%F").values.tolist() == ["2024-01-01", "2024-01-02"]


def test_recipe_rejects_dates_by_position(tmp_path):
    with pytest.raises(OptionError, match=r"\[input\] dates is \['2024-01-01'\]; it must be a format"):
        Recipe.load(write_recipe(tmp_path, input="dates = ['2024-01-01']"))


def test_archive_records_input_options_as_written(tmp_path):
    """A change in this text would make existing archives reject their own recipe."""
    lines = "nodata = 0\nscale = 2\nbbox = [1, 2, 3, 4]\ncalibration = 'Gamma0'\nfrequency = 'a'\n"
    lines += "crs = 32633\nresolution = [10, -10]\ndem = 'dem/*.tif'\ndates = '%Y'"
    recipe = Recipe.load(write_recipe(tmp_path, input=lines))
    recorded = {key.removeprefix("input."): value for key, value in recipe.options.items() if key.startswith("input.")}
    assert json.dumps(recorded) == (
        '{"nodata": 0.0, "scale": 2.0, "bbox": [1.0, 2.0, 3.0, 4.0], "calibration": "Gamma0", "denoise": true, '
        '"frequency": "a", "crs": 32633, "resolution": [10.0, -10.0], "dem": "dem/*.tif", "dates": "%Y"}'
    )
    assert recipe.selection.dem == (str(tmp_path / "dem/*.tif"),)
