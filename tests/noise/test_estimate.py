import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.ndimage import uniform_filter

import tilespeckle as ts
from tests.noise.helpers import ArraySampler, estimate_speckle, generate_reference_speckle
from tilespeckle.errors import TilespeckleWarning, TooLittleDataError
from tilespeckle.speckle import MAX_LOOKS


def assert_model_matches(noise, looks, rho_x=0.0, rho_y=0.0, rho_t=0.0, looks_tolerance=0.03, rho_tolerance=0.05):
    assert noise.looks == pytest.approx(looks, rel=looks_tolerance)
    assert (noise.rho_x, noise.rho_y) == pytest.approx((rho_x, rho_y), abs=rho_tolerance)
    assert noise.rho_t == pytest.approx(rho_t, abs=0.05)


@pytest.fixture
def image():
    return generate_reference_speckle((384, 384), 4)


@pytest.mark.parametrize("looks", [1, 2, 4, 10])
@pytest.mark.parametrize("rhos", [(0, 0), (0.35, 0.35), (0.7, 0.7), (0.7, 0), (0.3, 0.6)])
def test_flat_speckle(looks, rhos):
    assert_model_matches(estimate_speckle(generate_reference_speckle((512, 512), looks, *rhos)), looks, *rhos)


@pytest.mark.parametrize("looks", [1, 4])
@pytest.mark.parametrize("rho", [0, 0.66])
@pytest.mark.parametrize("rho_t", [0, 0.3, 0.7])
def test_correlated_dates(looks, rho, rho_t):
    assert_model_matches(
        estimate_speckle(generate_reference_speckle((3, 384, 384), looks, rho, rho, rho_t)), looks, rho, rho, rho_t
    )


@pytest.mark.parametrize("dates", [None, 4])
@pytest.mark.parametrize(("looks", "rho"), [(1, 0.34), (4.4, 0.66), (10, 0)])
def test_scene_biases_neither_looks_nor_correlation(dates, looks, rho):
    data = ts.simulate(dates=dates, looks=looks, rho_x=rho, rho_y=rho).VV.values
    assert_model_matches(estimate_speckle(data), looks, rho, rho, looks_tolerance=0.05)


def test_fields_barely_larger_than_the_context_ring():
    data = ts.simulate((256, 256), dates=3, looks=4.4, rho_x=0.66, rho_y=0.66).VV.values
    assert_model_matches(estimate_speckle(data), 4.4, 0.66, 0.66, looks_tolerance=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("looks", [1, 4, 10])
@pytest.mark.parametrize("rho", [0, 0.35, 0.7])
def test_real_scene_with_simulated_speckle(data, looks, rho):
    truth = np.maximum(np.load(data / "reference/lely.npy")[2:5], 8).astype("float32") ** 2
    stack = truth * generate_reference_speckle(truth.shape, looks, rho, rho)
    correlated = truth * generate_reference_speckle(truth.shape, looks, rho, rho, 0.7)
    for noisy, rho_t in (stack[2], 0), (stack, 0), (correlated, 0.7):
        assert_model_matches(estimate_speckle(noisy), looks, rho, rho, rho_t, looks_tolerance=0.1, rho_tolerance=0.08)


@pytest.mark.parametrize("scale", [1e-8, 0.37, 1e8])
@pytest.mark.parametrize("dates", [None, 3])
def test_estimate_is_scale_invariant(scale, dates):
    data = ts.simulate((150, 200), dates=dates, rho_x=0.4).VV.values
    assert estimate_speckle(data * np.float32(scale)).to_dict() == pytest.approx(
        estimate_speckle(data).to_dict(), abs=1e-5
    )


def test_small_image_is_estimated():
    estimated_looks = [estimate_speckle(generate_reference_speckle((32, 32), 4, seed=seed)).looks for seed in range(12)]
    assert np.mean(estimated_looks) == pytest.approx(4, rel=0.05)
    assert min(estimated_looks) > 3.3
    assert max(estimated_looks) < 4.8


@pytest.mark.parametrize("shape", [(16, 16), (5, 3000), (3000, 7), (40, 8, 8)])
def test_narrow_and_small_shapes_are_estimated(shape):
    assert estimate_speckle(generate_reference_speckle(shape, 4)).looks == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize(
    "data",
    [np.ones((0, 9)), np.ones((1, 900)), generate_reference_speckle((12, 12), 1), np.full((3, 300, 300), np.nan)],
    ids=["empty", "line", "tiny", "nodata"],
)
def test_too_little_data_error_suggests_looks(data):
    with pytest.raises(TooLittleDataError, match=r"too few valid pixels.*looks="):
        estimate_speckle(data)


@pytest.mark.parametrize("nodata", [np.nan, np.inf, 0, -1])
def test_scattered_nodata_is_excluded(nodata):
    data = generate_reference_speckle((512, 512), 4, 0.5, 0.5)
    data[np.random.default_rng(1).random(data.shape) < 0.3] = nodata
    assert_model_matches(estimate_speckle(data), 4, 0.5, 0.5)


def test_clipping_floor_is_excluded(image):
    image[np.random.default_rng(1).random(image.shape) < 0.03] = 1e-7
    assert_model_matches(estimate_speckle(image), 4)


@pytest.mark.parametrize("fill_value", [1e-5, 1, 65535])
def test_undeclared_fill_value_is_excluded(image, fill_value):
    image[:, 100:] = fill_value
    assert_model_matches(estimate_speckle(image), 4)


def test_point_targets_are_excluded(image):
    image[5::37, 5::37] *= 1e4
    assert_model_matches(estimate_speckle(image), 4)


def test_quantised_values(image):
    assert_model_matches(estimate_speckle(np.rint(12 * np.sqrt(image)) ** 2), 4)
    assert_model_matches(estimate_speckle(10 ** (np.rint(20 * np.log10(image)) / 20)), 4)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_nearest_neighbour_upsampling_preserves_looks(image, factor):
    noise = estimate_speckle(np.kron(image[:200, :200], np.ones((factor, factor), np.float32)))
    assert_model_matches(noise, 4, 1 - 1 / factor, 1 - 1 / factor, looks_tolerance=0.15, rho_tolerance=0.08)


def test_duplicated_date_preserves_looks(image):
    assert_model_matches(estimate_speckle(np.stack([image, 2 * image])), 4, rho_t=0.99)


def test_dates_without_overlap_are_estimated_separately():
    stack = generate_reference_speckle((4, 384, 384), 4)
    stack[::2, :, 200:] = np.nan
    stack[1::2, :, :200] = np.nan
    assert_model_matches(estimate_speckle(stack), 4)


def test_only_dates_of_one_orbit_are_compared():
    stack = np.concatenate([generate_reference_speckle((2, 256, 256), 4, rho_t=0.5, seed=seed) for seed in (1, 2)])
    assert_model_matches(estimate_speckle(stack, [((0,), (1,)), ((2,), (3,))]), 4, rho_t=0.5)
    assert_model_matches(estimate_speckle(stack, [((0,), (2,)), ((1,),), ((3,),)]), 4)


def test_only_valid_date_of_a_long_stack_is_sampled(image):
    stack = np.full((30, *image.shape), np.nan, np.float32)
    stack[17] = image
    assert_model_matches(estimate_speckle(stack), 4)


def test_footprint_outside_the_initial_lattice_is_sampled():
    scene = np.full((4096, 4096), np.nan, np.float32)
    scene[:, :60] = generate_reference_speckle((4096, 60), 4)
    assert_model_matches(estimate_speckle(scene), 4)


@pytest.mark.parametrize("shape", [(25_000, 16_700), (1000, 25_000, 16_700), (1000, 128, 128)])
def test_sampled_pixel_count_is_bounded(shape):
    class VirtualArray:
        def __init__(self):
            self.shape = shape
            self.blocks = iter(generate_reference_speckle((192, 128, 128), 1))

        def __getitem__(self, index):
            return next(self.blocks) if index and isinstance(index[0], slice) else self

    sampler = ArraySampler(VirtualArray())
    assert sampler.build_summary().window_count > 100_000
    assert sampler.pixel_count <= 3 * 1024**2  # a block, the next date and a distant one


def test_every_pixel_reads_the_entire_image():
    data = generate_reference_speckle((1536, 1536), 1)
    sampler = ArraySampler(data)
    assert sampler.build_summary(every_pixel=True).window_count > 0.97 * data.size / 9
    assert sampler.pixel_count == data.size
    assert_model_matches(estimate_speckle(data, every_pixel=True), 1, looks_tolerance=0.01, rho_tolerance=0.01)


@pytest.mark.parametrize(("looks", "rho", "window"), [(4, 0, 3), (4, 0.66, 7), (1, 0.34, 7)])
def test_filtered_input_warns(looks, rho, window):
    with pytest.warns(TilespeckleWarning, match="already filtered"):
        estimate_speckle(uniform_filter(generate_reference_speckle((200, 200), looks, rho, rho), window))


@pytest.mark.parametrize("case", ["constant", "rounding", "scene", "stack"])
def test_image_without_speckle_has_max_looks(case):
    data = {
        "constant": lambda: np.full((64, 64), 0.2, np.float32),
        "rounding": lambda: 1e8 * (1 + 1e-7 * generate_reference_speckle((64, 64), 1)),
        "scene": lambda: ts.simulate((256, 256), truth=True).VV.values,
        "stack": lambda: ts.simulate((256, 256), dates=3, truth=True).VV.values,
    }[case]()
    with pytest.warns(TilespeckleWarning, match="already filtered"):
        assert estimate_speckle(data).looks == MAX_LOOKS


@pytest.mark.filterwarnings("ignore::tilespeckle.errors.TilespeckleWarning")
@settings(max_examples=60)
@given(
    arrays(np.float32, array_shapes(min_dims=2, max_dims=3, min_side=2, max_side=5), elements=st.floats(width=32)),
    st.booleans(),
)
def test_arbitrary_values_return_a_model_or_raise_too_little_data(pattern, has_speckle):
    data = np.tile(pattern, (12, 12))
    if has_speckle:
        with np.errstate(all="ignore"):
            data *= generate_reference_speckle(data.shape, 1)
    try:
        assert estimate_speckle(data).windows > 0
    except TooLittleDataError:
        assert not ((data > 0) & np.isfinite(data)).all()
