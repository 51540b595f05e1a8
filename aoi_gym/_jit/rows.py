"""SIMD operations on a row of 8-byte words, a block at a time.

A row may end within its last block. Every other array must be padded to whole blocks.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, int64, intp, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_gym._jit.intrinsics import BLOCK, repeated

_WORDS = ir.VectorType(ir.IntType(64), BLOCK)
_ZEROS = _WORDS([0] * BLOCK)
EXACT_IN_FLOAT32 = 2**24
"""A float32 holds every whole number below this."""


def padded(words: Any, filler: int = 0) -> np.ndarray:
    """Return a copy of some integers, with their last axis filled up to whole blocks."""
    words = np.asarray(words, np.int64)
    ends = [(0, 0)] * (words.ndim - 1) + [(0, -words.shape[-1] % BLOCK)]
    return np.pad(words, ends, constant_values=filler)


def sort_keys(words: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """Map words to integers of the same order. A real number's word has the bits of a float."""
    return words ^ (words >> 63 & is_real * np.iinfo(np.int64).max)


class _Blocks:
    """Writes the instructions that reach one block of each argument of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.first = builder, arguments[0]
        pairs = zip(signature.args, arguments, strict=True)
        self.arrays = [
            context.make_array(kind)(context, builder, value) if hasattr(kind, "ndim") else None
            for kind, value in pairs
        ]

    def pointer(self, number: int, line: int = 0) -> Any:
        array, builder = self.arrays[number], self.builder
        length = cgutils.unpack_tuple(builder, array.shape)[-1]
        place = builder.add(self.first, builder.mul(length, length.type(line)))
        return builder.bitcast(builder.gep(array.data, [place]), _WORDS.as_pointer())

    def whole(self, number: int, line: int = 0) -> Any:
        """Load the block of a padded array, or of one line of it."""
        return self.builder.load(self.pointer(number, line), align=8)

    def of_row(self, number: int) -> Any:
        """Load the block of a row, with zeros past its end."""
        builder, pointer = self.builder, self.pointer(number)
        left = repeated(builder, builder.sub(self.arrays[number].nitems, self.first))
        inside = builder.icmp_signed("<", _WORDS(list(range(BLOCK))), left)
        values = [pointer, ir.IntType(32)(8), inside, _ZEROS]
        kind = ir.FunctionType(_WORDS, [value.type for value in values])
        load = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{BLOCK}i64")
        return builder.call(load, values)

    def bits(self, flags: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(flags, ir.IntType(BLOCK)), ir.IntType(64))

    def any(self, flags: Any) -> Any:
        return self.builder.icmp_unsigned("!=", self.bits(flags), ir.IntType(64)(0))


@intrinsic
def copy_block(_typing: Any, _first: Any, row: Any, target: Any) -> Any:
    """Copy the block that begins at ``first``. Return whether a float32 would round any of its words."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments)
        builder.store(words := blocks.of_row(1), blocks.pointer(2), 8)
        return blocks.any(builder.icmp_unsigned(">=", words, _WORDS([EXACT_IN_FLOAT32] * BLOCK)))

    return boolean(intp, row, target), generate


@intrinsic
def leaves_ranges(_typing: Any, _first: Any, row: Any, ranges: Any) -> Any:
    """Return whether any number of a block is out of its range, or is NaN.

    The three lines of ``ranges`` are the ``sort_keys`` of the least and the greatest values, and for a
    real number the largest int64.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments)
        words = blocks.of_row(1)
        signs = builder.ashr(words, _WORDS([63] * BLOCK))
        keys = builder.xor(words, builder.and_(signs, blocks.whole(2, 2)))
        below = builder.icmp_signed("<", keys, blocks.whole(2, 0))
        return blocks.any(builder.or_(below, builder.icmp_signed(">", keys, blocks.whole(2, 1))))

    return boolean(intp, row, ranges), generate


@intrinsic
def not_steady(_typing: Any, _first: Any, row: Any, before: Any, ceilings: Any, _time: Any) -> Any:
    """Return a bit for each whole number of a block that has not aged steadily since ``before``.

    A steady one grew by ``time`` and is still below its ceiling, or else it stayed at its ceiling.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments)
        new, old, ceiling = blocks.of_row(1), blocks.whole(2), blocks.whole(3)
        is_held = builder.icmp_signed("==", old, ceiling)
        grown = builder.add(old, builder.select(is_held, _ZEROS, repeated(builder, arguments[4])))
        arrives = builder.xor(is_held, builder.icmp_signed("==", new, ceiling))
        return blocks.bits(builder.or_(builder.icmp_signed("!=", new, grown), arrives))

    return int64(intp, row, before, ceilings, int64), generate


@intrinsic
def lowest_bit(_typing: Any, _bits: Any) -> Any:
    """Return the place of the lowest bit that is set."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.true_bit)

    return uint64(int64), generate
