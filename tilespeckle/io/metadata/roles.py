"""Which of the bands that come together are backscatter."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import xarray as xr

from tilespeckle.io.metadata.conventions import has_space, is_backscatter
from tilespeckle.io.metadata.names import polarisations

_POWER_TERM = re.compile(r"[CT]([1-4])\1")
_SAYS_BACKSCATTER = re.compile(r"(?i)((sigma|gamma|beta)[-_ ]?(0|naught|nought)|backscatter)([-_ ]db)?")


def is_power_term(name: object) -> bool:
    return bool(_POWER_TERM.fullmatch(str(name)))


def is_polarised(name: object) -> bool:
    return len(polarisations(str(name))) == 1 or is_power_term(name)


def backscatter_among[Name: Hashable](names: Iterable[Name]) -> list[Name]:
    """Keep the names that state one polarisation. If none does, keep them all."""
    names = list(names)
    if not any(map(is_polarised, names)):
        return names
    return [name for name in names if is_polarised(name) or _SAYS_BACKSCATTER.fullmatch(str(name))]


def backscatter_in(dataset: xr.Dataset) -> list[Hashable]:
    images = {name: array for name, array in dataset.data_vars.items() if has_space(array)}
    return backscatter_among(name for name, array in images.items() if is_backscatter(name, array.attrs, array.dtype))
