"""The polarimetric matrices among the variables of a Dataset, and forming one from complex channels."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from tilespeckle.errors import InputError, warn
from tilespeckle.filters import FILTERS, get_filter_class
from tilespeckle.io.metadata.conventions import band_labels, has_space, space_dims
from tilespeckle.io.metadata.names import polarisations
from tilespeckle.matrix import Covariance, Formula, Matrix, find_matrices
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.variable import Data, Variable, backscatter_of
from tilespeckle.speckle import Nodata, Values
from tilespeckle.tiling.channels import Channels
from tilespeckle.tiling.source import Derived, Part, Plane
from tilespeckle.values import digest
from tilespeckle.window import Window


def matrices_in(dataset: xr.Dataset) -> list[Matrix]:
    return find_matrices(name for name, array in dataset.data_vars.items() if has_space(array))


def terms_along(array: xr.DataArray) -> tuple[Hashable, list[str]] | None:
    """The dimension along which an array holds the terms of a matrix, and their names."""
    for dim in (array.coords.keys() & set(array.dims)) - set(space_dims(array)):
        if find_matrices(names := band_labels(array[dim].values.tolist(), array.attrs)):
            return dim, names
    return None


def matrices_to_filter(dataset: xr.Dataset, settings: Settings) -> list[Matrix]:
    """The matrices that can be filtered as one. Whatever would leave a matrix invalid is warned of."""
    found = []
    for matrix in matrices_in(dataset):
        if why := _obstacle(matrix, dataset, settings):
            warn(
                f"The result is no valid {matrix.title} matrix: its diagonal is filtered and its cross terms are not, "
                f"so coherences may exceed 1. {why}"
            )
            continue
        if matrix.missing:
            warn(f"The {matrix.title} matrix lacks {', '.join(matrix.missing)}. The other terms are filtered alike.")
        stated, _ = Variable.of(dataset[matrix.names[0]]).stated or (None, "")
        if (units := settings.output_units or settings.units or stated) in ("dB", "amplitude"):
            warn(f"The diagonal comes out in {units} and the cross terms linear. Convert it back for a valid matrix.")
        if settings.pools and not settings.method_is_default:
            warn(f"The dates of a matrix are filtered apart, so temporal={settings.method.name!r} has no effect on it.")
        found.append(matrix)
    return found


def _obstacle(matrix: Matrix, dataset: xr.Dataset, settings: Settings) -> str:
    if not matrix.has_diagonal:
        return f"It lacks {', '.join(matrix.missing)}: give all its terms."
    arrays = [dataset[name] for name in matrix.names]
    if len({array.dims for array in arrays}) > 1:
        return "Its terms differ in their dimensions."
    for term, array in zip(matrix.terms, arrays, strict=True):
        if term.is_cross and (array.dtype.kind == "c") == bool(term.part):
            return f"{term.name} holds {array.dtype}: a cross term is complex, or has the parts _real and _imag."
    if settings.filter.matrix_form is None:
        able = [name for name in FILTERS if get_filter_class(name).matrix_form]
        return f"{settings.filter.name} has no form for matrices. These have one: {', '.join(able)}."
    return ""


@dataclass(frozen=True, eq=False)
class Product(Derived):
    """One term of the covariance matrix of some complex channels."""

    base: Channels
    formula: Formula

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape[1:]

    def needs(self, part: Part) -> Part:
        return Part(tuple((index, *plane) for index in self.formula.channels for plane in part.planes), part.window)

    def read(self, plane: Plane, window: Window) -> Values:
        return self.formula.compute_values(lambda index: self.base.read((index, *plane), window))

    def fingerprint(self, plane: Plane) -> str:
        return digest(tuple(self.formula), [self.base.fingerprint((index, *plane)) for index in self.formula.channels])


def _polarisation_of(name: Hashable) -> str:
    return found[0] if len(found := polarisations(str(name))) == 1 else str(name)


def with_covariance(dataset: Data, nodata: Nodata = None) -> xr.Dataset:
    """The Dataset with a C2 or a C3 matrix in place of its complex channels."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError("A covariance matrix is formed from a Dataset, with a variable for each complex channel.")
    names = [name for name in backscatter_of(dataset) if dataset[name].dtype.kind == "c"]
    covariance = Covariance.from_channels(held := list(map(_polarisation_of, names)))
    variables = [Variable.of(dataset[names[held.index(one)]], nodata=nodata) for one in covariance.polarisations]
    base, terms = Channels(tuple(one.values for one in variables)), {}
    for name, formula in covariance.formulas.items():
        attrs = {"polarisations": " ".join(covariance.polarisations)} | ({} if formula.part else {"units": "intensity"})
        terms[name] = variables[0].wrap(Product(base, formula), attrs=attrs)
    return dataset.drop_vars(names).assign(terms)
