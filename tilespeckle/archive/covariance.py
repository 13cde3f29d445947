"""An archive whose recipe asks for covariance matrices. Each term becomes a layer, as if a product held it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import reduce
from operator import or_

from tilespeckle.archive.updating import Updater
from tilespeckle.errors import InputError
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.scene_files import group_by_scene
from tilespeckle.matrix import Covariance
from tilespeckle.values import digest


def with_terms(inventory: Inventory, updater: Updater) -> Inventory:
    """A scene that lacks a channel is reported, and the rest go on."""
    by_acquisition: dict[Hashable, list[Layer]] = {}
    layers = [layer for layer in inventory.whole_layers if not layer.is_backscatter]
    for layer in inventory.whole_layers:
        if layer.is_backscatter:
            key = layer.time, layer.step, layer.burst, layer.processed, layer.grid
            by_acquisition.setdefault(key, []).append(layer)
    scenes: list[list[Layer]] = []
    for members in by_acquisition.values():
        has_duplicates = len({layer.variable for layer in members}) < len(members)
        scenes += group_by_scene(members) if has_duplicates else [members]
    for scene in scenes:
        channels = {layer.variable: layer for layer in scene}
        try:
            layers += _terms(channels)
        except InputError as error:
            for layer in channels.values():
                updater.fail(layer.path, f"{layer.location} is not used. {error}")
    return inventory._replace(layers=list(map(inventory.selection.cut, layers)), whole_layers=layers)


def _terms(held: dict[str, Layer]) -> Iterator[Layer]:
    covariance = Covariance.from_channels([name for name, layer in held.items() if layer.is_complex])
    channels = tuple(held[name] for name in covariance.polarisations)
    stamp = reduce(or_, (channel.stamp for channel in channels))
    scene = replace(channels[0], format="covariance", stamp=stamp, channels=channels, imaginary=None, checks=())
    scene = replace(scene, dtype="float32", nodata=(), scale=1.0, offset=0.0, label="", origin=(0, 0))
    reading = digest(
        [(one.address, one.nodata, one.scale, one.offset) for one in channels]
    )  # tells a cube's dates apart
    for name, formula in covariance.formulas.items():
        yield replace(
            scene,
            variable=name,
            address=(tuple(formula), reading),
            units=None if formula.part else "intensity",
            attrs={"polarisations": " ".join(covariance.polarisations)},
            why={**scene.why, "variable": "a term of the covariance matrix", "units": "a product of two channels"},
        )
