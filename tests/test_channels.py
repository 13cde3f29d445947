"""A group of variables goes through one tile task, once."""

import json
import sys

import numpy as np
import pytest

import tilespeckle as ts
from tests import joint
from tests.archive.conftest import Archive
from tests.scenes import assert_same, pixels, scene
from tests.store.faults import failing
from tilespeckle.filters import FILTERS


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Adds the filter to the table, and gives the number of channels in each call of it."""
    monkeypatch.setitem(sys.modules, "tilespeckle.filters.joint", joint)
    monkeypatch.setitem(FILTERS, "joint", "joint.Joint")
    found, real = [], joint.Joint.estimate
    monkeypatch.setattr(
        joint.Joint,
        "estimate",
        lambda self, inputs: found.append(len(inputs.blocks)) or real(self, inputs),
    )
    return found


@pytest.fixture(scope="module")
def stack():
    return ts.simulate((40, 90), dates=3, polarisations=["VH", "HH", "VV"]).compute()


def clean(data, **options):
    return ts.despeckle(data, "joint", noise=ts.NoiseModel(4.4), **options)


def test_a_pair_is_filtered_together_and_the_rest_alone(stack):
    together = clean(stack)
    assert not together.VV.equals(clean(stack.VV))
    assert together.HH.equals(clean(stack.HH))
    assert [channel["name"] for channel in json.loads(together.VH.tilespeckle)["channels"]] == ["VV", "VH"]


@pytest.mark.parametrize("options", [{}, {"span": 2}, {"temporal": "quegan"}, {"temporal": "none"}])
def test_every_form_of_a_pair_gives_the_same_bits(stack, options):
    stack = stack.assign(VH=stack.VH.where(stack.x > stack.x[20]))
    expected = clean(stack, **options)
    assert np.array_equal(expected.VH.isnull(), stack.VH.isnull())
    assert not expected.VV.isnull().any()
    assert_same(clean(stack.chunk(time=2, x=31), tile=48, **options).compute(), expected)
    assert_same(clean(stack.assign(VV=stack.VV.chunk(y=7)), **options).compute(), expected)
    assert_same(clean(stack.to_dataarray("band").chunk(band=1), **options).to_dataset("band").compute(), expected)
    assert clean(stack.chunk(), **options).VH[1].equals(expected.VH[1])


def test_each_channel_keeps_its_own_units(stack):
    found = clean(stack.assign(VH=(10 * np.log10(stack.VH)).assign_attrs(units="dB")))
    np.testing.assert_allclose(10 ** (found.VH / 10), clean(stack).VH, rtol=1e-4)
    np.testing.assert_allclose(found.VV, clean(stack).VV, rtol=1e-4)


def test_calibrations_do_not_pair(stack, calls):
    clean(stack[["VV", "VH"]].rename(VV="Sigma0_VV", VH="Gamma0_VH"))
    assert set(calls) == {1}


@pytest.mark.parametrize(("temporal", "expected"), [("none", 3), ("geometric", 4)])
def test_a_tile_is_filtered_once(stack, calls, tmp_path, temporal, expected):
    lazy = clean(stack[["VV", "VH"]].chunk(), temporal=temporal)
    computed = lazy.compute()
    assert calls == [2] * expected
    ts.write(lazy, tmp_path / "a.zarr")
    assert calls == [2] * expected * 2
    assert_same(tmp_path / "a.zarr", computed)


def test_one_result_may_be_written_under_two_names(stack, tmp_path):
    lazy = clean(stack.chunk())
    ts.write(lazy.assign(again=lazy.VV), tmp_path / "a.zarr")
    assert np.array_equal(pixels(tmp_path / "a.zarr").again, lazy.VV)


def test_the_command_resumes_verifies_and_repairs_a_pair(tmp_path, command, calls):
    for pol in ("VV", "VH"):
        scene(tmp_path / "in", 1, (40, 1600), pol=pol)
    store, expected = tmp_path / "a.zarr", ts.despeckle(ts.open_stack(tmp_path / "in"), "joint").compute()
    arguments = ["despeckle", tmp_path / "in", "-o", store, "--filter", "joint", "--tile", 512, "--workers", 1]
    with failing(after=7):
        command(*arguments, status=1)
    calls.clear()
    said = command(*arguments).err
    assert "together with VH" in said
    assert "after 2 from an earlier run" in said
    assert calls == [2, 2]
    assert_same(store, expected)

    (store / "VH/0.2").write_bytes(b"rot")
    assert command("verify", store, status=1).out == "damaged VH/0.2\n"
    assert "made anew" not in command("verify", store, "--repair").err
    assert_same(store, expected)


def test_an_archive_redoes_both_channels_when_one_is_replaced(tmp_path, command, calls):
    archive = Archive(tmp_path, command)
    archive.configure(name="joint")
    for day in (1, 2, 3, 4, 5):
        archive.add(day)
        archive.add(day, pol="VH")
        assert archive.report()["tiles"] == 1
    assert set(calls) == {2}
    before = pixels(archive.store)
    archive.add(2, pol="VH", seed=99)
    assert len(archive.report()["dates_written"]) == 3
    expected = clean(ts.open_stack(archive.incoming), span=3).compute()
    assert_same(archive.store, expected)
    assert not expected.VV[1].equals(before.VV[1])

    min(archive.incoming.glob("*VH.tif")).unlink()
    assert archive.report()["action"] == "unchanged"
    (archive.store / "VV/4.0.0").unlink()
    command("verify", archive.store, "--repair")
    assert_same(archive.store, expected)
