"""Imports of h5py and constriction, which are not installed on Python versions that have no wheel of them."""

from __future__ import annotations

import importlib
from types import ModuleType

from tilespeckle.errors import MissingDependencyError


def import_dependency(module_name: str, feature: str) -> ModuleType:
    """Import ``module_name``, or raise an error that names the ``feature`` that requires it and how to install it."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if error.name != module_name:
            raise
        raise MissingDependencyError(
            f"{feature} requires {module_name}, which is not installed. Run `pip install {module_name}`. If it has no "
            "wheel for this Python version, install tilespeckle on Python 3.14, where it is included."
        ) from None


def import_constriction() -> ModuleType:
    return import_dependency("constriction", "codec='pyramid'")


def import_hdf5_backend() -> ModuleType:
    """h5py if it is installed. Otherwise pyfive, a pure-Python reader with the same interface."""
    try:
        return import_dependency("h5py", "HDF5")
    except MissingDependencyError:
        return importlib.import_module("pyfive")
