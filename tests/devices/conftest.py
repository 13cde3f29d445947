import pytest


@pytest.fixture(params=["torch:cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """Each device that runs the PyTorch back end. `pytest -m cuda` selects the tests that need a GPU."""
    torch = pytest.importorskip("torch")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("PyTorch finds no CUDA device")
    return request.param
