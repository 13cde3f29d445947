import numpy as np
import pytest
import rasterio

import tilespeckle as ts
from tests.evaluation.peers import OTB_EXECUTABLE, OTB_FILTERS, apply_scipy_lee, run_otb_despeckle, write_tiff

INTERIOR = np.s_[4:-4, 4:-4]


def simulate_image(looks):
    return ts.simulate((200, 260), looks=looks)["VV"].values


@pytest.mark.skipif(OTB_EXECUTABLE is None, reason="otbcli_Despeckle is not installed")
@pytest.mark.parametrize("name", OTB_FILTERS)
@pytest.mark.parametrize(("radius", "looks"), [(3, 4.4), (1, 1.0)])
def test_agrees_with_orfeo_toolbox(name, radius, looks, tmp_path):
    image = simulate_image(looks)
    run_otb_despeckle(write_tiff(tmp_path / "in.tif", image), tmp_path / "out.tif", name, radius, looks, thread_count=1)
    with rasterio.open(tmp_path / "out.tif") as raster:
        expected = raster.read(1)
    result = ts.despeckle(image, name, window=2 * radius + 1, looks=looks, units="intensity")
    is_mismatch = ~(np.abs(result / expected - 1)[INTERIOR] <= 1e-4)
    assert is_mismatch.mean() <= (1e-4 if name == "gamma_map" else 0)  # gamma_map is discontinuous at its thresholds


def test_lee_agrees_with_the_scipy_implementation():
    image = simulate_image(4.4)
    result = ts.despeckle(image, "lee", looks=4.4, units="intensity")
    np.testing.assert_allclose(result[INTERIOR], apply_scipy_lee(image.astype(float))[INTERIOR], rtol=1e-4)
