"""The real and the imaginary part of an image are one complex layer, in whatever bands, variables or files they lie."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Hashable
from dataclasses import replace

from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import is_backscatter, words
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.layer import UNNAMED, Layer
from tilespeckle.io.storage import files

_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))


def _title(layer: Layer) -> str:
    is_whole_file = not layer.label and READERS[layer.format].single_images
    return posixpath.splitext(files.get_name(layer.location))[0] if is_whole_file else layer.label


def _key(layer: Layer, title: list[str]) -> Hashable:
    home = layer.path if layer.label else files.get_parent(layer.location)
    return home, layer.time, layer.step, layer.grid.shape, *title


def _by_reference(real: Layer, imaginary: Layer) -> Layer:
    return replace(real, imaginary=imaginary)


def with_complex(layers: list[Layer], join: Callable[[Layer, Layer], Layer] = _by_reference) -> list[Layer]:
    """The layers, with each pair of parts in the place of the two. ``join`` gives a layer that reads both."""
    titles = [words(_title(layer)) for layer in layers]
    if not any(first in title for title in titles for first, _ in _PARTS):
        return layers
    by_key = {_key(layer, title): layer for layer, title in zip(layers, titles, strict=True) if not layer.is_complex}
    joined: dict[Layer, Layer | None] = {}
    for real, title in zip(layers, titles, strict=True):
        for first, second in (pair for pair in _PARTS if pair[0] in title and not real.is_complex):
            imaginary = by_key.get(_key(real, [second if word == first else word for word in title]))
            rest = "_".join(word for word in title if word != first)
            is_cross_term = names.last_term(_title(real)) or not is_backscatter(rest, {}, real.dtype)
            if imaginary and not is_cross_term:  # which stay as they are
                joined |= {
                    real: _complex(join(real, imaginary), rest, _title(real), _title(imaginary)),
                    imaginary: None,
                }
    return [kept for layer in layers if (kept := joined.get(layer, layer))]


def _complex(layer: Layer, label: str, *parts: str) -> Layer:
    held = names.polarisations(label) or names.polarisations(files.get_name(layer.path))
    why = {**layer.why, "units": f"{' and '.join(parts)} are its two parts"}
    variable = held[0] if len(held) == 1 else UNNAMED
    return replace(layer, dtype="complex64", variable=variable, label=label, units="complex", attrs={}, why=why)
