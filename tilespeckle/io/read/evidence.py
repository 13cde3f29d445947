"""Filling in a layer from its band's name, its metadata and its path."""

from __future__ import annotations

import posixpath
import re
from dataclasses import replace
from datetime import datetime

import numpy as np

from tilespeckle.io.metadata import names, producers
from tilespeckle.io.metadata.conventions import HEADING_NAMES, is_backscatter, orbit_number
from tilespeckle.io.metadata.producers import first
from tilespeckle.io.metadata.provenance import plain
from tilespeckle.io.metadata.reasons import Reason
from tilespeckle.io.metadata.units import stated_units, units_in_name
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import UNNAMED, Layer
from tilespeckle.io.storage import files
from tilespeckle.matrix import is_cross_term
from tilespeckle.redaction import redact_text
from tilespeckle.values import Attributes, Json


def acquisition(tags: Attributes) -> Json:
    """The fields of a layer that metadata give about its acquisition, under any provider's keys."""
    filtered = first(tags, producers.FILTERED).lower() == "true"
    return {
        "time": names.parse_time(first(tags, producers.TIME)),
        "orbit": orbit_number(first(tags, producers.ORBIT)),
        "heading": names.heading(first(tags, HEADING_NAMES)),
        "filtered": "its provider's speckle filter" if filtered else "",
    }


def _only_polarisation(text: str) -> str:
    found = names.polarisations(text)
    return found[0] if len(found) == 1 else ""


def variable_name(label: str) -> str:
    """Make a label into a variable name that any store accepts and that does not clash with a coordinate."""
    name = re.sub(r"[\\\x00-\x1f]", "_", redact_text(label).replace("/", "_over_")).strip("_-. ")
    return f"band_{name}" if name in ("x", "y", "time", "spatial_ref", "relative_orbit") else name


def from_label(layer: Layer) -> Layer:
    """Fill in a layer from its band's name, such as `Sigma0_VV_db_mst_31Jan2024`."""
    label = redact_text(layer.label)
    layer = replace(layer, label=label)
    reason = f"the band's name, {label!r}"
    polarisation = _only_polarisation(label) if is_backscatter(label, layer.attrs, layer.dtype) else ""
    layer = layer.fill_missing(reason, **names.product_facts(label))
    return layer.fill_missing(reason, variable=polarisation, time=names.find_time(label))


def from_metadata(layer: Layer, tags: Attributes, reason: str) -> Layer:
    if stated := stated_units(layer.label, tags, layer.dtype):
        layer = layer.fill_missing(redact_text(stated[1]), units=stated[0])
    elif not is_backscatter("", tags, "float32") and "units" in tags:
        layer = replace(layer, attrs={**layer.attrs, "units": plain(tags["units"])})
    return layer.fill_missing(reason, **acquisition(tags))


def from_path(layer: Layer, tags: Attributes, band: int = 1, bands: int = 1) -> Layer:
    """Complete a layer from what holds for its whole file: its name, its ``tags`` and its folders."""
    *folders, name = files.split_path(files.get_member_path(layer.path, layer.members[0] if layer.members else ""))
    if not READERS[layer.format].single_images:
        *folders, name = files.split_path(layer.path)
    stem, folders = posixpath.splitext(name)[0], folders or [""]

    # The date in the name is preferred, because scripts copy tags from file to file. If the tags agree on the day, they
    # may supply the time of day.
    named, tagged = names.find_time(stem), acquisition(tags)["time"]
    facts = names.product_facts(stem)
    if named and (facts or not tagged or tagged.date() != named.date() or tagged.time() == datetime.min.time()):
        layer = layer.fill_missing("the file's name", time=facts.get("time") or named)
    layer = from_metadata(layer, tags, "the file's metadata")
    layer = layer.fill_missing("the file's name", units=units_in_name(stem), filtered=names.filter_in_name(stem))
    layer = layer.fill_missing(f"the {facts.get('product')} name", **facts)
    if layer.step is None:
        for folder in folders[:-3:-1]:
            layer = layer.fill_missing(Reason.DIRECTORY_NAME, **names.product_facts(folder) | {"units": None})
            layer = layer.fill_missing(Reason.DIRECTORY_NAME, time=names.find_time(folder))
        layer = layer.fill_missing(Reason.DIRECTORY_NAME, time=_nested_date(folders))
    for part in (stem, *folders[:-3:-1]):
        layer = layer.fill_missing("the path", heading=names.heading(part), orbit=names.orbit(part))

    if (scale := first(tags, producers.AMPLITUDE_SCALE)) and not layer.is_scaled:
        layer = layer.fill_missing("the file's metadata", scale=float(scale), units="amplitude")
    if producers.AMPLITUDE_NAMES.fullmatch(stem):
        layer = layer.fill_missing("the file's name", units="amplitude")
    if not layer.is_scaled and np.dtype(layer.dtype).kind == "u":
        layer = layer.fill_missing(Reason.UNSIGNED_INTEGERS, units="amplitude")
    layer = _with_variable_name(layer, stem, folders[:-3:-1], tags, band, bands)
    return layer if layer.is_backscatter else replace(layer, units=None)


def _nested_date(folders: list[str]) -> datetime | None:
    """The date of folders such as `2024/01/31`."""
    match = re.search(r"(?:^|/)(\d{4}/\d\d?/\d\d?)(?:/|$)", "/".join(folders[-5:]))
    return names.find_time(match[1]) if match else None


def _with_variable_name(layer: Layer, stem: str, folders: list[str], tags: Attributes, band: int, bands: int) -> Layer:
    label = variable_name(names.without_scene(layer.label))
    if bands == 1 and is_cross_term(term := names.last_term(stem)) and (layer.is_complex or "_" in term):
        layer = layer.fill_missing("the file's name", variable=term)
    if bands == 2 and not label and is_cross_term(term := names.last_term(stem)):
        return layer.fill_missing("the file's name", variable=f"{term}_{('real', 'imag')[band - 1]}")
    if bands == 1 or (is_backscatter(label, layer.attrs, layer.dtype) and label != layer.label) or not label:
        listed = names.polarisations(first(tags, producers.POLARISATIONS))
        for reason, found in (
            ("the file's name", names.polarisations(stem) if bands > 1 else names.last_polarisation(stem)),
            ("the file's metadata", listed if len(listed) == bands else []),
            *((Reason.DIRECTORY_NAME, [found]) for found in map(_only_polarisation, folders) if found and bands == 1),
        ):
            if len(found) in (1, bands):
                layer = layer.fill_missing(reason, variable=found[band - 1 if len(found) == bands else -1])
    if layer.variable == UNNAMED and bands == 1 and (term := names.last_term(stem)):
        label = term  # PolSARpro keeps each term of a matrix in a file of that name
    return layer.fill_missing("the band's name", variable=label)
