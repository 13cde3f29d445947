"""The PyTorch back end gives the results of the numba kernels."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tilespeckle as ts
from tests.devices.agreement import assert_agree, read_record
from tests.evaluation.matrices import sample_wishart, to_terms
from tilespeckle.filters.learned import planes, rings

PAIR = ["VV", "VH"]


def simulate_scene(shape=(96, 128), looks=4.4, **options):
    """Return a scene with a point target of 70 dB, a bright block and regions of nodata."""
    scene = ts.simulate(shape, looks=looks, **{"polarisations": PAIR} | options).compute()
    scene.VV[..., 20, 30] *= 1e7
    scene.VV[..., 50:54, 70:76] *= 1e5
    scene.VV[..., 61:70, 11:40] = np.nan
    for name in scene:
        scene[name][..., :, -9:] = np.nan
    return scene


@pytest.fixture
def assert_backends_agree(device, monkeypatch):
    def compare(scene, **options):
        expected = ts.despeckle(scene, **options)
        monkeypatch.delattr(planes, "estimate_image")  # so that a fallback to the kernels fails
        monkeypatch.delattr(rings, "estimate_series")
        assert_agree(ts.despeckle(scene, device=device, **options), expected)

    return compare


@pytest.mark.parametrize(("polarisations", "looks"), [(PAIR, 4.4), (["VV"], 1), (PAIR, 40)])
def test_image(assert_backends_agree, polarisations, looks):
    assert_backends_agree(simulate_scene(looks=looks, polarisations=polarisations), uncertainty=True)


@pytest.mark.parametrize("precision", ["float32", "split_tf32"])
def test_series_with_little_noise_in_each_accurate_precision(assert_backends_agree, monkeypatch, precision):
    monkeypatch.setattr("tilespeckle.filters.learned.torch_backend.PRECISION", precision)
    assert_backends_agree(simulate_scene(looks=40, dates=3))


def test_image_with_varying_noise(assert_backends_agree):
    scene = simulate_scene((160, 256), rho_x=0.4)
    scene.VV[100:] = simulate_scene((160, 256), looks=1.5, rho_x=0.4).VV[100:]
    assert_backends_agree(scene)


@pytest.mark.parametrize(
    "options",
    [
        {"uncertainty": True},
        {"span": 3, "uncertainty": True},
        {"noise": ts.NoiseModel(4.4, rho_t=0.3)},
        {"temporal": "geometric"},
    ],
    ids=["all_dates", "span", "temporal_correlation", "geometric"],
)
def test_series(assert_backends_agree, options):
    stack = simulate_scene(dates=5).isel(time=[0, 1, 2, 4])
    stack.VH[1, 30:, :50] = np.nan
    stack.VV[2, 10:14, 90:95] *= 1e5
    assert_backends_agree(stack, **options)


def test_series_that_fills_every_ring(assert_backends_agree):
    assert_backends_agree(simulate_scene((64, 96), dates=rings.MAX_DISTANCE + 2, polarisations=["VV"]))


def test_matrix(device):
    covariance = np.array([[0.1, 0.02j], [-0.02j, 0.03]]) * np.where(np.arange(80) < 40, 1, 30)[:, None, None]
    terms = to_terms(sample_wishart(np.broadcast_to(covariance, (64, 80, 2, 2)), 4), "C")
    actual = ts.despeckle(terms, device=device)[["C11", "C22"]]
    expected = ts.despeckle(terms)[["C11", "C22"]]
    assert_agree(actual, expected)
    assert not actual.equals(expected)


@pytest.mark.parametrize("dates", [None, 2])
def test_tiles_have_no_seams(device, dates):
    scene = simulate_scene((100, 150), dates=dates)
    whole = ts.despeckle(scene, device=device)
    assert_agree(ts.despeckle(scene.chunk(), device=device, tile=(64, 80)).compute(), whole, tolerance_db=0.002)


def test_record_differs_only_in_the_backend(device):
    scene = simulate_scene()
    default_record = read_record(ts.despeckle(scene).VV)
    backend = {"cuda": "torch:cuda", "torch:cpu": "torch:cpu"}[device]
    assert "backend" not in default_record
    assert read_record(ts.despeckle(scene, device="cpu").VV) == default_record
    assert read_record(ts.despeckle(scene, device=device).VV) == default_record | {"backend": backend}


def test_lazy_results_of_two_devices_stay_distinct(device):
    scene = simulate_scene().chunk()
    assert 0 < abs(ts.despeckle(scene, device=device).VV / ts.despeckle(scene).VV - 1).max() < 0.004


def test_global_pytorch_state_is_unchanged(device):
    import torch

    from tilespeckle.filters.learned import torch_backend

    torch_backend._load_network.cache_clear()
    random_state = torch.get_rng_state()
    ts.despeckle(simulate_scene(), device=device)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_concurrent_calls_agree_and_release_the_cache(device):
    from tilespeckle.filters.learned.torch_executor import get_executor

    stacks = [simulate_scene((64, 96), dates=2, seed=seed, polarisations=["VV"]) for seed in range(6)]
    with ThreadPoolExecutor(len(stacks)) as threads:
        results = list(threads.map(lambda stack: ts.despeckle(stack, device=device), stacks))
    for result, stack in zip(results, stacks, strict=True):
        assert_agree(result, ts.despeckle(stack))
    gc.collect()
    assert get_executor(device)._cache == {}


def test_series_with_a_full_cache(assert_backends_agree, device, monkeypatch):
    from tilespeckle.filters.learned.torch_executor import get_executor

    monkeypatch.setattr(get_executor(device), "_cache_limit", 0)
    assert_backends_agree(simulate_scene(dates=2))


def test_out_of_memory_error_names_the_remedy(device, monkeypatch):
    import torch

    from tilespeckle.filters.learned.torch_network import Network

    def fail_allocation(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(Network, "forward", fail_allocation)
    with pytest.raises(ts.TilespeckleError, match=r"out of memory\. Use a smaller tile"):
        ts.despeckle(simulate_scene(), device=device)
