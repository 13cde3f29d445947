"""Lapped cosine and sine transforms of 16 signals at once, unrolled into vector instructions.

A block of N values is multiplied by a half-sine window. Its even part about the centre is transformed by a DCT-IV and
its odd part by a DST-IV. Together they are a Fourier transform at the frequencies (k + 1/2) / N. Overlap-add of blocks
that are half a block apart reconstructs the signal exactly, and a constant has only the first cosine coefficient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from tilespeckle.kernels.simd import LANES, IntrinsicDefinition, call_llvm, emit_vector_pointer, get_register_lanes

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

SMALL_BLOCK_SIZE = LANES
LARGE_BLOCK_SIZE = 2 * LANES

Vectors = list[Any]
ComplexVector = tuple[Any, Any]  # the real and the imaginary part


def make_sine_window(size: int) -> NDArray[np.float64]:
    """Return the window of a block of ``size`` values, scaled so that the transform preserves the signal's energy."""
    return np.sin(np.pi * (np.arange(size) + 0.5) / size) * math.sqrt(2 / size)


def _emit_weighted_sum(builder: ir.IRBuilder, x: Any, a: float, y: Any, b: float) -> Any:
    """Return the vector ``x * a + y * b``."""
    a_vector = ir.Constant(x.type, [float(a)] * x.type.count)
    b_vector = ir.Constant(x.type, [float(b)] * x.type.count)
    return call_llvm(builder, "fmuladd", x, a_vector, builder.fmul(y, b_vector))


def _emit_rotation(builder: ir.IRBuilder, value: ComplexVector, cycles: float) -> ComplexVector:
    """Return ``value`` times exp(-2 pi i ``cycles``)."""
    real, imaginary = value
    if cycles == 0:
        return value
    if cycles == 0.25:
        return imaginary, builder.fneg(real)
    cos = math.cos(2 * math.pi * cycles)
    sin = math.sin(2 * math.pi * cycles)
    rotated_real = _emit_weighted_sum(builder, real, cos, imaginary, sin)
    rotated_imaginary = _emit_weighted_sum(builder, imaginary, cos, real, -sin)
    return rotated_real, rotated_imaginary


def _emit_fft(builder: ir.IRBuilder, values: list[ComplexVector]) -> list[ComplexVector]:
    if len(values) == 1:
        return values
    even = _emit_fft(builder, values[::2])
    odd = _emit_fft(builder, values[1::2])
    rotated_odd = [_emit_rotation(builder, value, k / len(values)) for k, value in enumerate(odd)]
    pairs = list(zip(even, rotated_odd, strict=True))
    sums = [(builder.fadd(a[0], b[0]), builder.fadd(a[1], b[1])) for a, b in pairs]
    differences = [(builder.fsub(a[0], b[0]), builder.fsub(a[1], b[1])) for a, b in pairs]
    return sums + differences


def _emit_dct4(builder: ir.IRBuilder, values: Vectors) -> Vectors:
    """Return the DCT-IV of ``values``, computed by a complex FFT of half the length. The DCT-IV is symmetric."""
    size = len(values)
    packed = [_emit_rotation(builder, (values[2 * n], values[-1 - 2 * n]), n / (2 * size)) for n in range(size // 2)]
    spectrum = _emit_fft(builder, packed)
    rotated = [_emit_rotation(builder, value, (k + 0.25) / (2 * size)) for k, value in enumerate(spectrum)]
    coefficients = []
    for (real, _), (_, imaginary) in zip(rotated, reversed(rotated), strict=True):
        coefficients += [real, builder.fneg(imaginary)]
    return coefficients


def _emit_forward_transform(builder: ir.IRBuilder, values: Vectors) -> Vectors:
    # The DCT-IV of the reversed odd part equals its DST-IV, except for the sign of every second coefficient.
    half = len(values) // 2
    window = make_sine_window(len(values))
    even = [_emit_weighted_sum(builder, values[n], window[n], values[-1 - n], window[n]) for n in range(half)]
    odd = [_emit_weighted_sum(builder, values[n], window[n], values[-1 - n], -window[n]) for n in range(half)]
    return _emit_dct4(builder, even[::-1]) + _emit_dct4(builder, odd)


def _emit_backward_transform(builder: ir.IRBuilder, values: Vectors) -> Vectors:
    """Return the transpose of the forward transform, applied to ``values``."""
    half = len(values) // 2
    window = make_sine_window(len(values))
    even = _emit_dct4(builder, values[:half])[::-1]
    odd = _emit_dct4(builder, values[half:])
    first_half = [_emit_weighted_sum(builder, even[n], window[n], odd[n], window[n]) for n in range(half)]
    second_half = [_emit_weighted_sum(builder, even[n], window[n], odd[n], -window[n]) for n in reversed(range(half))]
    return first_half + second_half


def _emit_transpose(builder: ir.IRBuilder, values: Vectors) -> Vectors:
    """Transpose a 16x16 tile: first within 4x4 blocks, where shuffles are cheap, and then the blocks."""
    mask_type = ir.VectorType(ir.IntType(32), LANES)
    lanes = range(LANES)
    interleave_masks = [[n // 4 * 4 + offset + n % 4 // 2 + n % 2 * LANES for n in lanes] for offset in (0, 2)]
    for _ in range(2):
        shuffled = []
        for row in lanes:
            top = row // 4 * 4 + row % 4 // 2
            mask = interleave_masks[row % 2]
            shuffled.append(builder.shuffle_vector(values[top], values[top + 2], mask_type(mask)))
        values = shuffled
    for side in (4, 8):
        shuffled = []
        for row in lanes:
            mask = [(n & ~side | row & side) + bool(n & side) * LANES for n in lanes]
            shuffled.append(builder.shuffle_vector(values[row & ~side], values[row | side], mask_type(mask)))
        values = shuffled
    return values


def _get_sample_rows(size: int) -> list[int]:
    return list(range(size))


def _get_coefficient_rows(size: int) -> list[int]:
    """Return the rows of a block's cosine coefficients, then of its sine coefficients, which always start at row 16."""
    return [start + k for start in (0, LANES) for k in range(size // 2)]


def _define_row_intrinsic(
    emit_transform: Callable[[Any, Vectors], Vectors],
    get_input_rows: Callable[[int], list[int]],
    get_output_rows: Callable[[int], list[int]],
    *,
    block_sizes: tuple[int, ...] = (SMALL_BLOCK_SIZE, LARGE_BLOCK_SIZE),
    source_is_plane: bool = False,
    mixes_lanes: bool = False,
) -> Any:
    """Return an intrinsic ``f(size, source, y, x, target, row)`` that transforms 16 columns of ``source`` from (y, x).

    It writes to ``target`` from (row, 0). ``target`` is one vector wide, and so is ``source`` unless
    ``source_is_plane``. Their rows are then at constant offsets.
    """

    def emit_code(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Any) -> None:
        size, source, y, x, target, row = arguments
        _, source_type, _, _, target_type, _ = signature.args
        index_type = x.type
        # A transform of all 16 lanes at once would not fit in narrower registers, and would be dominated by spills.
        lane_count = LANES if mixes_lanes else get_register_lanes(context)
        vector_type = ir.VectorType(ir.FloatType(), lane_count)
        vector_stride = index_type(LANES)
        source_width = builder.extract_value(context.make_array(source_type)(context, builder, source).shape, 1)
        source_stride = source_width if source_is_plane else vector_stride

        def emit_row_pointers(
            array_type: Any, array: Any, top: Any, left: Any, stride: Any, rows: list[int], lane_group: Any
        ) -> list[Any]:
            last_row = builder.add(top, index_type(rows[-1]))
            emit_vector_pointer(context, builder, array_type, array, last_row, left)  # only for its bounds check
            origin = emit_vector_pointer(context, builder, array_type, array, top, left)
            origin = builder.bitcast(origin, vector_type.element.as_pointer())
            first_pointer = builder.gep(origin, [builder.mul(lane_group, index_type(lane_count))])
            pointers = (builder.gep(first_pointer, [builder.mul(stride, index_type(n))]) for n in rows)
            return [builder.bitcast(pointer, vector_type.as_pointer()) for pointer in pointers]

        for block_size in block_sizes:
            is_selected = builder.icmp_signed("==", size, index_type(block_size))
            input_rows = get_input_rows(block_size)
            output_rows = get_output_rows(block_size)
            with builder.if_then(is_selected), cgutils.for_range(builder, index_type(LANES // lane_count)) as loop:
                inputs = emit_row_pointers(source_type, source, y, x, source_stride, input_rows, loop.index)
                outputs = emit_row_pointers(
                    target_type, target, row, index_type(0), vector_stride, output_rows, loop.index
                )
                results = emit_transform(builder, [builder.load(pointer, align=1) for pointer in inputs])
                for pointer, result in zip(outputs, results, strict=True):
                    builder.store(result, pointer, align=1)

    def transform_rows(
        typing_context: object, size: Any, source: Any, y: Any, x: Any, target: Any, row: Any
    ) -> IntrinsicDefinition:
        return types.void(types.intp, source, types.intp, types.intp, target, types.intp), emit_code

    return intrinsic(transform_rows)


transform_plane_forward = _define_row_intrinsic(
    _emit_forward_transform, _get_sample_rows, _get_coefficient_rows, source_is_plane=True
)
transform_forward = _define_row_intrinsic(_emit_forward_transform, _get_sample_rows, _get_coefficient_rows)
transform_backward = _define_row_intrinsic(_emit_backward_transform, _get_coefficient_rows, _get_sample_rows)
transpose_tile = _define_row_intrinsic(
    _emit_transpose, _get_sample_rows, _get_sample_rows, block_sizes=(LANES,), mixes_lanes=True
)
