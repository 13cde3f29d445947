"""The training command, and the agreement of its inputs with those of the package. They need the `train` extra."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tilespeckle.filters.learned import planes, rings
from tilespeckle.filters.learned.filter import Learned
from tilespeckle.filters.learned.network import (
    IMAGE_WEIGHTS_PATH,
    RING_COUNT,
    RING_SIZES,
    SERIES_WEIGHTS_PATH,
    Condition,
)
from tilespeckle.kernels.lattice import SPACING
from tilespeckle.kernels.planes import crop_margin
from tilespeckle.noise import regressor
from tilespeckle.temporal import details

torch = pytest.importorskip("torch")

import tilespeckle as ts  # noqa: E402
from tilespeckle.filters.learned.torch_network import Network  # noqa: E402
from training import batches, losses  # noqa: E402
from training.__main__ import main  # noqa: E402
from training.chunks import ChunkDataset  # noqa: E402
from training.config import DEFAULT_CONFIG, Config, NetworkConfig, StageConfig  # noqa: E402
from training.levels import compute_level  # noqa: E402
from training.regressor import NoiseRegressor  # noqa: E402

DEVIATION = np.float32(0.5)
BIAS = np.float32(-0.12)
STAGE_SIZES = """
rounds = 2
chunks_per_round = 1
chunk_size = 20
epochs_per_round = 1
batch_size = 8
validation_chunks = 1
"""
SMALL_CONFIG = f"""
seed = 3
[stages.image]
task = "image"
guide = "image"
teacher = "image"
networks = {{ image = {{}}, student = {{ teacher_weight = 0.5 }} }}
{STAGE_SIZES}
[stages.series]
task = "series"
guide = "image"
networks.series.stem_width = 32
{STAGE_SIZES}
[stages.regressor]
task = "regressor"
networks.gauge = {{}}
{STAGE_SIZES}
"""


def load_arrays(path):
    with np.load(path) as stored:
        return dict(stored)


@pytest.mark.slow
def test_an_interrupted_run_gives_the_same_weights_and_they_filter(tmp_path):
    config_path = tmp_path / "config.toml"
    config_path.write_text(SMALL_CONFIG)

    def train(directory, *arguments):
        main([str(tmp_path / directory), "--config", str(config_path), "--device", "cpu", *arguments])

    train("whole", "--workers", "1")
    train("resumed", "--workers", "0", "--time-limit", "0")
    assert len(json.loads((tmp_path / "resumed/image.history.json").read_text())) == 1
    assert not (tmp_path / "resumed/series.npz").exists()
    train("resumed", "--workers", "0", "--time-limit", "0")
    train("resumed", "--workers", "0")
    for name in ("image", "student", "series", "gauge"):
        expected = load_arrays(tmp_path / f"whole/{name}.npz")
        np.testing.assert_equal(load_arrays(tmp_path / f"resumed/{name}.npz"), expected)
        assert expected["last.weight"].any()
    assert (tmp_path / "whole/student.npz").read_bytes() != (tmp_path / "whole/image.npz").read_bytes()
    assert load_arrays(tmp_path / "whole/gauge.npz").keys() == load_arrays(regressor.WEIGHTS_PATH).keys()

    config_path.write_text(SMALL_CONFIG.replace("seed = 3", "seed = 4"))
    with pytest.raises(SystemExit, match="has seed=3, but the configuration has 4"):
        train("resumed")

    class Retrained(Learned):
        weights = tmp_path / "whole/image.npz"

    image = ts.simulate((96, 96), scene="flat").VV.values
    result = ts.despeckle(image, Retrained(), units="intensity")
    assert result.std() < 0.5 * image.std()
    assert not np.array_equal(result, ts.despeckle(image, units="intensity"))


def test_the_default_configuration_trains_every_shipped_network():
    stages = Config.from_file(DEFAULT_CONFIG).stages.values()
    networks = {name: network for stage in stages for name, network in stage.networks.items()}
    assert regressor.WEIGHTS_PATH.stem in networks
    states = [Network(network.widths, network.stem_width).state_dict() for network in networks.values()]
    configured_shapes = [{name: weight.shape for name, weight in state.items()} for state in states]
    for path in IMAGE_WEIGHTS_PATH.parent.glob("*.npz"):
        assert {name: array.shape for name, array in load_arrays(path).items()} in configured_shapes


def test_a_configuration_with_an_unknown_guide_is_rejected(tmp_path):
    (tmp_path / "config.toml").write_text(SMALL_CONFIG.replace('guide = "image"', 'guide = "imgae"'))
    with pytest.raises(ValueError, match="guide='imgae'"):
        Config.from_file(tmp_path / "config.toml")


@pytest.mark.slow
def test_training_imports_no_geospatial_library():
    code = "import sys, training.__main__; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in modules
    assert not {"rasterio", "rioxarray", "pyproj", "xarray", "dask", "zarr", "pystac"} & set(modules)


def generate_chunk(task):
    stage = StageConfig(task=task, rounds=1, chunks_per_round=1, chunk_size=6, epochs_per_round=1, networks={})
    return {name: tensor.float() for name, tensor in ChunkDataset(stage, seed=0)[0].items()}


def transform_batch(batch, symmetry):
    return {
        name: torch.stack([batches.transform_field(name, example, symmetry) for example in field])
        for name, field in batch.items()
    }


@torch.no_grad()
def test_a_symmetry_of_the_features_equals_the_features_of_that_symmetry():
    chunk = generate_chunk("series")
    chunk["deviation"] = torch.full_like(chunk["deviation"], 0.5)  # a cell has that of its first pixel
    guide_network = Network((16, 16, 16))  # untrained, it commutes with the symmetries
    batch = batches.prepare_series(chunk, guide_network, RING_SIZES)
    for symmetry in range(1, batches.SYMMETRY_COUNT):
        expected = batches.prepare_series(transform_batch(chunk, symmetry), guide_network, RING_SIZES)
        torch.testing.assert_close(transform_batch(batch, symmetry), expected, atol=2e-3, rtol=1e-3)


def test_the_loss_prefers_the_shipped_network_and_weights_changes():
    with torch.no_grad():
        batch = batches.prepare_series(generate_chunk("series"), Network.from_file(IMAGE_WEIGHTS_PATH), RING_SIZES)
    batch["teacher"] = batch["target"]
    batch["change_weight"] += 1

    def compute_loss(network, **weights):
        return losses.compute_loss(network, batch, losses.get_loss_weights(NetworkConfig(**weights), "cpu")).item()

    shipped = Network.from_file(SERIES_WEIGHTS_PATH)
    assert compute_loss(shipped) < compute_loss(Network((16, 32, 48), 32)) - 0.3
    assert compute_loss(shipped, change_weight=9, span_change_weight=9) > compute_loss(shipped) + 0.3


def build_chunk(condition, **fields):
    """Return a chunk of one example, in which an absent second polarisation is nodata."""
    chunk = {"condition": torch.tensor([condition.vector]), "weight": torch.ones(1, 1, 1)}
    for name, values in fields.items():
        missing = np.full_like(values[: 2 - len(values)], np.nan if name in ("observed", "detail") else 1)
        chunk[name] = torch.from_numpy(np.concatenate([values, missing], dtype=np.float32))[None]
    return chunk


def assert_outputs_match(actual, network, batch, offset, logs, margin):
    """Compare the package's intensities and errors with those of PyTorch, which extend ``margin`` further."""
    with torch.no_grad():
        detail, log_error = batches.run_network(network, batch)
    interior = np.s_[: len(logs), margin:-margin, margin:-margin]
    is_valid = ~np.isnan(logs[interior])
    expected = np.where(is_valid, detail[0].numpy()[interior] + offset[interior], np.nan)
    np.testing.assert_allclose(np.log(actual.intensities), expected, atol=3e-3)
    expected_errors = 10 / np.log(10) * log_error[0].exp().numpy()[interior]
    np.testing.assert_allclose(np.array(actual.errors)[is_valid], expected_errors[is_valid], rtol=5e-3)


@pytest.mark.parametrize("polarisations", [1, 2])
@pytest.mark.parametrize("is_guided", [False, True])
def test_the_package_computes_what_training_does(polarisations, is_guided):
    margin = planes.MARGIN + SPACING
    options = {"shape": (64 + 2 * margin,) * 2, "polarisations": ["VV", "VH"][:polarisations]}
    noisy, truths = (ts.simulate(**options, truth=truth).to_dataarray().values for truth in (False, True))
    noisy[0, 120:130, 125:150] = np.nan
    logs = np.log(noisy)
    guides = truths if is_guided else np.ones_like(truths)
    condition = Condition(0, 0, polarisations, is_guided)
    noise = {"deviation": np.full_like(logs, DEVIATION), "bias": np.full_like(logs, BIAS)}
    chunk = build_chunk(condition, observed=logs, guide=np.log(guides), **noise)
    batch, offset = batches.compute_image_inputs(*(chunk[name] for name in ("observed", *noise, "condition", "guide")))

    noise_rows = [np.full((1, noisy.shape[2] - 2 * SPACING), value) for value in (DEVIATION, BIAS)]
    bands = [
        planes.ChannelPlanes.from_logs(np.log(image / guide), guide if is_guided else None, *noise_rows)
        for image, guide in zip(noisy, guides, strict=True)
    ]
    actual = planes.estimate_image(bands, IMAGE_WEIGHTS_PATH, condition, with_errors=True)
    assert_outputs_match(
        actual, Network.from_file(IMAGE_WEIGHTS_PATH), batch, (offset - chunk["guide"])[0].numpy(), logs, margin
    )


@pytest.mark.parametrize("polarisations", [1, 2])
def test_the_package_computes_what_training_does_for_a_series(polarisations):
    distances = [-14, -9, -4, -3, -1, 0, 1, 2, 7]
    side = 64 + 2 * planes.MARGIN
    stack = ts.simulate((side, side), dates=len(distances), polarisations=["VV", "VH"][:polarisations])
    stack = stack.to_dataarray().values
    stack[0, 5, 120:130, 125:150] = stack[:, 4, :, 131:] = stack[-1, 7, 111:] = np.nan
    logs = np.log(stack)
    valid = (stack > 0).astype(np.float32)
    levels = compute_level(np.nan_to_num(logs), valid, radius=2)
    valid = valid * valid[:, 5:6]
    valid_details = np.nan_to_num(logs - levels) * valid
    ring_indexes = np.searchsorted(np.cumsum([0, *RING_SIZES]), np.abs(distances)) - 1 + 3 * (np.array(distances) > 0)
    counts, sums = (
        np.stack([values[:, ring_indexes == ring].sum(1) for ring in range(RING_COUNT)], 1)
        for values in (valid, valid_details)
    )
    total_count = np.maximum(valid.sum(1), 1)
    mean_detail = valid_details.sum(1) / total_count
    condition = Condition(0, 0, polarisations, False, True)
    zeros = np.zeros_like(mean_detail)
    chunk = build_chunk(
        condition,
        detail=logs[:, 5] - levels[:, 5] + BIAS,
        ring_details=sums / np.maximum(counts, 1),
        ring_counts=counts,
        mean_detail=mean_detail,
        total_count=total_count,
        **dict.fromkeys(["deviation", "mean_deviation"], zeros + DEVIATION),
        **dict.fromkeys(["lasting_fraction", "truth", "target", "change_weight", "small_change", "is_trailing"], zeros),
    )
    with torch.no_grad():
        batch = batches.prepare_series(chunk, Network.from_file(IMAGE_WEIGHTS_PATH), RING_SIZES)

    bands = []
    for dates, guide, count in zip(stack, mean_detail, total_count, strict=True):
        split = [
            details.Detail.from_logs(np.pad(np.log(date), details.MARGIN, constant_values=np.nan)) for date in dates
        ]
        noise_rows = (np.full((1, side), value) for value in (DEVIATION, BIAS))
        date = planes.ChannelPlanes(
            split[5].logs + split[5].interpolate_level(0), split[5].interpolate_level(0) + guide, *noise_rows, guide
        )
        neighbours = rings.order_neighbours(
            {distance: detail.codes for distance, detail in zip(distances, split, strict=True)}
        )
        bands.append(rings.SeriesPlanes(date, guide, count, neighbours))
    actual = rings.estimate_series(bands, SERIES_WEIGHTS_PATH, condition, with_errors=True)
    offset = levels[:, 5] - BIAS + mean_detail
    assert_outputs_match(actual, Network.from_file(SERIES_WEIGHTS_PATH), batch, offset, logs[:, 5], planes.MARGIN)


def test_the_package_predicts_the_noise_that_training_does_with_a_padded_block():
    logs = crop_margin(np.log(ts.simulate((96, 96), rho_x=0.4).VV.values), (16, 8))
    cells, log_step = regressor.compute_features(logs)
    network = NoiseRegressor()
    network.load_state_dict(
        {name: torch.from_numpy(array) for name, array in load_arrays(regressor.WEIGHTS_PATH).items()}
    )
    padded_cells = torch.from_numpy(np.pad(cells, ((0, 8), (0, 0), (0, 0)))).float()
    is_valid = torch.arange(17)[:, None].expand(17, 17) < 13
    with torch.no_grad():
        outputs = network(padded_cells[None], torch.tensor([log_step]), is_valid[None])
    variance, log_error, *others = outputs[0].tolist()
    expected = variance + 2 * log_step, np.exp(log_error), *others
    reading = regressor.predict_noise(logs)
    assert (*reading[:-1], *reading.scaling_logits) == pytest.approx(expected, abs=2e-3)
