"""Entropy coding of non-negative integers, with a separate probability distribution for each context.

A number is split into one of 16 tokens, which constriction's ANS coder compresses, and low bits, which are nearly
uniform and are stored uncompressed. Two bytes describe each context: the shift applied to its numbers, and the index
of its distribution in a fixed table.
"""

from __future__ import annotations

import math
from functools import cache
from io import BytesIO
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilespeckle.dependencies import import_constriction
from tilespeckle.kernels.jit import kernel

Numbers = NDArray[np.int32]
Contexts = NDArray[np.uint8]
Counts = NDArray[np.int64]
Words = NDArray[np.uint32]

CONTEXT_COUNT = 16
SKIP_CONTEXT = CONTEXT_COUNT  # the context of a number that is not coded

# After the shift, a token covers 2**width numbers from its start. The last token covers all remaining numbers.
_TOKEN_WIDTHS = np.array([0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 3, 4, 22])
_TOKEN_STARTS = np.cumsum(np.r_[0, 1 << _TOKEN_WIDTHS[:-1]])
_LAST_TOKEN_START = int(_TOKEN_STARTS[-1])
_TOKEN_BY_NUMBER = np.searchsorted(_TOKEN_STARTS, np.arange(_LAST_TOKEN_START + 1), side="right") - 1
_NUMBER_BITS = 22
_SQUARING_COUNTS = (0, 1, 2, 4)
_SCALE_COUNT = 48


@cache
def _compute_distributions() -> NDArray[np.float64]:
    """Return the token probabilities of half Student's t distributions: 1, 3, 7 and 31 degrees of freedom, 48 scales.

    Only arithmetic that IEEE 754 defines exactly is used, so the table is identical on every machine.
    """
    distributions = []
    for squaring_count in _SQUARING_COUNTS:
        degrees_of_freedom = 2 ** (squaring_count + 1) - 1
        for scale in np.cumprod(np.r_[1 / 16, np.full(_SCALE_COUNT - 1, 9 / 8)]):
            density = 1 / (1 + np.square((np.arange(256) + 0.5) / scale) / degrees_of_freedom)
            for _ in range(squaring_count):
                density *= density
            masses = [math.fsum(density[start:stop]) for start, stop in pairwise([*_TOKEN_STARTS, None])]
            distributions.append(np.array(masses) / math.fsum(masses) + 2.0**-20)
    return np.array(distributions)


@cache
def _compute_token_costs() -> Counts:
    """Return the code length of each token under each distribution, in 256ths of a bit."""
    return np.rint(-256 * np.log2(_compute_distributions().T)).astype(np.int64)


@cache
def _get_entropy_model(distribution_index: int) -> Any:
    probabilities = _compute_distributions()[distribution_index]
    return import_constriction().stream.model.Categorical(probabilities, perfect=False)


def _count_words(bit_count: int) -> int:
    return -(-bit_count // 32)


class Encoder:
    """Encodes up to ``capacity`` numbers. The caller may append uncompressed side information to ``side_info``."""

    def __init__(self, capacity: int) -> None:
        self.side_info = BytesIO()
        self._token_groups: list[tuple[Numbers, int]] = []
        self._low_bits = np.zeros(capacity + 2, np.uint32)
        self._bit_position = 0

    def write_numbers(self, numbers: Numbers, contexts: Contexts) -> None:
        """Append ``numbers``, each coded with the distribution of its entry in ``contexts``."""
        counts = np.zeros(SKIP_CONTEXT + 1, np.int64)
        sums = np.zeros(SKIP_CONTEXT + 1, np.int64)
        _count_contexts(contexts, counts)
        _sum_by_context(numbers, contexts, sums)
        shifts = np.frexp(sums // np.maximum(6 * counts, 1))[1].astype(np.int64)  # reduces the mean to less than 6
        starts = np.cumsum(counts) - counts
        tokens = np.empty(numbers.size, np.int32)
        histograms = np.zeros((CONTEXT_COUNT, _TOKEN_WIDTHS.size), np.int64)
        self._bit_position = _split_numbers(
            numbers, contexts, shifts, starts.copy(), tokens, histograms, self._low_bits, self._bit_position
        )
        used_contexts = np.flatnonzero(counts[:SKIP_CONTEXT])
        best_distributions = (histograms[used_contexts] @ _compute_token_costs()).argmin(axis=1)
        for context, distribution_index in zip(used_contexts.tolist(), best_distributions.tolist(), strict=True):
            self.side_info.write(bytes((shifts[context], distribution_index)))
            self._token_groups.append((tokens[starts[context] :][: counts[context]], distribution_index))

    def encode_streams(self) -> tuple[bytes, bytes, bytes]:
        """Return the side information, the coded tokens and the low bits."""
        coder = import_constriction().stream.stack.AnsCoder()
        for tokens, distribution_index in reversed(self._token_groups):
            coder.encode_reverse(tokens, _get_entropy_model(distribution_index))
        coded_tokens = coder.get_compressed().astype("<u4").tobytes()
        low_bits = self._low_bits[: _count_words(self._bit_position)].astype("<u4").tobytes()
        return self.side_info.getvalue(), coded_tokens, low_bits


class Decoder:
    """Decodes the streams of an `Encoder`. Inconsistent streams raise ValueError or IndexError."""

    def __init__(self, side_info: bytes, coded_tokens: bytes, low_bits: bytes) -> None:
        self.side_info = BytesIO(side_info)
        self._coder = import_constriction().stream.stack.AnsCoder(np.frombuffer(coded_tokens, "<u4").astype(np.uint32))
        self._low_bits = np.frombuffer(low_bits + bytes(8), "<u4").astype(np.uint32)
        self._bit_position = 0

    def read_numbers(self, contexts: Contexts) -> Numbers:
        """Return the next number for each of ``contexts``. Those for ``SKIP_CONTEXT`` are uninitialised."""
        counts = np.zeros(SKIP_CONTEXT + 1, np.int64)
        shifts = np.zeros(SKIP_CONTEXT + 1, np.int64)
        _count_contexts(contexts, counts)
        starts = np.cumsum(counts) - counts
        tokens = np.empty(contexts.size, np.int32)
        numbers = np.empty(contexts.size, np.int32)
        for context in np.flatnonzero(counts[:SKIP_CONTEXT]).tolist():
            shift, distribution_index = self.side_info.read(2)
            shifts[context] = shift
            count = int(counts[context])
            tokens[starts[context] :][:count] = self._coder.decode(_get_entropy_model(distribution_index), count)
        self._bit_position = _join_tokens(tokens, contexts, shifts, starts, self._low_bits, self._bit_position, numbers)
        return numbers

    def check_exhausted(self) -> None:
        """Raise ValueError unless all three streams have been read exactly to their end."""
        word_count = self._low_bits.size - 2
        if self.side_info.read(1) or not self._coder.is_empty() or _count_words(self._bit_position) != word_count:
            raise ValueError("its coded streams have inconsistent lengths")


@kernel
def _count_contexts(contexts: Contexts, counts: Counts) -> None:
    for context in range(counts.size):  # vectorised, and so faster than one pass that increments the counts
        count = np.int32(0)
        for i in range(contexts.size):
            count = np.int32(count + (contexts[i] == np.uint8(context)))
        counts[context] = count


@kernel
def _sum_by_context(numbers: Numbers, contexts: Contexts, sums: Counts) -> None:
    for i in range(contexts.size):
        sums[contexts[i]] += numbers[i]


@kernel
def _split_numbers(
    numbers: Numbers,
    contexts: Contexts,
    shifts: Counts,
    cursors: Counts,
    tokens: Numbers,
    histograms: Counts,
    low_bits: Words,
    bit_position: int,
) -> int:
    """Split ``numbers`` into ``tokens`` and ``low_bits``, and return the new ``bit_position`` in the latter.

    The tokens are grouped by context, starting at ``cursors``, and counted in ``histograms``.
    """
    word_index = bit_position >> 5
    buffered_bits = bit_position & 31
    bit_buffer = np.int64(low_bits[word_index])
    for i in range(contexts.size):
        context = contexts[i]
        if context == SKIP_CONTEXT:
            continue
        shift = shifts[context]
        token = _TOKEN_BY_NUMBER[np.uint32(min(numbers[i] >> shift, _LAST_TOKEN_START))]
        tokens[np.uint32(cursors[context])] = token
        cursors[context] += 1
        histograms[context, token] += 1
        bit_buffer |= (numbers[i] - (_TOKEN_STARTS[token] << shift)) << buffered_bits
        buffered_bits += min(_TOKEN_WIDTHS[token] + shift, _NUMBER_BITS)
        low_bits[np.uint32(word_index)] = bit_buffer
        word_index += buffered_bits >> 5
        bit_buffer >>= buffered_bits & 32
        buffered_bits &= 31
    low_bits[word_index] = bit_buffer
    return word_index * 32 + buffered_bits


@kernel
def _join_tokens(
    tokens: Numbers,
    contexts: Contexts,
    shifts: Counts,
    cursors: Counts,
    low_bits: Words,
    bit_position: int,
    numbers: Numbers,
) -> int:
    """Invert `_split_numbers`: fill ``numbers``, and return the new ``bit_position`` in ``low_bits``."""
    for i in range(contexts.size):
        context = contexts[i]
        if context == SKIP_CONTEXT:
            continue
        shift = shifts[context] & 31
        token = np.uint32(tokens[np.uint32(cursors[context])])
        cursors[context] += 1
        word_index = min(bit_position >> 5, low_bits.size - 2)
        word_pair = np.int64(low_bits[np.uint32(word_index + 1)]) << 32 | low_bits[np.uint32(word_index)]
        bit_buffer = word_pair >> (bit_position & 31)
        width = min(_TOKEN_WIDTHS[token] + shift, _NUMBER_BITS)
        numbers[i] = (_TOKEN_STARTS[token] << shift) + (bit_buffer & ((1 << width) - 1))
        bit_position += width
    return bit_position
