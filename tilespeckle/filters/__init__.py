"""The filter registry. Help, recipes, the reference page and the contract tests are all derived from it.

A filter's module is imported only when the filter is used, which keeps start-up short.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from tilespeckle.errors import make_unknown_name_error

if TYPE_CHECKING:
    from tilespeckle.filters.base import Filter

DEFAULT = "learned"

FILTERS = {
    "learned": "learned.filter.Learned",
    "dct": "dct.Dct",
    "boxcar": "local.Boxcar",
    "median": "ranks.Median",
    "lee": "local.Lee",
    "kuan": "local.Kuan",
    "frost": "local.Frost",
    "gamma_map": "local.GammaMap",
    "enhanced_lee": "local.EnhancedLee",
    "refined_lee": "refined_lee.RefinedLee",
    "lee_sigma": "lee_sigma.LeeSigma",
    "idan": "idan.Idan",
    "meer": "local.Meer",
    "pyramid": "pyramid.Pyramid",
    "map_g0": "posterior.MapG0",
    "map_k": "posterior.MapK",
    "directional": "directional.Directional",
    "robust_median": "ranks.RobustMedian",
    "robust_blue": "ranks.RobustBlue",
    "kriging": "kriging.Kriging",
    "stack": "stack.StackFilter",
}


def normalise_name(name: str) -> str:
    """Return ``name`` stripped, in lower case, and with ``_`` in place of ``-``."""
    return str(name).strip().lower().replace("-", "_")


def get_filter_class(name: str) -> type[Filter]:
    """Import and return the class of the filter ``name``. Raise `OptionError` if `FILTERS` does not list it."""
    if normalise_name(name) not in FILTERS:
        raise make_unknown_name_error("filter", name, FILTERS)
    module_name, class_name = FILTERS[normalise_name(name)].rsplit(".", 1)
    return getattr(importlib.import_module(f"{__name__}.{module_name}"), class_name)


def make_filter(name: str, /, **options: object) -> Filter:
    """Return an instance of the filter ``name`` with validated ``options``."""
    return get_filter_class(name).create({normalise_name(key): value for key, value in options.items()})
