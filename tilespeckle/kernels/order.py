"""Order statistics of windows, by a sorting network that sorts 16 windows at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from tilespeckle.kernels.jit import StaticCount, kernel, to_static_count
from tilespeckle.kernels.planes import allocate_aligned, allocate_interior, get_vector_column, get_vector_indices
from tilespeckle.kernels.simd import (
    LANES,
    IntrinsicDefinition,
    emit_vector_pointer,
    every,
    full,
    load,
    lookup,
    muladd,
    store,
    where,
)
from tilespeckle.speckle import Image
from tilespeckle.window import Shape

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

_NODATA_SENTINEL = float(np.finfo(np.float32).max)  # sorts last and, unlike infinity, is zero times a zero weight


def generate_comparators(size: int) -> Iterator[tuple[int, int]]:
    """Yield the index pairs that Batcher's odd-even merge sort compares, for ``size`` values."""
    for run_length in (2**n for n in range((size - 1).bit_length())):
        for gap in (run_length >> n for n in range(run_length.bit_length())):
            for start in range(gap % run_length, size - gap, 2 * gap):
                for low in range(start, min(start + gap, size - gap)):
                    if low // (2 * run_length) == (low + gap) // (2 * run_length):
                        yield low, low + gap


@intrinsic
def sort_rows(typing_context: object, row_count: types.Type, rows: types.Type) -> IntrinsicDefinition:
    """Sort each of the 16 columns of ``rows`` in place. ``row_count`` is a `StaticCount`."""

    def emit_code(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        index_type = context.get_value_type(types.intp)
        pointers = [
            emit_vector_pointer(context, builder, rows, arguments[1], index_type(row), index_type(0))
            for row in range(len(row_count))
        ]
        values = [builder.load(pointer, align=1) for pointer in pointers]
        for low, high in generate_comparators(len(row_count)):
            first = values[low]
            second = values[high]
            values[low] = builder.select(builder.fcmp_ordered("<", first, second), first, second)
            values[high] = builder.select(builder.fcmp_ordered(">", first, second), first, second)
        for value, pointer in zip(values, pointers, strict=True):
            builder.store(value, pointer, align=1)

    return types.void(row_count, rows), emit_code


@kernel
def _sum_weighted_ranks(block: Image, size: StaticCount, weights: Image, sort_buffer: Image, out: Image) -> None:
    window_height = block.shape[0] - out.shape[0] + 1
    window_width = block.shape[1] - out.shape[1] + 1
    for y in range(out.shape[0]):
        for vector_index in get_vector_indices(out.shape[1]):
            x = get_vector_column(vector_index, out.shape[1])
            valid_count = full(0)
            for dy in range(window_height):
                for dx in range(window_width):
                    value = load(block, y + dy, x + dx)
                    valid_count += where(value > 0, 1, 0)
                    store(sort_buffer, dy * window_width + dx, 0, where(value > 0, value, _NODATA_SENTINEL))
            sort_rows(size, sort_buffer)
            total = full(0)
            if every(valid_count == len(size)):
                for rank in range(len(size)):
                    if weights[rank, len(size)]:
                        total = muladd(load(sort_buffer, rank, 0), weights[rank, len(size)], total)
            else:
                for rank in range(len(size)):
                    total = muladd(load(sort_buffer, rank, 0), lookup(weights[rank], valid_count), total)
            store(out, y, x, total)


def compute_weighted_rank_sum(block: Image, radius: Shape, weights: Image) -> Image:
    """Return the weighted sum of the sorted values in each window of ``radius`` in ``block``.

    ``weights[k, n]`` is the weight of rank k among n valid values.
    """
    size = len(weights)
    out = allocate_interior(block, radius)
    _sum_weighted_ranks(block, to_static_count(size), weights, allocate_aligned((size, LANES)), out)
    return out
