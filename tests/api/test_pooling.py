"""Dates are pooled rightly however they are labelled, or a warning says that they are not."""

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts

NOISE = ts.NoiseModel(4.4)


@pytest.fixture(scope="module")
def stack():
    return ts.simulate((48, 48), dates=6).VV.compute().drop_vars("relative_orbit", errors="ignore")


def clean(data, **options):
    return ts.despeckle(data, "kuan", noise=NOISE, **options)


def test_the_accessor_takes_the_filter_by_position(stack):
    assert stack.speckle.despeckle("kuan", noise=NOISE).equals(clean(stack))


def test_bands_that_come_last_are_images(stack):
    with pytest.warns(ts.TilespeckleWarning, match="rows, columns, bands"):
        found = clean(np.moveaxis(stack.values[:2], 0, -1))
    assert np.array_equal(np.moveaxis(found, -1, 0), clean(stack[:2], temporal="none"))


def test_bands_that_are_named_by_date_are_pooled_by_polarisation(stack):
    names = [f"{pol}_2024-01-0{day}" for day in (1, 2, 3) for pol in ("VV", "VH")]
    bands = xr.DataArray(stack.values, {"band": range(1, 7)}, ("band", "y", "x"), attrs={"long_name": names})
    assert np.array_equal(clean(bands)[1::2], clean(stack[1::2]))
    with pytest.warns(ts.TilespeckleWarning, match="have no names"):
        clean(bands.drop_attrs())


def test_directions_are_pooled_apart(stack):
    both = stack.assign_coords({"sat:orbit_state": ("time", ["ascending", "descending"] * 3)})
    assert np.array_equal(clean(both)[::2], clean(stack[::2]))


def test_repeated_times_are_pooled_once(stack):
    with pytest.warns(ts.TilespeckleWarning, match="more than once"):
        assert clean(stack[[0, 0, 1, 1, 2, 2]])[::2].equals(clean(stack[:3]))


def test_ground_that_the_shared_pool_lacks_is_filtered_by_itself(stack):
    values = stack.values[:5].copy()
    values[:4, :, 30:] = np.nan
    found = clean(values, span=4)
    assert np.array_equal(found[4, :, 30:], clean(values[4])[:, 30:])
    assert np.array_equal(found, clean(values, span=4, tile=20), equal_nan=True)


def test_a_notebook_is_shown_progress(tmp_path):
    import nbclient
    import nbformat

    cell = nbformat.v4.new_code_cell("import tilespeckle as ts; ts.write(ts.simulate((32, 32), dates=2), 'a.zarr')")
    book = nbformat.v4.new_notebook(cells=[cell])
    nbclient.execute(book, cwd=str(tmp_path))
    (output,) = book.cells[0].outputs
    assert output.data["text/html"].endswith("Writing: 2 of 2")
