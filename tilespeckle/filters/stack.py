"""The stack filter: a trained monotone Boolean function, applied to every threshold slice of a 3x3 window.

A slice of a window is a pattern of nine bits, the pixels row by row from the least significant bit. A table
contains the function's output for each of the 512 patterns.
"""

from __future__ import annotations

import json
import os
import re
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from pydantic import Field, field_validator
from scipy import optimize, sparse

from tilespeckle.errors import OptionError, RunError
from tilespeckle.filters.base import WindowFilter, build_window_annotations, read_json
from tilespeckle.filters.ranks import Median
from tilespeckle.kernels.jit import kernel
from tilespeckle.kernels.planes import allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import full, load, lookup, maximum, store, where
from tilespeckle.noise.synthesis import generate_speckle
from tilespeckle.speckle import Image, NoiseModel
from tilespeckle.window import Shape, Window

Table = NDArray[np.bool_]
Votes = NDArray[np.float64]

_PATTERNS = np.arange(512)
_BIT_MASKS = 1 << np.arange(9)
MAJORITY_TABLE = np.bitwise_count(_PATTERNS) > 4

# All pairs of patterns that differ in one bit. A monotone function is no greater on the lower than on the upper one.
_LOWER_PATTERNS, _DIFFERING_BITS = np.nonzero(~_PATTERNS[:, None] & _BIT_MASKS)
_UPPER_PATTERNS = _LOWER_PATTERNS | _BIT_MASKS[_DIFFERING_BITS]

_FILE_HEADER = {"format": "tilespeckle stack filter", "version": 1}
_TABLE_REGEX = re.compile(r"0x[0-9a-f]{128}")


def encode_table(table: Table) -> str:
    """Return ``table`` as one hexadecimal number, whose bit p is the output for pattern p."""
    return "0x" + np.packbits(table[::-1]).tobytes().hex()


def decode_table(text: str) -> Table:
    """Return the table that the hexadecimal number ``text`` encodes."""
    return np.unpackbits(np.frombuffer(bytes.fromhex(text[2:]), np.uint8))[::-1].astype(bool)


def compute_votes(clean: Image, noisy: Image) -> Votes:
    """Return, for each pattern in ``noisy``, by how much output 1 instead of 0 reduces the absolute error to ``clean``.

    Both blocks have a halo of one pixel. Windows with nodata are skipped. Votes are additive over areas.
    """
    if min(noisy.shape) < 3:
        return np.zeros(_PATTERNS.size)
    windows = sliding_window_view(noisy, (3, 3)).reshape(-1, 9)
    truth = clean[1:-1, 1:-1].reshape(-1, 1)
    is_complete = (windows > 0).all(axis=1) & (truth[:, 0] > 0)
    order = np.argsort(windows[is_complete], axis=1)
    sorted_values = np.take_along_axis(windows[is_complete], order, axis=1).astype(np.float64)
    # All thresholds between two consecutive sorted values give the same pattern. The correct output is 1 for thresholds
    # below the true value, and 0 for those above.
    low = sorted_values[:, :-1]
    high = sorted_values[:, 1:]
    patterns = _PATTERNS[-1] - np.cumsum(_BIT_MASKS[order[:, :-1]], axis=1)
    gains = 2 * np.clip(truth[is_complete], low, high) - low - high
    return np.bincount(patterns.ravel(), gains.ravel(), _PATTERNS.size).astype(np.float64)


def optimise_table(votes: Votes) -> Table:
    """Return the monotone table that maximises the sum of ``votes``. Undetermined patterns follow the median filter.

    The constraint matrix is that of a network (totally unimodular), so the linear programme has an integer optimum.
    """
    gains = votes / np.abs(votes).mean() + np.where(MAJORITY_TABLE, 1e-5, -1e-5)
    identity = sparse.identity(_PATTERNS.size, format="csr")
    bounds = np.column_stack([_PATTERNS == 511, _PATTERNS > 0])
    constraints = identity[_LOWER_PATTERNS] - identity[_UPPER_PATTERNS]
    solution = optimize.linprog(-gains, constraints, np.zeros(_LOWER_PATTERNS.size), bounds=bounds, method="highs-ds")
    return solution.x > 0.5


@lru_cache(maxsize=256)
def _train_default_table(noise: NoiseModel) -> Table:
    """Return a table trained on ``noise`` over synthetic square fields within 10 dB of each other, in four flips."""
    reflectivities = 10 ** np.random.default_rng(0).random((16, 16), np.float32)
    clean = np.kron(reflectivities, np.ones((12, 12), np.float32))
    noisy = clean * generate_speckle(noise, Window.from_shape(clean.shape))
    flip_votes = [compute_votes(clean[::y, ::x], noisy[::y, ::x]) for y in (1, -1) for x in (1, -1)]
    return optimise_table(np.sum(flip_votes, axis=0))


@kernel
def _apply_stack_filter(block: Image, fill_values: Image, table: Image, out: Image) -> None:
    """Write the sum of the filtered slices of ``block`` into ``out``, with ``fill_values`` in place of nodata.

    That sum is the highest value in the window whose slice ``table`` maps to 1.
    """
    for y in range(out.shape[0]):
        for step in get_vector_indices(out.shape[1]):
            x = get_vector_column(step, out.shape[1])
            fill_value = load(fill_values, y, x)
            result = full(0)
            for candidate in range(9):
                threshold = load(block, y + candidate // 3, x + candidate % 3)
                threshold = where(threshold > 0, threshold, fill_value)
                pattern = full(0)
                for bit in range(9):
                    value = load(block, y + bit // 3, x + bit % 3)
                    pattern += where(where(value > 0, value, fill_value) >= threshold, 1 << bit, 0)
                result = maximum(threshold * lookup(table, pattern), result)
            store(out, y, x, result)


class StackFilter(WindowFilter):
    """A trained rank filter on 3x3, which returns one of the window's values.

    The result is `∫ f(window ≥ t) dt` over all thresholds `t`, for a monotone Boolean function `f`. Training
    finds the `f` of minimum mean absolute error in intensity; the majority function gives `median`. Nodata in
    a window counts as the median of its valid pixels.
    """

    name = "stack"
    source = '"Aplicación de un filtro stack en imágenes con ruido speckle".'
    advice = "Before tracing contours, or where a clean and a noisy example exist. It smooths little."
    keeps_mean = False
    file_options = frozenset({"table"})

    window: Annotated[Shape, *build_window_annotations(3, smallest=3)] = (3, 3)
    table: Annotated[
        str | None,
        Field(description="the file of a saved filter; trained on speckle of the noise model by default"),
    ] = None

    @field_validator("table", mode="before")
    @classmethod
    def _read_table(cls, value: object) -> object:
        if not isinstance(value, str | os.PathLike):
            return value
        text = str(value)
        if not _TABLE_REGEX.fullmatch(text):
            document = read_json(value)
            if not isinstance(document, dict) or document.get("format") != _FILE_HEADER["format"]:
                raise ValueError("the file is not a saved stack filter")
            if document.get("version") != _FILE_HEADER["version"]:
                raise ValueError(f"the file has version {document.get('version')}; upgrade tilespeckle")
            text = str(document.get("table"))
            if not _TABLE_REGEX.fullmatch(text):
                raise ValueError("the file's table is not 0x and 128 hexadecimal digits")
        table = decode_table(text)
        if table[0] or not table[-1] or (table[_LOWER_PATTERNS] > table[_UPPER_PATTERNS]).any():
            raise ValueError("the table is constant, or not monotone")
        return text

    @property
    def uses_noise(self) -> bool:  # type: ignore[override]
        return self.table is None

    @property
    def uses_correlation(self) -> bool:  # type: ignore[override]
        return self.table is None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Return the filter that `save` wrote to ``path``."""
        return cls.create({"table": os.fspath(path)})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write JSON to ``path``, for `load` or the option ``table``. Replacing a file needs ``overwrite``."""
        if self.table is None:
            raise RunError("A stack filter with table=None has no table to save. Use train_stack_filter.")
        try:
            with Path(path).expanduser().open("w" if overwrite else "x") as file:
                file.write(json.dumps({**_FILE_HEADER, "table": self.table}, indent=2) + "\n")
        except FileExistsError:
            raise OptionError(f"path={os.fspath(path)!r} exists. Pass overwrite=True, or choose another.") from None
        except OSError as error:
            raise RunError(f"path={os.fspath(path)!r} cannot be written: {error.strerror}. Choose another.") from None

    def apply(self, block: Image, noise: NoiseModel) -> Image:
        table = _train_default_table(noise) if self.table is None else decode_table(self.table)
        medians = Median(window=self.window).apply(block, noise)
        out = allocate_interior(block, self.halo)
        _apply_stack_filter(block, medians, table.astype(np.float32), out)
        return out
