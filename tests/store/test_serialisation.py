"""Fingerprints and manifests are independent of names in the code, and keys from a newer release are rejected."""

import copy
import hashlib
import json
from dataclasses import dataclass, fields, replace
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pytest

import tilespeckle as ts
from tests.scenes import scene
from tilespeckle.codec import zarr2, zarr3
from tilespeckle.compat import FallbackReason
from tilespeckle.errors import InputError
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.io.read.layer import Layer, Warp
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.store.origin import Origin
from tilespeckle.store.records import MANIFEST, SPARE
from tilespeckle.values import digest

NEWER_RELEASE = "was written by a newer release"
FREE_FORM_KEYS = {"attrs", "why", "settings"}


@dataclass
class DataclassWithoutKey:
    size: int


class TupleWithoutKey(NamedTuple):
    size: int


@dataclass
class RenamedClass:
    byte_count: object

    def get_hash_key(self):
        return "Stamp", {"size": self.byte_count, "etag": ""}


def hash_text(text):
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@pytest.mark.parametrize("value", [DataclassWithoutKey(1), TupleWithoutKey(1), {1}, np.zeros(2), object()])
def test_digest_rejects_an_object_without_a_hash_key_at_any_depth(value):
    for container in (value, [(value,)], {"key": value}, RenamedClass(value)):
        with pytest.raises(TypeError, match=f"Cannot hash a {type(value).__name__}:"):
            digest(container)


def test_digest_uses_the_hash_key_instead_of_the_names_in_the_code():
    assert digest([RenamedClass(3)]) == hash_text("([Stamp(size=3, etag='')],)")
    assert digest(StrEnum("Calibration", {"SIGMA": "sigma0"}).SIGMA) == digest("sigma0")


def test_digest_of_primitives_is_that_of_their_repr():
    scalars = None, True, 1, -0.0, float("nan"), "it's é", datetime(2024, 1, 31), np.float64(2), np.str_("VV")
    values = *scalars, (), (1,), [], [[1], (2, 3)], {}, {"window": [7, 7], 1: None}
    assert digest(*values) == hash_text(repr(values))


def test_stored_reasons_keep_their_text():
    """Later runs compare these with what a store contains. `tests/released` pins the reason for unsigned integers."""
    assert Reason.DIRECTORY_NAME == "the folder's name"
    assert FallbackReason.MULTILOOKED == "it has less error than learned on real series of 6 looks or more"


def test_every_field_of_a_layer_is_stored():
    """A new field needs a key in `to_json` and `from_json`, and a value other than its default here."""
    grid = Grid((4, 5), "EPSG:4326", (1, 0, 0, 0, -1, 0), ((0, 0, 1, 2, 3),), "{}")
    plain = Layer("/in/a.zip", "raster", FileVersion(1, 2, "tag"), grid, "int16")
    layer = replace(
        plain,
        blocks=(2, 3),
        members=("a.tif",),
        address=((1,), True),
        origin=(1, 2),
        margins=(1, 2, 3, 4),
        renewal=("/in/item.json",),
        checks=("key", "layout"),
        imaginary=plain,
        channels=(plain,),
        warp=Warp(grid, (3, 4), Grid((2, 2)), "sharp", (2.0, 3.0), (plain,), "dB", (-np.inf,)),
        variable="VV",
        label="Sigma0_VV",
        units="amplitude",
        nodata=(0.0, np.inf),
        scale=2.0,
        offset=3.0,
        attrs={"long_name": "backscatter"},
        filtered="lee",
        is_auxiliary=True,
        time=datetime(2024, 1, 31, 5, 11),
        step=0,
        orbit=37,
        heading="ascending",
        product="OPERA",
        burst="T037",
        processed=datetime(2024, 2, 1),
        acquisition_index=0,
        why={"units": Reason.UNSIGNED_INTEGERS},
    )
    restored = Layer.from_json(layer.to_json())
    for expected, actual in ((layer, restored), (layer.warp, restored.warp), (grid, restored.grid)):
        for field in fields(expected):
            assert getattr(actual, field.name) == getattr(expected, field.name) != field.default, field.name


@pytest.fixture
def store(tmp_path):
    for day in (1, 13):
        scene(tmp_path / "in", day)
    stack = ts.open_stack(tmp_path / "in", resolution=60)
    filtered = ts.despeckle(stack, "boxcar", temporal="quegan", noise=ts.NoiseModel(4))
    ts.write(filtered, tmp_path / "out.zarr", max_error=0.01)
    return tmp_path / "out.zarr"


def read_manifest(store):
    return json.loads((store / MANIFEST).read_text())


def write_manifests(store, manifest):
    for key in (MANIFEST, SPARE):
        (store / key).write_text(json.dumps(manifest))


def iterate_objects(value):
    """Yield every JSON object in `value` that has a fixed set of keys."""
    if isinstance(value, dict):
        yield value
        value = [item for key, item in value.items() if key not in FREE_FORM_KEYS]
    if isinstance(value, list):
        for item in value:
            yield from iterate_objects(item)


def test_unknown_key_in_any_object_of_an_origin_is_from_a_newer_release(store):
    origin = read_manifest(store)["arrays"]["VV"]["origin"]
    objects = list(iterate_objects(origin))
    assert {"lattice", "stamp", "gcps", "rho_t", "pool", "window", "runs"} <= {key for item in objects for key in item}
    for stored in objects:
        is_redundant = stored is origin["filtering"]["noise"]  # it repeats a channel's, and is not read
        if not is_redundant:
            stored["future"] = 1
            with pytest.raises(InputError, match=f"{NEWER_RELEASE}.*'future'"):
                Origin.from_json(origin)
            del stored["future"]


def test_unknown_filter_method_or_reader_is_from_a_newer_release(store):
    origin = read_manifest(store)["arrays"]["VV"]["origin"]
    for key, name in (("filter", "boxcar"), ("temporal", "quegan"), ("format", "raster")):
        text = json.dumps(origin).replace(f'"{key}": "{name}"', f'"{key}": "future"')
        with pytest.raises(InputError, match=f"{NEWER_RELEASE}.*'future'"):
            Origin.from_json(json.loads(text))


def test_missing_key_in_an_origin_is_corruption(store):
    origin = read_manifest(store)["arrays"]["VV"]["origin"]
    origin["filtering"]["spam"] = origin["filtering"].pop("span")
    with pytest.raises(InputError, match="corrupt: the key 'span' is missing"):
        Origin.from_json(origin)


def test_unknown_key_in_a_manifest_is_from_a_newer_release(store):
    original = read_manifest(store)
    for path in ((), ("arrays", "VV"), ("arrays", "VV", "layout"), ("arrays", "VV", "layout", "bound")):
        manifest = copy.deepcopy(original)
        stored = manifest
        for key in path:
            stored = stored[key]
        stored["future"] = 1
        write_manifests(store, manifest)
        with pytest.raises(InputError, match=f"out.zarr {NEWER_RELEASE}.*'{'.'.join([*path, 'future'])}'"):
            ts.open_stack(store)


@pytest.mark.parametrize("key", ["recipe", "bound", "origin"])
def test_corrupt_key_in_a_manifest_is_repaired_from_the_spare(store, key):
    original = read_manifest(store)
    (store / MANIFEST).write_text(json.dumps(original).replace(f'"{key}":', f'"{key.title()}":', 1))
    (check,) = ts.verify(store, repair=True).stores
    assert check.faults == {MANIFEST: "damaged"}
    assert read_manifest(store) == original


def test_unknown_codec_option_is_from_a_newer_release():
    options = {"max_error": 0.01, "units": "intensity", "future": 1}
    with pytest.raises(InputError, match=NEWER_RELEASE):
        zarr2.PyramidCodec.from_config(options | {"width": 8})
    with pytest.raises(InputError, match=NEWER_RELEASE):
        zarr3.PyramidCodec.from_dict({"configuration": options})


def test_acquisition_index_is_stored_only_if_it_is_set(store):
    origin = read_manifest(store)["arrays"]["VV"]["origin"]
    assert all("acquisition_index" not in stored for stored in iterate_objects(origin))
    origin["dates"][0][0]["layer"]["acquisition_index"] = 0
    assert json.loads(json.dumps(Origin.from_json(origin).to_json())) == origin
