"""What every filter for polarimetric matrices promises, and the ways in and out."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import tilespeckle as ts
from tests.evaluation.matrices import compute_matrix_error, sample_wishart, simulate_fields, to_matrices, to_terms
from tests.io.test_missions import gcov
from tests.products import write_raster
from tests.scenes import assert_same, pixels
from tilespeckle.filters import FILTERS, get_filter_class

every_filter = pytest.mark.parametrize("name", [name for name in FILTERS if get_filter_class(name).matrix_form])
NOISE = ts.NoiseModel(4)


def ground(size=3, shape=(64, 64)):
    """Flat, with a coherence of 0.6 and a phase of 1 between neighbouring channels."""
    steps = np.subtract.outer(np.arange(size), np.arange(size))
    powers = np.sqrt([0.1, 0.02, 0.07, 0.03][:size])
    return np.broadcast_to(0.6 ** abs(steps) * np.exp(-1j * steps) * np.outer(powers, powers), (*shape, size, size))


def assert_valid(terms):
    matrices = to_matrices(terms)
    values = np.linalg.eigvalsh(matrices[np.isfinite(matrices).all(axis=(-2, -1))])
    assert (values[:, 0] > -1e-5 * values[:, -1]).all()


@every_filter
@pytest.mark.parametrize(("basis", "size"), [("C", 2), ("C", 3), ("T", 3), ("T", 4)])
def test_the_result_is_valid_in_any_tiling_and_at_any_scale(name, basis, size):
    truth = ground(size, (50, 90)) * np.where(np.arange(90) < 40, 1, 30)[:, None, None]
    given = to_terms(sample_wishart(truth, 1), basis)
    given[f"{basis}22"][10:20, 60:] = np.nan
    noise, options = ts.NoiseModel(1), {"units": "intensity"}
    clean = ts.despeckle(given, name, noise=noise, **options)
    assert_valid(clean)
    assert all(array.isnull().equals(given[f"{basis}22"].isnull()) for array in clean.values())
    assert_same(ts.despeckle(given.chunk(x=37), name, noise=noise, tile=(32, 50), **options).compute(), clean)
    for scale in (1e-8, 1e8):
        scaled = ts.despeckle(given * np.float32(scale), name, noise=noise, **options) / scale
        assert (abs(scaled - clean) > 2e-3 * clean[f"{basis}11"]).to_dataarray().mean() < 0.005


@every_filter
@pytest.mark.parametrize("looks", [1, 4])
def test_flat_ground_keeps_its_power_coherence_and_phase(name, looks):
    given = to_terms(sample_wishart(ground(shape=(160, 160)), looks))
    clean = ts.despeckle(given, name)
    if name != "boxcar":
        assert json.loads(clean.C12_imag.tilespeckle)["noise"]["looks"] == pytest.approx(looks, rel=0.12)
    cross = (clean.C12_real + 1j * clean.C12_imag).values
    assert abs(10 * np.log10(clean.C11.mean() / given.C11.mean())) < (0.1 if get_filter_class(name).keeps_mean else 0.6)
    assert np.angle(cross.mean()) == pytest.approx(1, abs=0.02)
    assert (abs(cross) / np.sqrt(clean.C11 * clean.C22)).mean() == pytest.approx(0.6, abs=0.04 if looks > 1 else 0.08)
    assert clean.C11.std() < 0.5 * given.C11.std()


@pytest.mark.parametrize("looks", [1, 4])
def test_a_point_target_keeps_its_level_and_its_phases(looks):
    matrices, vector = sample_wishart(ground(), looks), np.array([3, 0.5j, -3 * np.exp(0.4j)])
    matrices[30, 30] = target = np.outer(vector, vector.conj())
    found = to_matrices(ts.despeckle(to_terms(matrices)))
    np.testing.assert_allclose(found[30, 30], target, rtol=0.05, atol=0.02)
    assert found[30, 32, 0, 0].real < 0.2


def test_an_edge_that_only_a_phase_shows_stays_sharp():
    truth = ground(2).copy()
    truth[:, 32:] = truth[:, 32:] * [[1, -1], [-1, 1]]
    clean = ts.despeckle(to_terms(sample_wishart(truth, 4)))
    profile = (clean.C12_imag / truth[0, 0, 0, 1].imag).mean("y").values
    assert profile[28] > 0.8
    assert profile[35] < -0.8


@pytest.mark.parametrize(("looks", "bounds"), [(1, (1.19, 2.06)), (4, (0.7, 1.38))])
def test_the_error_on_known_fields(data, looks, bounds):
    truth = simulate_fields(data)
    given = to_terms(sample_wishart(truth, looks))
    for name, bound in zip((None, "refined_lee"), bounds, strict=True):
        assert compute_matrix_error(truth, to_matrices(ts.despeckle(given, name))) < bound


@pytest.fixture(scope="module")
def c2():
    return to_terms(sample_wishart(ground(2, (60, 70)), 4))


def test_every_spelling_gives_the_same(c2):
    expected = ts.despeckle(c2, "refined_lee", noise=NOISE)
    cross = (c2.C12_real + 1j * c2.C12_imag).astype("complex64")
    for names in (("C11", "C12", "C22"), ("HHHH", "HHHV", "HVHV")):
        given = xr.Dataset(dict(zip(names, (c2.C11, cross, c2.C22), strict=True)))
        for data in (given, given.chunk()):
            found = ts.despeckle(data, "refined_lee", noise=NOISE)
            assert [array.dtype for array in found.values()] == [array.dtype for array in given.values()]
            assert np.array_equal(found[names[1]].imag, expected.C12_imag)
            assert np.array_equal(found[names[2]], expected.C22)
    assert ts.despeckle(c2.to_dataarray("band"), "refined_lee", noise=NOISE).equals(expected.to_dataarray("band"))


@pytest.mark.parametrize("held", [("VH", "VV"), ("HH", "HV", "VH", "VV")])
def test_a_matrix_is_formed_from_complex_channels(held, tmp_path, command):
    values = np.random.default_rng(0).normal(size=(len(held), 40, 80)).astype("float32").view("complex64")
    slc = xr.Dataset({name: (("y", "x"), one) for name, one in zip(held, values, strict=True)})
    vector = np.stack(values[::-1] if len(held) == 2 else [values[0], (values[1] + values[2]) / 2**0.5, values[3]], -1)
    expected = ts.despeckle(to_terms(vector[..., None] * vector[..., None, :].conj()), "boxcar")
    xr.testing.assert_allclose(ts.despeckle(slc, "boxcar", covariance=True), expected, atol=1e-5)
    ts.write(slc, tmp_path / "slc.zarr")
    command("despeckle", tmp_path / "slc.zarr", "--covariance", "--filter", "boxcar", "-o", tmp_path / "c.zarr")
    xr.testing.assert_allclose(pixels(tmp_path / "c.zarr"), expected, atol=1e-5)


def test_nothing_gives_an_invalid_matrix_in_silence(c2, tmp_path):
    for data, options, cause in (
        (c2, {"filter": "lee"}, "These have one: learned, dct, boxcar, refined_lee"),
        (c2.drop_vars("C22"), {}, "lacks C22"),
        (c2.drop_vars("C12_imag"), {}, "lacks C12_imag"),
        (c2, {"output_units": "dB"}, "comes out in dB"),
    ):
        with pytest.warns(ts.TilespeckleWarning, match=cause):
            assert ts.despeckle(data, **options).keys() == data.keys()
    with pytest.warns(ts.TilespeckleWarning, match="stored exactly"):
        ts.write(c2, tmp_path / "a.zarr", max_error=0.1)
    assert_same(tmp_path / "a.zarr", c2)


def test_gcov_goes_to_zarr_geotiff_and_an_archive(c2, tmp_path):
    terms = {"HHHH": c2.C11.values, "HVHV": c2.C22.values, "HHHV": (c2.C12_real + 1j * c2.C12_imag).values.astype("c8")}
    (tmp_path / "in").mkdir()
    (recipe := tmp_path / "recipe.toml").write_text(
        '[input]\nsource = "in"\n[filter]\nlooks = 4\nrho_x = 0\n[output]\npath = "out"'
    )
    for day in (17, 5):
        path = gcov(tmp_path / f"in/{day}.h5", terms, day)
        (report,) = ts.run(recipe).stores
    expected = ts.despeckle(ts.open_stack(path), noise=NOISE)
    ts.write(expected, tmp_path / "a.tif")
    (chunk,) = (tmp_path / "out").glob("*/HHHV/0.0.0")
    chunk.unlink()
    assert ts.verify(report.path, repair=True).ok
    stored, tiff = ts.open_stack(report.path).isel(time=0), ts.open_stack(tmp_path / "a.tif")
    assert np.array_equal(stored.HHHV, expected.HHHV, equal_nan=True)
    assert np.array_equal(stored.HVHV, tiff.HVHV, equal_nan=True)
    assert np.array_equal(tiff.HHHV_imag, expected.HHHV.imag, equal_nan=True)


@pytest.mark.parametrize("is_cube", [False, True], ids=["files", "a cube"])
def test_a_recipe_forms_matrices(tmp_path, is_cube):
    values = np.random.default_rng(0).normal(size=(2, 2, 64, 160)).astype("float32").view("complex64")
    (recipe := tmp_path / "recipe.toml").write_text(
        '[input]\nsource = "in"\n[filter]\ncovariance = true\nlooks = 1\nrho_x = 0\n[output]\npath = "out"'
    )
    for day, date in zip((15, 27), values, strict=True):
        for name, channel in zip(("VV", "VH"), date, strict=True):
            write_raster(tmp_path / f"{'all' if is_cube else 'in'}/2024-01-{day}_{name}.tif", channel)
            if not is_cube:
                assert ts.run(recipe).ok == (name == "VH")  # a scene waits for its second channel
    if is_cube:
        ts.write(ts.open_stack(tmp_path / "all"), tmp_path / "in")
    (report,) = ts.run(recipe).stores
    assert report.action == ("created" if is_cube else "unchanged")
    expected = ts.despeckle(ts.open_stack(tmp_path / "in"), covariance=True, noise=ts.NoiseModel(1)).compute()
    next((tmp_path / "out").glob("*/C12_imag/1.0.0")).unlink()
    assert ts.verify(report.path, repair=True).ok
    assert_same(report.path, expected)


def test_a_recipe_that_forms_matrices_needs_no_option_and_no_old_input(tmp_path):
    (recipe := tmp_path / "recipe.toml").write_text(
        '[input]\nsource = "in"\n[filter]\ncovariance = true\n[output]\npath = "out"'
    )
    for day in (15, 27):
        echoes = np.random.default_rng(day).normal(size=(3, 96, 192)).astype("float32").view("complex64")
        path = write_raster(tmp_path / f"in/2024-01-{day}.tif", echoes, names=["HH", "HV", "VV"])
        (report,) = ts.run(recipe).stores
        path.unlink()
    assert (report.action, report.dates) == ("appended", 2)
    assert_valid(stored := pixels(report.path))
    assert stored.C22.mean() == pytest.approx(4, rel=0.05)
    assert stored.C22.std() < 1


def test_real_folders_with_and_without_headers(data, tmp_path, command):
    bare = shutil.copytree(data / "polsar/C3", tmp_path / "C3", ignore=shutil.ignore_patterns("*.hdr"))
    assert_same(given := ts.open_stack(bare), ts.open_stack(data / "polsar/C3"))
    assert_valid(clean := ts.despeckle(given).compute())
    assert ts.plot(given, clean).axes[1].images[0].get_array().shape == (256, 256, 3)
    command("compare", bare, "--size", 64, "--filter", "boxcar", "-o", tmp_path / "a.html")
    assert "red HH − VV" in (tmp_path / "a.html").read_text()
    with pytest.warns(ts.TilespeckleWarning, match="already"):
        assert_valid(ts.despeckle(ts.open_stack(data / "dimap/slc.dim"), "refined_lee"))
