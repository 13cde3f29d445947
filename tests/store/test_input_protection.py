"""Writing a DataArray replaces no file that its stack was opened from."""

import pytest
import rasterio.shutil
import xarray as xr

import tilespeckle as ts
from tests.products import speckle, write_raster


@pytest.mark.parametrize("role", ["like", "like_array", "vrt_source"])
@pytest.mark.parametrize(
    "transform",
    [lambda array: array, lambda array: 2 * ts.despeckle(array, "lee", looks=4.4).compute()[:20]],
    ids=["unchanged", "derived"],
)
def test_an_indirect_input_is_not_overwritten(tmp_path, role, transform):
    path = write_raster(tmp_path / "indirect_VV.tif", speckle())
    original_bytes = path.read_bytes()
    if role != "vrt_source":
        like = path if role == "like" else ts.open_stack(path).VV
        stack = ts.open_stack(write_raster(tmp_path / "scene_VV.tif", speckle(seed=1)), like=like)
    else:
        rasterio.shutil.copy(path, tmp_path / "scene_VV.vrt", driver="VRT")
        stack = ts.open_stack(tmp_path / "scene_VV.vrt")
    with pytest.raises(ts.TilespeckleError, match="would change the input"):
        ts.write(transform(stack.VV), path, overwrite=True)
    assert path.read_bytes() == original_bytes


def test_xarray_accepts_the_encodings_of_coordinates(tmp_path):
    stack = ts.open_stack(write_raster(tmp_path / "scene_VV.tif", speckle()))
    stack.to_netcdf(tmp_path / "a.nc", encoding={name: stack[name].encoding for name in stack.coords})
    assert (xr.load_dataset(tmp_path / "a.nc").VV.values == speckle()).all()
