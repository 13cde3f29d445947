"""Polarimetric matrices: recognising the names of their terms, and each term's position."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tilespeckle.errors import InputError
from tilespeckle.speckle import Values

_POLARISATIONS = ("HH", "HV", "VH", "VV", "RH", "RV", "LH", "LV", "RR", "RL")  # in the order of a scattering vector
_CO_POLARISED_FIRST = ("HH", "VV", "HV", "VH", "RH", "RV", "LH", "LV", "RR", "RL")
_PART_PATTERN = r"(?:[_ ](?P<part>real|imag))?"
NUMBERED_TERM_PATTERN = rf"(?P<basis>[CT])(?P<row>[1-4])(?P<column>[1-4]){_PART_PATTERN}"
NISAR_TERM_PATTERN = rf"(?P<row>[HVRL][HV]|R[RL])(?P<column>[HVRL][HV]|R[RL])?{_PART_PATTERN}"


class Term(NamedTuple):
    name: str
    row: int
    column: int
    part: str  # "real" or "imag"; empty for a power, and for a complex cross term

    @property
    def is_cross(self) -> bool:
        return self.row != self.column

    @property
    def upper(self) -> tuple[int, int]:
        """Its row and column, or those of its conjugate in the upper triangle."""
        return min(self.row, self.column), max(self.row, self.column)

    @property
    def parts(self) -> tuple[str, ...]:
        """The real components that it contains, named as in `Matrix.component_indices`."""
        if self.is_cross and not self.part:
            return ("real", "imag")
        return (self.part,)


@dataclass(frozen=True)
class Matrix:
    """A covariance (C) or coherency (T) matrix. The diagonal terms are first in ``terms``."""

    basis: str
    size: int
    terms: tuple[Term, ...]
    missing: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def title(self) -> str:
        return f"{self.basis}{self.size}"

    @property
    def has_diagonal(self) -> bool:
        return sum(not term.is_cross for term in self.terms) == self.size

    @cached_property
    def component_indices(self) -> dict[tuple[int, int, str], int]:
        """The index of each of the ``size**2`` real components: the diagonal, then both parts of each cross term."""
        keys = [(index, index, "") for index in range(self.size)]
        for row, column in combinations(range(self.size), 2):
            keys += [(row, column, "real"), (row, column, "imag")]
        return {key: index for index, key in enumerate(keys)}

    def split_components(self, planes: Sequence[Values]) -> dict[int, Values]:
        """Return views of the real components of ``planes``, which has one plane per term, keyed by component index."""
        components = {}
        for term, plane in zip(self.terms, planes, strict=True):
            for part in term.parts:
                is_imaginary_of_complex = part == "imag" and not term.part
                components[self.component_indices[*term.upper, part]] = (
                    plane.imag if is_imaginary_of_complex else plane.real
                )
        return components

    def compute_powers(self, components: Mapping[int, Values]) -> dict[str, Values]:
        """Return powers that distinguish scattering mechanisms, from the real ``components`` of this matrix.

        For a 2 x 2 matrix they are its two channels. For a larger one they are HH, HV, and the Pauli powers of odd and
        even bounces, in either basis. A cross term that is missing or nodata is treated as zero.
        """
        if self.size == 2:
            return {"co": components[0], "cross": components[1]}
        second_index = 1 if self.basis == "T" else self.size - 1
        mean_power = components[0] / 2 + components[second_index] / 2
        cross_term = components.get(self.component_indices[0, second_index, "real"], np.float32(0))
        cross_term = np.where(np.isfinite(cross_term), cross_term, 0)
        sum_power, difference_power = (
            np.maximum(mean_power + sign * cross_term, mean_power * 1e-6) for sign in (1, -1)
        )
        if self.basis == "T":
            return {"co": sum_power, "cross": components[2], "odd": components[0], "even": components[1]}
        cross_power = components[1] if self.size == 3 else components[1] + components[2]
        return {"co": components[0], "cross": cross_power, "odd": sum_power, "even": difference_power}


class Formula(NamedTuple):
    """A term as the product of two elements of the scattering vector, each given as weights of the channels."""

    row: tuple[float, ...]
    column: tuple[float, ...]
    part: str  # as in `Term`

    @property
    def channels(self) -> list[int]:
        """The indices of the channels that have a non-zero weight."""
        return [index for index, weights in enumerate(zip(self.row, self.column, strict=True)) if any(weights)]

    def compute_values(self, read_channel: Callable[[int], Values]) -> Values:
        """Return the values of the term. ``read_channel`` returns the complex channel with a given index."""
        channels = {index: read_channel(index) for index in self.channels}

        def combine_channels(weights: Sequence[float]) -> Values:
            weighted = (np.complex128(weights[index]) * values for index, values in channels.items() if weights[index])
            return np.asarray(sum(weighted))

        product = combine_channels(self.row) * np.conj(combine_channels(self.column))
        return (product.imag if self.part == "imag" else product.real).astype(np.float32)


class Covariance(NamedTuple):
    """The C2 or C3 matrix of a set of complex channels. HV and VH are averaged into one channel."""

    polarisations: list[str]
    formulas: dict[str, Formula]  # keyed by term name

    @classmethod
    def from_channels(cls, channels: Sequence[str]) -> Covariance:
        """Return the matrix of the polarisations in ``channels``. Raise InputError if they do not form one."""
        polarisations = [name for name in _CO_POLARISED_FIRST if name in channels]
        is_quad_pol = (
            len(polarisations) > 2 and polarisations[:2] == ["HH", "VV"] and set(polarisations[2:]) <= {"HV", "VH"}
        )
        if len(polarisations) != len(channels) or not (len(polarisations) == 2 or is_quad_pol):
            raise InputError(
                "A covariance matrix is formed from two complex channels, such as VV and VH, or from HH, VV and HV. "
                f"The complex channels here are: {', '.join(channels) or 'none'}."
            )
        vector = np.eye(len(polarisations))
        if is_quad_pol:
            vector = np.array([vector[0], 2**0.5 * vector[2:].mean(axis=0), vector[1]])
        weights = list(map(tuple, vector.tolist()))
        formulas = {}
        for row, column, part in Matrix("C", len(vector), ()).component_indices:
            suffix = f"_{part}" if part else ""
            formulas[f"C{row + 1}{column + 1}{suffix}"] = Formula(weights[row], weights[column], part)
        return cls(polarisations, formulas)


class _ParsedName(NamedTuple):
    basis: str  # "C" or "T"; empty for NISAR's names, whose rows and columns are indices into `_POLARISATIONS`
    row: int
    column: int
    part: str


def _parse_term_name(name: str) -> _ParsedName | None:
    """Return the fields of ``name``, or None if it is not the name of a term. `HH` is an alias of `HHHH`."""
    if match := re.fullmatch(NUMBERED_TERM_PATTERN, name, re.IGNORECASE):
        basis = match["basis"].upper()
        row = int(match["row"]) - 1
        column = int(match["column"]) - 1
    elif match := re.fullmatch(NISAR_TERM_PATTERN, name, re.IGNORECASE):
        basis = ""
        row = _POLARISATIONS.index(match["row"].upper())
        column = _POLARISATIONS.index((match["column"] or match["row"]).upper())
    else:
        return None
    part = (match["part"] or "").lower()
    if part and row == column:
        return None
    return _ParsedName(basis, row, column, part)


def is_cross_term(name: object) -> bool:
    parsed = _parse_term_name(str(name))
    return parsed is not None and parsed.row != parsed.column


def find_matrices(names: Iterable[object]) -> list[Matrix]:
    """Return a matrix for each basis that has a cross term in ``names``. Powers alone do not form a matrix."""
    names_by_basis: dict[str, dict[str, _ParsedName]] = {}
    for name in map(str, names):
        if parsed := _parse_term_name(name):
            names_by_basis.setdefault(parsed.basis, {})[name] = parsed
    return [
        _build_matrix(basis, parsed_names)
        for basis, parsed_names in names_by_basis.items()
        if any(map(is_cross_term, parsed_names))
    ]


def _build_matrix(basis: str, parsed_names: dict[str, _ParsedName]) -> Matrix:
    indices = sorted({index for parsed in parsed_names.values() for index in (parsed.row, parsed.column)})
    if basis:
        indices = list(range(indices[-1] + 1))
        labels = [str(index + 1) for index in indices]
    else:
        labels = [_POLARISATIONS[index] for index in indices]
    terms = [
        Term(name, indices.index(parsed.row), indices.index(parsed.column), parsed.part)
        for name, parsed in parsed_names.items()
    ]
    terms.sort(key=lambda term: (term.is_cross, term.upper, term.part == "imag"))

    present_components = {(*term.upper, part) for term in terms for part in term.parts}
    has_parts = any(term.part for term in terms)
    missing_names = dict.fromkeys(
        f"{basis}{labels[row]}{labels[column]}" + (f"_{part}" if has_parts and part else "")
        for row, column, part in Matrix(basis, len(indices), ()).component_indices
        if (row, column, part) not in present_components
    )
    return Matrix(basis or "C", len(indices), tuple(terms), tuple(missing_names))
