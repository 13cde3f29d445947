"""Tensors, batches of chips, and trees."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import tilespeckle as ts

PAIR = ["VV", "VH"]


class Tensor:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        if self._values is None:
            raise TypeError("copy it to the host first")
        return self._values


def chips(count, **options):
    each = (ts.simulate((64, 64), polarisations=PAIR, seed=seed, **options).compute() for seed in range(count))
    return np.array([one.to_dataarray() for one in each])


@pytest.fixture(scope="module")
def stack():
    return ts.simulate((64, 96), dates=3, polarisations=PAIR).compute()


def test_anything_with_an_array_is_taken(stack, tmp_path):
    values = stack.VV.values
    assert_array_equal(ts.despeckle(Tensor(values)), ts.despeckle(values))
    assert ts.despeckle(Tensor(values), uncertainty=True).backscatter_error.shape == values.shape
    assert ts.estimate_noise(Tensor(values)) == ts.estimate_noise(values)
    ts.write(Tensor(values), tmp_path / "a.zarr")
    assert_array_equal(xr.open_zarr(tmp_path / "a.zarr").backscatter, values)
    with pytest.raises(ts.TilespeckleError, match=r"Tensor.*to the host"):
        ts.despeckle(Tensor(None))


@pytest.mark.parametrize("kind", [np.asarray, da.from_array, np.ma.masked_invalid])
@pytest.mark.parametrize("dates", [0, slice(None)])
def test_named_polarisations_are_filtered_as_those_of_a_dataset(stack, kind, dates):
    stack = stack.isel(time=dates)
    given = kind(stack.to_dataarray().transpose(..., "variable", "y", "x").values)
    found = ts.despeckle(given, polarisations=PAIR)
    assert isinstance(found, type(given))
    assert_array_equal(found, ts.despeckle(stack).to_dataarray().transpose(..., "variable", "y", "x"))


def test_chips_stay_unrelated_and_share_one_estimate():
    batch = chips(8, rho_x=0.6, rho_y=0.6)
    clean = ts.despeckle(batch, polarisations=PAIR, temporal="none", uncertainty=True)
    assert set(clean.coords) == {"band"}
    recorded = json.loads(clean.backscatter.tilespeckle)["noise"]
    noise = {name: ts.NoiseModel(own["looks"], own["rho_x"], own["rho_y"]) for name, own in recorded.items()}
    assert [model.looks for model in noise.values()] == pytest.approx([4.4, 4.4], rel=0.08)
    together = ts.despeckle(batch, polarisations=PAIR, temporal="none", noise=noise)
    assert_array_equal(together[5], ts.despeckle(batch[5], polarisations=PAIR, noise=noise))
    assert not np.array_equal(together[5, 0], ts.despeckle(batch[5, 0], noise=noise["VV"]))


@pytest.mark.parametrize(
    ("shape", "names", "cause"),
    [
        ((64, 64, 2), PAIR, r"must end in \(2, rows, columns\)"),
        ((64, 64), ["VV"], "must end in"),
        ((2, 64, 64), ["VV", "VV"], "each band once"),
        ((2, 64, 64), ["red", "green"], "each band once"),
        ((2, 64, 64), 2, "each band once"),
    ],
)
def test_polarisations_that_do_not_fit_are_refused(shape, names, cause):
    with pytest.raises(ts.TilespeckleError, match=cause):
        ts.despeckle(np.ones(shape), polarisations=names)


def test_polarisations_are_refused_for_xarray(stack):
    with pytest.raises(ts.TilespeckleError, match="bare array"):
        ts.despeckle(stack, polarisations=PAIR)


@pytest.mark.parametrize("options", [{}, {"uncertainty": True, "span": 2}])
def test_a_tree_goes_in_and_comes_out(stack, options):
    ramp = np.add.outer(np.arange(40.0), np.arange(50.0)) + 500
    nodes = {
        "/": xr.Dataset(coords={"time": stack.time}, attrs={"title": "mine"}),
        "up": stack.drop_vars("time").chunk(),
        "down/near": ts.simulate((48, 48), dates=3, seed=2).compute(),
        "tables": xr.Dataset({"sigma_nought": (("line", "pixel"), ramp)}),
        "tables/small": xr.Dataset({"gain": (("row", "column"), ramp[:5])}),
    }
    tree = xr.DataTree.from_dict(nodes)
    given, clean = tree.copy(deep=True), ts.despeckle(tree, **options)
    assert (clean.groups, clean.attrs) == (tree.groups, tree.attrs)
    assert clean["up"].VV.chunks
    xr.testing.assert_identical(tree, given)
    xr.testing.assert_identical(clean["tables"], tree["tables"])
    for path in ("up", "down/near"):
        xr.testing.assert_identical(clean[path].to_dataset(), ts.despeckle(tree[path].to_dataset(), **options))
    xr.testing.assert_identical(tree["down"].speckle.despeckle(**options)["near"].VV, clean["down/near"].VV)


def test_a_fault_in_a_tree_names_its_node(stack, tmp_path):
    tree = xr.DataTree.from_dict({"up": stack, "down": stack.rename(VH="HV")})
    with pytest.raises(ts.TilespeckleError, match=r"/down.*no NoiseModel for HV"):
        ts.despeckle(tree, noise=ts.estimate_noise(stack))
    with pytest.raises(ts.TilespeckleError, match="No node"):
        ts.despeckle(xr.DataTree())
    with pytest.raises(ts.TilespeckleError, match="one node at a time"):
        ts.write(tree, tmp_path / "a.zarr")
