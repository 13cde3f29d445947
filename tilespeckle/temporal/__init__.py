"""Temporal filters, which wrap a spatial filter."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from tilespeckle.errors import make_unknown_name_error
from tilespeckle.filters import normalise_name

if TYPE_CHECKING:
    from tilespeckle.temporal.base import TemporalFilter

METHODS = {
    "neighbours": "neighbours.Neighbours",
    "geometric": "geometric.Geometric",
    "quegan": "quegan.Quegan",
    "none": "base.SpatialOnly",
}


def get_method_class(name: str) -> type[TemporalFilter]:
    """Import and return the class of the temporal method ``name``."""
    if normalise_name(name) not in METHODS:
        raise make_unknown_name_error("temporal method", name, METHODS)
    module_name, class_name = METHODS[normalise_name(name)].split(".")
    return getattr(importlib.import_module(f"{__name__}.{module_name}"), class_name)
