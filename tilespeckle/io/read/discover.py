"""Finding out what sources hold, from their headers. Pixels are sampled only if a file's name is ambiguous."""

from __future__ import annotations

import os
import posixpath
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from tilespeckle.errors import InputError, ReadError, StorageError, TilespeckleError, redact, warn
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import words
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.metadata.roles import backscatter_among, is_polarised
from tilespeckle.io.metadata.source_paths import list_source_paths
from tilespeckle.io.read.ancillary import FootprintIndex, SceneIndex, find_path_time, has_speckle
from tilespeckle.io.read.candidates import ANCILLARY_BY_NAME, Candidate, Search
from tilespeckle.io.read.evidence import variable_name
from tilespeckle.io.read.formats import READERS, Request
from tilespeckle.io.read.layer import UNNAMED, Layer
from tilespeckle.io.read.parts import with_complex
from tilespeckle.io.read.selection import Selection
from tilespeckle.io.read.signing import with_signature
from tilespeckle.io.storage import files, io_errors, remote
from tilespeckle.matrix import find_matrices
from tilespeckle.pipeline.record import ATTRIBUTE

_REMOTE_HEADERS_AT_ONCE = 8


class Inventory(NamedTuple):
    layers: list[Layer]  # cut to the box
    left_out: list[tuple[str, str]]  # a path, and why
    failed: list[tuple[str, TilespeckleError]]
    selection: Selection
    whole_layers: list[Layer]  # the same before they were cut, or brought onto another grid
    grid: Grid | None = None  # of their stack, if that is not simply their union
    incomplete_paths: frozenset[str] = frozenset()  # files of which a part that may be backscatter is skipped
    input_paths: tuple[str, ...] = ()  # no output may replace these, whether or not the selection reads them


def scan(sources: object, **options: Any) -> Inventory:
    """The layers in ``sources``, with the options of `open_stack`. A bad file is listed, not raised."""
    return scan_selection(sources, Selection.from_options(options))


def scan_selection(sources: object, selection: Selection) -> Inventory:
    """Return the layers in ``sources`` that ``selection`` selects, and the files that were skipped or failed."""
    search = Search(selection)
    search.add(sources)

    wanted, held = [], []
    chosen_candidates, doubtful_candidates = search.select_candidates()
    for candidate in chosen_candidates:
        name = files.get_name(candidate.location)
        polarisations = names.polarisations(
            " ".join(band["variable"] for band in candidate.stated.get("bands", ()))
        ) or names.polarisations(name)
        if why := selection.rules_out(candidate.stated or names.product_facts(name), polarisations):
            search.leave_out(candidate.location, why)
            held += polarisations
        else:
            wanted.append(candidate)

    found: list[Layer] = []
    pool = ThreadPoolExecutor(_REMOTE_HEADERS_AT_ONCE)
    try:
        reads = [partial(_layers, candidate, search) for candidate in wanted]
        pending = [
            pool.submit(read).result if remote.is_url(candidate.path) else read
            for candidate, read in zip(wanted, reads, strict=True)
        ]
        for candidate, result in zip(wanted, pending, strict=True):
            with search.recording_errors(candidate.location, candidate.named):
                found += result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # a stop must not wait for a server that does not answer

    if doubtful_candidates:
        reference = next((layer for layer in found if layer.is_backscatter), None)
        footprints = FootprintIndex(found)
        for candidate in doubtful_candidates:
            found += _read_if_backscatter(candidate, reference, footprints, search)
        positions = {candidate.path: position for position, candidate in enumerate(search.found.values())}
        found.sort(key=lambda layer: positions.get(layer.path, 0))  # a list in `dates` follows the order of the files
    found = _with_distinct_names(selection.dated(with_complex(_without_outputs(found, search))))
    if found or not search.failed:
        selection.check_bands([*held, *(name for layer in found for name in layer.names)])
    if found and selection.calibration != "sigma0" and not any(READERS[one.format].calibrates for one in found):
        warn(
            f"calibration is {selection.calibration!r}, but no input is a Sentinel-1 GRD product, so it has no effect."
        )
    layers, reasons = [], {}
    for layer in found:
        with search.recording_errors(layer.path, named=True):
            chosen = selection.applied(layer)
            if isinstance(chosen, Layer):
                layers.append(chosen)
            else:
                reasons[redact(layer.path)] = chosen
    used = {redact(layer.path) for layer in layers}
    left_out = [*search.left_out, *((path, why) for path, why in reasons.items() if path not in used)]
    layers = with_roles(layers)
    return Inventory(
        layers=list(map(selection.cut, layers)),
        left_out=list(dict.fromkeys(left_out)),
        failed=list(dict(search.failed).items()),
        selection=selection,
        whole_layers=layers,
        incomplete_paths=frozenset(search.incomplete_paths),
        input_paths=_list_input_paths(search, chosen_candidates, found),
    )


def _list_input_paths(search: Search, candidates: list[Candidate], layers: list[Layer]) -> tuple[str, ...]:
    """List the images, catalogues and grid references that were found, except earlier outputs among them."""
    target = search.selection.target
    paths = [
        *(candidate.path for candidate in (*candidates, *(one for one in search.found.values() if one.named))),
        *(part.path for layer in layers for part in layer.parts),
        *sorted(search.dependency_paths),
        *filter(files.get_suffix, target.dem),  # an output may be in a directory of DEM tiles
        *([files.to_absolute_path(target.like)] if isinstance(target.like, str | os.PathLike) else []),
        *(list_source_paths(target.like) if isinstance(target.like, xr.Dataset | xr.DataArray) else []),
    ]
    return tuple(path for path in dict.fromkeys(map(redact, paths)) if path not in search.own_output_paths)


def _read_if_backscatter(
    candidate: Candidate, reference: Layer | None, footprints: FootprintIndex, search: Search
) -> list[Layer]:
    """Return the layers of a file that is named like an ancillary layer, if it contains speckled backscatter."""
    is_date_missing = candidate.is_named_like_scenes and bool(find_path_time(candidate.location))
    with search.recording_errors(candidate.location, named=False):
        try:
            layers = _layers(candidate, search)
            has_scene = all(map(footprints.has_scene_at, layers))
            if has_scene and not candidate.is_named_like_scenes:
                reason = ANCILLARY_BY_NAME
            elif any(layer.is_backscatter and has_speckle(layer, reference) for layer in layers):
                return layers
            else:
                reason = f"{ANCILLARY_BY_NAME} and its pixel values"
            # A scene of that time makes no date missing, unless it lacks this file's polarisation.
            is_date_missing &= not has_scene or bool(names.polarisations(files.get_name(candidate.location)))
        except StorageError:
            raise
        except (InputError, ReadError) as error:
            reason = f"{ANCILLARY_BY_NAME}, and unreadable: {str(error).rstrip('.')}"
        search.skip_part(candidate.path, reason, is_date_missing, candidate.member)
    return []


def _layers(candidate: Candidate, search: Search) -> list[Layer]:
    """From the first of a file's places that can be read. If none can, the first one's failure counts."""
    try:
        return _layers_at(candidate, search)
    except Warning:
        raise
    except Exception:
        for path in candidate.alternates:
            with suppress(TilespeckleError), io_errors.wrap_read_errors(path):
                return _layers_at(replace(candidate, path=path), search)
        raise


def _layers_at(candidate: Candidate, search: Search) -> list[Layer]:
    selection = search.selection
    report_skipped = partial(search.skip_part, candidate.path, member=candidate.member)
    renewal = (
        ("service", selection.sign) if selection.sign and remote.is_http_url(candidate.path) else candidate.renewal
    )
    options = selection.calibration, selection.denoise, selection.frequency, selection.verify_checksums

    def read(path: str) -> list[Layer]:
        request = Request(path, candidate.member, candidate.named, candidate.stated, *options)
        return candidate.reader.layers(
            request._replace(report_skipped=report_skipped, report_dependencies=search.dependency_paths.update)
        )

    found = with_signature(candidate.path, renewal, read)
    return [replace(layer, renewal=renewal) for layer in found] if renewal else found


def _without_outputs(layers: list[Layer], search: Search) -> list[Layer]:
    """Leave out tilespeckle's own outputs, unless they were given explicitly or there is nothing else.

    An output written among its inputs would otherwise be taken for a newer processing of them.
    """
    named = {candidate.path for candidate in search.found.values() if candidate.named}
    outputs = {layer.path for layer in layers if ATTRIBUTE in layer.attrs} - named
    inputs = [layer for layer in layers if layer.path not in outputs]
    for path in sorted(outputs) if inputs else ():
        search.skip_own_output(path)
    return inputs or layers


def _with_distinct_names(layers: list[Layer]) -> list[Layer]:
    """Bands of one file that claim the same variable and date are named by their labels, or else numbered."""
    rivals = defaultdict(list)
    for index, layer in enumerate(layers):
        file = layer.location if READERS[layer.format].single_images else layer.path
        rivals[file, layer.variable, layer.time, layer.step].append(index)
    result = list(layers)
    for indices in (indices for indices in rivals.values() if len(indices) > 1):
        labels = [variable_name(names.without_scene(layers[index].label)) for index in indices]
        if not all(labels) or len(set(labels)) < len(labels):
            labels = [variable_name(layers[index].label) for index in indices]
        if not all(labels) or len(set(labels)) < len(labels):
            labels = [f"band_{number}" for number in range(1, len(indices) + 1)]
        for index, label in zip(indices, labels, strict=True):
            why = {**layers[index].why, "variable": "its label or place, as no polarisation tells it apart"}
            result[index] = replace(layers[index], variable=label, why=why)
    return result


def with_roles(layers: list[Layer]) -> list[Layer]:
    if any(matrix.names[0][0] not in "CTct" for matrix in find_matrices({layer.variable for layer in layers})):
        # Beside cross terms such as `HHHV`, a power keeps the name `HHHH`.
        layers = [replace(one, variable=one.label) if one.label == one.variable * 2 else one for one in layers]
    variables = {layer.variable: layer for layer in layers}
    candidates = {name for name, layer in variables.items() if layer.is_backscatter}
    polarised = set(filter(is_polarised, candidates))
    if polarised in (set(), candidates):
        return layers
    # A scene that has no polarised layer on its date is of another kind, and stands for itself.
    beside: dict[datetime | None, Layer] = {layer.time: layer for layer in layers if layer.variable in polarised}
    others = candidates.difference(backscatter_among(candidates))
    scene_paths = _find_unpolarised_scenes(layers, polarised)

    def with_role(layer: Layer) -> Layer:
        if layer.location in scene_paths:
            return layer
        if layer.variable == UNNAMED and layer.time in beside and (name := _own_words(layer, beside[layer.time])):
            layer = replace(layer, variable=name, why={**layer.why, "variable": "the file's name"})
        elif layer.variable not in others:
            return layer
        return layer if backscatter_among([*polarised, layer.variable])[-1] == layer.variable else _auxiliary(layer)

    return list(map(with_role, layers))


def _find_unpolarised_scenes(layers: list[Layer], polarised: set[str]) -> set[str]:
    """Return the locations of the files that name no polarisation, belong to no polarised scene, and have speckle."""
    polarised_layers = [layer for layer in layers if layer.variable in polarised]
    polarised_paths = {layer.path for layer in polarised_layers}
    footprints = {(layer.time, layer.grid) for layer in polarised_layers if layer.time}
    times = {layer.time for layer in polarised_layers}
    scenes = SceneIndex(layer.location for layer in polarised_layers)
    locations = set()
    for layer in layers:
        if not layer.is_backscatter or layer.path in polarised_paths or layer.location in locations:
            continue
        if layer.time not in times or (layer.time, layer.grid) in footprints or scenes.has_scene_of(layer.location):
            continue
        with suppress(ReadError):  # it is raised again when the layer is read
            if has_speckle(layer, polarised_layers[0]):
                locations.add(layer.location)
    return locations


def _auxiliary(layer: Layer) -> Layer:
    return replace(layer, is_auxiliary=True, units=None)


def _own_words(layer: Layer, other: Layer) -> str:
    """What the name of a file has that another's lacks, such as `NDVI`, if that is all that tells them apart."""
    own, theirs = (names.without_scene(posixpath.splitext(files.get_name(one.location))[0]) for one in (layer, other))
    shared = set(words(theirs))
    return variable_name("_".join(part for part in own.split("_") if not shared.issuperset(words(part))))
