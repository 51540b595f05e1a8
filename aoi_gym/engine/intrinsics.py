"""Instructions that Numba has no way to ask for. LLVM provides them on every processor."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import intp, uint8, void
from numba.core import cgutils
from numba.extending import intrinsic

from aoi_gym.engine.state import BLOCK


@intrinsic
def count_until(_typing: Any, times: Any, until: Any) -> Any:
    """How many of a block's times are at most ``until``: one SIMD comparison, and no branch."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), BLOCK)
        data = context.make_array(times)(context, builder, arguments[0]).data
        block = builder.load(builder.bitcast(data, vector.as_pointer()), align=8)
        limits = ir.Constant(vector, ir.Undefined)
        for k in range(BLOCK):
            limits = builder.insert_element(limits, arguments[1], ir.IntType(32)(k))
        passed = builder.bitcast(builder.fcmp_ordered("<=", block, limits), ir.IntType(BLOCK))
        return builder.trunc(builder.ctpop(passed), ir.IntType(8))

    return uint8(times, until), generate


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start loading an element of a flat array into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])  # to read; keep; data

    return void(array, index), generate


@intrinsic
def transpose_tile(_typing: Any, source: Any, target: Any, _i: Any, _j: Any) -> Any:
    """``target[j : j + 4, i : i + 4] = source[i : i + 4, j : j + 4].T``, for float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def four_rows(which: int, row: Any, column: Any) -> Iterator[Any]:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, arguments[which])
            for k in range(4):
                place = [builder.add(row, row.type(k)), column]
                pointer = cgutils.get_item_pointer(context, builder, kind, array, place)
                yield builder.bitcast(pointer, ir.VectorType(ir.FloatType(), 4).as_pointer())

        i, j = arguments[2:]
        rows = [builder.load(pointer, align=4) for pointer in four_rows(0, i, j)]
        zips = [ir.VectorType(ir.IntType(32), 4)([k, k + 4, k + 1, k + 5]) for k in (0, 2)]
        for _ in range(2):  # zipping rows 0 with 2 and 1 with 3, twice, transposes them
            rows = [builder.shuffle_vector(rows[k], rows[k + 2], z) for k in (0, 1) for z in zips]
        for values, pointer in zip(rows, four_rows(1, j, i), strict=True):
            builder.store(values, pointer, align=4)

    return void(source, target, intp, intp), generate
