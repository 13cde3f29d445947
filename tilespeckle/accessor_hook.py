"""Make ``data.speckle`` appear as soon as xarray is imported, be that before this package or after it.

wrapt has such hooks, but takes 80 ms to import. A command could not handle a stop signal meanwhile.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType


def _add_accessor() -> None:
    importlib.import_module("tilespeckle.accessor")


class _Finder:
    """It lets the other finders find xarray, and adds a step to its loading."""

    def find_spec(self, name: str, *search: object) -> ModuleSpec | None:
        if name != "xarray":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next(filter(None, (finder.find_spec(name, None) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            load = spec.loader.exec_module

            def load_and_add(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "xarray":  # a loader may serve other modules too
                    _add_accessor()

            spec.loader.exec_module = load_and_add  # type: ignore[method-assign]
        return spec


def install() -> None:
    if "xarray" in sys.modules:
        _add_accessor()
    else:
        sys.meta_path.insert(0, _Finder())
