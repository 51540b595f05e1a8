"""Give powers of NumPy's integers the meaning that they have for Python's, in uncompiled steps.

Fields and parameters are NumPy's integers, for which ``2 ** -1`` is an error and ``2 ** 64`` is 0.
So a plain step runs with each ``**`` replaced by ``power``, which gives what Python's integers give.
"""

import ast
import dis
import linecache
import types
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym._support.identity import codes_in

_PLACEHOLDER = "aoi_gym._jit.powers.power"


def is_small_exponent(value: object) -> bool:
    """Return whether a power with this constant exponent is left as it is.

    Small integers are, since the cube of any age that is met fits 64 bits.
    """
    return not isinstance(value, int) or 0 <= value <= 3


def power(base: Any, exponent: Any) -> Any:
    """Return ``base ** exponent`` as Python's integers would. An integer array becomes float if it must."""
    if isinstance(base, int | np.integer) and isinstance(exponent, int | np.integer):
        return int(base) ** int(exponent)
    is_array = isinstance(base, np.ndarray) or isinstance(exponent, np.ndarray)
    if is_array and np.result_type(base, exponent).kind in "iu":
        real = np.float_power(base, exponent)
        if np.any(np.less(exponent, 0)) or np.any(np.abs(real) >= 2.0**63):
            return real
    return base**exponent


class _CallPower(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        is_small = isinstance(node.right, ast.Constant) and is_small_exponent(node.right.value)
        if not isinstance(node.op, ast.Pow) or is_small:
            return node
        function = ast.Attribute(ast.Constant(_PLACEHOLDER), "__call__", ast.Load())
        return ast.copy_location(ast.Call(function, [node.left, node.right], []), node)


def _with_power(code: types.CodeType) -> types.CodeType:
    def swapped(constant: Any) -> Any:
        if isinstance(constant, types.CodeType):
            return _with_power(constant)
        return power if isinstance(constant, str) and constant == _PLACEHOLDER else constant

    return code.replace(co_consts=tuple(map(swapped, code.co_consts)))


@lru_cache(maxsize=16)
def _rewritten(source: str, file: str) -> dict[types.CodeType, types.CodeType]:
    """Map each code object in a file to its version with the powers replaced."""
    try:
        tree = ast.parse(source)
        old = compile(tree, file, "exec", dont_inherit=True)
        tree = ast.fix_missing_locations(_CallPower().visit(tree))
        new = compile(tree, file, "exec", dont_inherit=True)
        return dict(zip(codes_in(old), codes_in(_with_power(new)), strict=True))
    except (SyntaxError, ValueError):  # as in a notebook's cell with a magic command
        return {}


def has_powers(function: types.FunctionType) -> bool:
    """Return whether a function's code uses ``**``, ``**=`` or ``pow``."""
    steps = (step for code in codes_in(function.__code__) for step in dis.get_instructions(code))
    return any(step.argrepr in ("**", "**=") or step.argval == "pow" for step in steps)


def _same_code(first: types.CodeType, second: types.CodeType) -> bool:
    def parts(code: types.CodeType) -> Any:
        constants = [each for each in code.co_consts if not isinstance(each, types.CodeType)]
        return code.co_qualname, code.co_firstlineno, code.co_names, constants

    has_same_parts = list(map(parts, codes_in(first))) == list(map(parts, codes_in(second)))
    return has_same_parts and first.co_code == second.co_code


class PythonsPowers:
    """Within its ``with`` block, the functions run with ``power`` in place of ``**``.

    A function whose source is lost, or has been edited since it was run, stays as it is.
    """

    def __init__(self, functions: Iterable[types.FunctionType]) -> None:
        self.swaps = []
        for function in filter(has_powers, functions):
            code = function.__code__
            linecache.checkcache(code.co_filename)
            pairs = _rewritten("".join(linecache.getlines(code.co_filename)), code.co_filename)
            if new := next((new for old, new in pairs.items() if _same_code(old, code)), None):
                self.swaps.append((function, code, new))

    def __enter__(self) -> None:
        for function, _, new in self.swaps:
            function.__code__ = new

    def __exit__(self, *_: object) -> None:
        for function, old, _new in self.swaps:
            function.__code__ = old
