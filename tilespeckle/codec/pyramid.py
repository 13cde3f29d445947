"""Lossless coding of a plane of quantiser bin indices, from coarse to fine.

Bin indices are logarithms, so their differences are the ratios of Aiazzi's pyramid. Each level consists of the even
rows of the next finer one, transposed, so no pixel is coded twice. The coarsest level, the root, is coded as
differences between successive pixels in row-major order.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tilespeckle.codec import predict
from tilespeckle.codec.entropy import Decoder, Encoder, Numbers
from tilespeckle.codec.quantiser import ABSENT, BinIndices, Mask

# A level of up to this many pixels is the root. Prediction would not justify its time or its stored weights.
_MAX_ROOT_SIZE = 1024


def encode_bins(bins: BinIndices, encoder: Encoder) -> None:
    """Write the ``bins`` that are not ``ABSENT`` to ``encoder``. There must be at least one."""
    first_bin = int(bins.flat[np.argmax(bins != ABSENT)])
    encoder.side_info.write(first_bin.to_bytes(4, "little"))
    _encode_level(bins, first_bin, encoder)


def _encode_level(bins: BinIndices, first_bin: int, encoder: Encoder) -> BinIndices:
    """Write all coarser levels, then ``bins``. Return the level as it will be decoded, with absent pixels filled."""
    if bins.size <= _MAX_ROOT_SIZE:
        is_present = bins != ABSENT
        differences = np.diff(bins[is_present], prepend=np.int32(first_bin))
        zigzag_codes = (differences << 1) ^ (differences >> 31)
        encoder.write_numbers(zigzag_codes, np.zeros(differences.size, np.uint8))
        return _reconstruct_root(first_bin, differences, is_present)
    even = _encode_level(_get_coarser_level(bins), first_bin, encoder).T.copy()
    odd = bins[1::2].copy()
    is_coded = odd != ABSENT
    predict.fill_absent_pixels(even, odd, is_coded)
    weights = predict.fit_weights(even, odd, is_coded)
    encoder.side_info.write(weights.tobytes())
    residuals = predict.compute_residuals(even, odd, weights)
    encoder.write_numbers(residuals.ravel(), predict.compute_contexts(even, is_coded).ravel())
    return _interleave_rows(even, odd)


def decode_bins(is_present: Mask, decoder: Decoder) -> BinIndices:
    """Return the next plane of bin indices from ``decoder``. It is valid where ``is_present`` is set."""
    if is_present.size <= _MAX_ROOT_SIZE:
        first_bin = int.from_bytes(decoder.side_info.read(4), "little", signed=True)
        zigzag_codes = decoder.read_numbers(np.zeros(np.count_nonzero(is_present), np.uint8))
        differences = (zigzag_codes >> 1) ^ -(zigzag_codes & 1)
        return _reconstruct_root(first_bin, differences, is_present)
    even = decode_bins(_get_coarser_level(is_present), decoder).T.copy()
    is_coded = is_present[1::2].copy()
    weights = np.frombuffer(decoder.side_info.read(predict.TAP_COUNT), np.int8, predict.TAP_COUNT).copy()
    residuals = decoder.read_numbers(predict.compute_contexts(even, is_coded).ravel())
    odd = predict.reconstruct_odd_rows(even, residuals.reshape(is_coded.shape), is_coded, weights)
    return _interleave_rows(even, odd)


def _reconstruct_root(first_bin: int, differences: Numbers, is_present: Mask) -> BinIndices:
    increments = np.zeros(is_present.shape, np.int32)
    increments[is_present] = differences
    return (first_bin + increments.cumsum(dtype=np.int32)).reshape(is_present.shape)


def _get_coarser_level(level: NDArray) -> NDArray:
    return level[::2].T.copy()


def _interleave_rows(even: BinIndices, odd: BinIndices) -> BinIndices:
    level = np.empty((len(even) + len(odd), even.shape[1]), np.int32)
    level[::2] = even
    level[1::2] = odd
    return level
