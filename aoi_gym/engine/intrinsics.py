"""Two instructions that Numba has no way to ask for. LLVM provides them on every processor."""

from typing import Any

from llvmlite import ir
from numba import uint8, void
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
