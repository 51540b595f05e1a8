"""Write SIMD code on rows of 8-byte numbers as plain formulae, a block of numbers at a time.

Numba's own vectorised loops take longer to begin than a short row takes to work through.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_gym._jit.intrinsics import BLOCK, repeated

_WORD, _REAL = ir.IntType(64), ir.DoubleType()


def padded(numbers: Any, dtype: type = np.int64) -> np.ndarray:
    """Return a copy of some numbers, with zeros that fill their last axis up to whole blocks."""
    *lines, size = np.shape(numbers)
    copy = np.zeros((*lines, size + -size % BLOCK), dtype)
    copy[..., :size] = numbers
    return copy


def _operator(of_words: str, of_reals: str = "") -> Callable[..., "Block"]:
    def apply(self: "Block", other: Any) -> "Block":
        instruction = getattr(self.builder, of_reals if self.is_real else of_words)
        return Block(self.builder, instruction(self.value, self.like(other).value))

    return apply


def _comparison(symbol: str) -> Callable[..., "Block"]:
    def apply(self: "Block", other: Any) -> "Block":
        compare = self.builder.fcmp_ordered if self.is_real else self.builder.icmp_signed
        return Block(self.builder, compare(symbol, self.value, self.like(other).value))

    return apply


class Block:
    """A block of floats, integers or booleans. Each operation on it writes one instruction."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.is_real = builder, value, value.type.element == _REAL

    def like(self, other: Any) -> "Block":
        """Return another block as it is, or a block of this type that is filled with a constant."""
        if isinstance(other, Block):
            return other
        return Block(
            self.builder, self.value.type([float(other) if self.is_real else other] * BLOCK)
        )

    __add__, __sub__ = _operator("add", "fadd"), _operator("sub", "fsub")
    __mul__, __rshift__ = _operator("mul", "fmul"), _operator("ashr")
    __and__, __or__, __xor__ = map(_operator, ("and_", "or_", "xor"))
    __lt__, __gt__, __ge__ = map(_comparison, ("<", ">", ">="))

    def where(self, condition: "Block", otherwise: Any = 0) -> "Block":
        """Return these numbers where the condition holds, and others elsewhere."""
        return Block(
            self.builder,
            self.builder.select(condition.value, self.value, self.like(otherwise).value),
        )

    def at_most(self, other: Any) -> "Block":
        return self.where(self < other, other)

    def at_least(self, other: Any) -> "Block":
        return self.where(self > other, other)

    def as_floats(self, is_real: "Block") -> "Block":
        """Return the values of some words: integers or, where ``is_real``, the bits of floats."""
        kind = ir.VectorType(_REAL, BLOCK)
        bits, whole = self.builder.bitcast(self.value, kind), self.builder.sitofp(self.value, kind)
        return Block(self.builder, bits).where(is_real, Block(self.builder, whole))


class ArrayBlock:
    """One block of an array's last axis. Index k reads or writes that of line k, or 0 if it is flat."""

    def __init__(self, builder: Any, array: Any, first: Any) -> None:
        self.builder, self.array, self.first = builder, array, first
        self.length = cgutils.unpack_tuple(builder, array.shape)[-1]
        self.kind = ir.VectorType(array.data.type.pointee, BLOCK)

    def _pointer(self, line: int) -> Any:
        place = self.builder.add(self.first, self.builder.mul(self.length, _WORD(line)))
        return self.builder.bitcast(
            self.builder.gep(self.array.data, [place]), self.kind.as_pointer()
        )

    def __getitem__(self, line: int) -> Block:
        return Block(self.builder, self.builder.load(self._pointer(line), align=8))

    def __setitem__(self, line: int, block: Block) -> None:
        self.builder.store(block.value, self._pointer(line), 8)

    def or_zeros(self) -> Block:
        """Read a flat array of integers that is not padded, with zeros past its end."""
        builder, left = self.builder, self.builder.sub(self.length, self.first)
        inside = builder.icmp_signed("<", self.kind(list(range(BLOCK))), repeated(builder, left))
        values = [self._pointer(0), ir.IntType(32)(8), inside, self.kind([0] * BLOCK)]
        kind = ir.FunctionType(self.kind, [value.type for value in values])
        load = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.load.v{BLOCK}i64")
        return Block(builder, builder.call(load, values))


def on_blocks(formula: Callable[..., list[Block]]) -> Any:
    """Make a formula into a function for kernels, which takes one tuple of the formula's arguments.

    In that tuple a number stands for a ``Block`` that is filled with it. The pair of an array, which must be
    ``padded``, and an index stands for the ``ArrayBlock`` that begins there. The formula returns some
    blocks of booleans, and the function their bits: those of the first in its lowest byte, and so on.
    """

    @intrinsic
    def apply(_typing: Any, kinds: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            given: list[Any] = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
                if hasattr(kind, "types"):
                    array, first = cgutils.unpack_tuple(builder, value)
                    given.append(
                        ArrayBlock(
                            builder, context.make_array(kind[0])(context, builder, array), first
                        )
                    )
                else:
                    given.append(Block(builder, repeated(builder, value)))
            bits = _WORD(0)
            for number, flags in enumerate(formula(*given)):
                byte = builder.zext(builder.bitcast(flags.value, ir.IntType(BLOCK)), _WORD)
                bits = builder.or_(bits, builder.shl(byte, _WORD(BLOCK * number)))
            return bits

        return int64(kinds), generate

    return apply
