"""LLVM intrinsics that Numba lacks: SIMD operations, branch-free selection, and calls by address.

LLVM provides them on every processor.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float64, intp, uint8, uint64, void
from numba.core import cgutils
from numba.extending import intrinsic
from numba.types import voidptr

BLOCK = 8
"""How many numbers the vector instructions here work on at once."""


def repeated(builder: Any, value: Any, count: int = BLOCK) -> Any:
    """Return a vector that holds one value in each of its places."""
    vector = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), count)(None))


@intrinsic
def count_until(_typing: Any, times: Any, until: Any) -> Any:
    """Count a block's times that are at most ``until``, with one SIMD comparison and no branch."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), BLOCK)
        data = context.make_array(times)(context, builder, arguments[0]).data
        block = builder.load(builder.bitcast(data, vector.as_pointer()), align=8)
        limits = repeated(builder, arguments[1])
        passed = builder.bitcast(builder.fcmp_ordered("<=", block, limits), ir.IntType(BLOCK))
        return builder.ctpop(passed)

    return uint8(times, until), generate


@intrinsic
def transpose_tile(_typing: Any, source: Any, target: Any, _i: Any, _j: Any) -> Any:
    """Set ``target[j : j + 16, i : i + 4] = source[i : i + 4, j : j + 16].T``, for float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows(which: int, row: Any, column: Any, count: int, width: int) -> Iterator[Any]:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            pointer = cgutils.get_item_pointer(context, builder, kind, array, [row, column])
            for _ in range(count):
                yield builder.bitcast(pointer, ir.VectorType(ir.FloatType(), width).as_pointer())
                pointer = builder.gep(pointer, [builder.extract_value(array.shape, 1)])

        def pick(first: Any, second: Any, places: list[int]) -> Any:
            mask = ir.VectorType(ir.IntType(32), len(places))(places)
            return builder.shuffle_vector(first, second, mask)

        i, j = arguments[2:]
        parts = [builder.load(pointer, align=4) for pointer in rows(0, i, j, 4, 16)]
        # Zipping rows 0 with 2 and 1 with 3 twice, within each run of four, transposes that run.
        zips = [
            [run + k + step for run in range(0, 16, 4) for step in (0, 16, 1, 17)] for k in (0, 2)
        ]
        for _ in range(2):
            parts = [pick(parts[k], parts[k + 2], places) for k in (0, 1) for places in zips]
        for row, pointer in enumerate(rows(1, j, i, 16, 4)):
            run = list(range(row // 4 * 4, row // 4 * 4 + 4))
            builder.store(pick(parts[row % 4], parts[row % 4], run), pointer, align=4)

    return void(source, target, intp, intp), generate


@intrinsic
def call_sampler(_typing: Any, _address: Any, _a: Any, _b: Any, where: Any) -> Any:
    """Call the compiled function at an address with a, b and the whole numbers in ``where``."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = [*arguments[1:3], *cgutils.unpack_tuple(builder, arguments[3], len(where))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return void(intp, float64, float64, where), generate


@intrinsic
def choose(_typing: Any, _condition: Any, _first: Any, _second: Any) -> Any:
    """Return ``first if condition else second``, by one instruction and never by a branch."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return float64(boolean, float64, float64), generate


@intrinsic
def store_block(_typing: Any, array: Any, _place: Any, _first: Any, _step: Any) -> Any:
    """Store the bits of first, first + step, ... as a block of a flat array, by SIMD."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(64), BLOCK)
        data = context.make_array(array)(context, builder, arguments[0]).data
        first, step = (repeated(builder, value) for value in arguments[2:])
        values = builder.add(first, builder.mul(step, vector(list(range(BLOCK)))))
        block = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        builder.store(values, block, 8)

    return void(array, intp, intp, intp), generate


_PLACES = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, axis=1, kind="stable")
"""For each byte, the places of its set bits first."""


def _eight(context: Any, builder: Any, array: Any, value: Any, first: Any) -> Any:
    """Return a pointer to eight elements of an array, from ``first`` on."""
    data = builder.gep(context.make_array(array)(context, builder, value).data, [first])
    return builder.bitcast(data, ir.VectorType(data.type.pointee, 8).as_pointer())


def _list(context: Any, builder: Any, chosen: Any, first: Any, out: Any) -> Any:
    """Store first + k for each k that is chosen, and then filler, and give how many are chosen."""
    byte, word = ir.IntType(8), ir.IntType(64)
    mask = builder.zext(builder.bitcast(chosen, byte), word)
    table = context.insert_const_bytes(builder.module, _PLACES.astype(np.uint8).tobytes(), "places")
    row = builder.gep(builder.bitcast(table, ir.VectorType(byte, 8).as_pointer()), [mask])
    places = builder.zext(builder.load(row, align=1), ir.VectorType(word, 8))
    builder.store(builder.add(places, repeated(builder, first, 8)), out, 8)
    return builder.ctpop(mask)


@intrinsic
def list_due(
    _typing: Any, times: Any, _clocks: Any, _tie: Any, _first: Any, out: Any, _place: Any
) -> Any:
    """List in ``out``, from ``place`` on, each k with ``times[k] <= clocks[k] + tie``.

    It looks at eight values of k, from ``first`` on, and returns how many it lists. It may write
    to eight places.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        *arrays, tie, first, target, place = arguments
        pointers = (_eight(context, builder, times, array, first) for array in arrays)
        due, now = (builder.load(pointer, align=8) for pointer in pointers)
        chosen = builder.fcmp_ordered("<=", due, builder.fadd(now, repeated(builder, tie, 8)))
        return _list(context, builder, chosen, first, _eight(context, builder, out, target, place))

    return uint64(times, times, float64, uint64, out, uint64), generate


@intrinsic
def list_equal(_typing: Any, values: Any, _wanted: Any, _first: Any, out: Any, _place: Any) -> Any:
    """List each k with ``values[k] == wanted``, in the way of ``list_due``, and return how many."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, wanted, first, target, place = arguments
        found = builder.load(_eight(context, builder, values, array, first), align=8)
        chosen = builder.fcmp_ordered("==", found, repeated(builder, wanted, 8))
        return _list(context, builder, chosen, first, _eight(context, builder, out, target, place))

    return uint64(values, float64, uint64, out, uint64), generate


@intrinsic
def number_at(_typing: Any, _address: Any, _index: Any) -> Any:
    """Read the float64 with this index, in an array that begins at an address."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        numbers = builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())
        return builder.load(builder.gep(numbers, [arguments[1]]))

    return float64(intp, intp), generate


@intrinsic
def set_number_at(_typing: Any, _address: Any, _index: Any, _value: Any) -> Any:
    """Write the float that ``number_at`` reads."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        numbers = builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())
        builder.store(arguments[2], builder.gep(numbers, [arguments[1]]))

    return void(intp, intp, float64), generate


@intrinsic
def call_member(_typing: Any, _address: Any, _mode: Any, places: Any) -> Any:
    """Call the function at an address with a mode and some pointers. It returns a whole number."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        numbers = cgutils.unpack_tuple(builder, arguments[2], len(places))
        values = [arguments[1], *(builder.inttoptr(number, pointer) for number in numbers)]
        kind = ir.FunctionType(arguments[1].type, [value.type for value in values])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return intp(intp, intp, places), generate


@intrinsic
def words_on(_typing: Any, _pointer: Any, _words: Any) -> Any:
    """Return a pointer that has been moved on by some 8-byte words."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [builder.mul(arguments[1], arguments[1].type(8))])

    return voidptr(voidptr, intp), generate
