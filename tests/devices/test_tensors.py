"""A tensor gives a tensor on the same device."""

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts

torch = pytest.importorskip("torch")


@pytest.fixture
def pair(device):
    values = ts.simulate((64, 96), polarisations=["VV", "VH"]).to_dataarray().values
    return torch.from_numpy(values).to(device.removeprefix("torch:"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", [{}, {"polarisations": ["VV", "VH"]}])
def test_result_is_a_float32_tensor_without_a_gradient(pair, dtype, options):
    tensor = pair.to(dtype).requires_grad_()
    result = ts.despeckle(tensor, **options)
    assert (result.device, result.dtype, result.requires_grad) == (tensor.device, torch.float32, False)
    expected = ts.despeckle(tensor.detach().float().cpu().numpy(), **options)
    np.testing.assert_array_equal(result.cpu(), expected)


def test_tensor_is_filtered_on_a_device(pair, device):
    with torch.inference_mode(), torch.autocast(pair.device.type):
        result = ts.despeckle(pair[0].T, device=device)
    assert result.device == pair.device
    np.testing.assert_allclose(result.cpu(), ts.despeckle(pair[0].T.cpu().numpy()), rtol=0.004)


def test_other_functions_accept_a_tensor(pair, tmp_path):
    tensor = pair[0].bfloat16().requires_grad_()
    values = tensor.detach().float().cpu().numpy()
    assert ts.estimate_noise(tensor) == ts.estimate_noise(values)
    xr.testing.assert_equal(ts.despeckle(tensor, uncertainty=True), ts.despeckle(values, uncertainty=True))
    ts.write(tensor, tmp_path / "tensor.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "tensor.zarr").backscatter, values)


def test_tensor_without_values_is_an_input_error():
    with pytest.raises(ts.TilespeckleError, match="NumPy cannot take this Tensor"):
        ts.despeckle(torch.empty(64, 64, device="meta"))
