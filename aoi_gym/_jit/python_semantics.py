"""A pass of Numba's compiler that gives a user's code the meaning that it has in Python.

Left alone, Numba cuts a fraction that is written to whole numbers, makes ``2 ** -1`` 0, and reads 0
from a variable that was never set. The pass rewrites those statements before their types are known.
"""

import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numba import extending, types
from numba.core import analysis, compiler, compiler_machinery, ir, ir_utils, untyped_passes

from aoi_gym._jit.compiled_state import check_items, field_assigner, raise_if
from aoi_gym._jit.powers import is_small_exponent

_POWERS = operator.pow, pow


def _is_whole(kind: Any) -> bool:
    return isinstance(getattr(kind, "dtype", kind), types.Integer | types.Boolean)


def _real_base(base: Any, exponent: Any) -> Any:
    """Return, in compiled code, the base of a power: as a float if it and the exponent are integers."""


@extending.overload(_real_base, strict=False)
def _compiled_real_base(base: Any, exponent: Any) -> Any:
    if _is_whole(base) and _is_whole(exponent):
        return lambda base, exponent: base * 1.0
    return lambda base, exponent: base


def _whole_base(base: Any, exponent: Any) -> Any:
    """Return, in compiled code, the base unchanged. Raise if an integer power of it would be wrong."""


@extending.overload(_whole_base, strict=False)
def _compiled_whole_base(base: Any, exponent: Any) -> Any:
    def checked(base: Any, exponent: Any) -> Any:
        if np.any(np.asarray(exponent < 0)) or np.any(
            np.asarray(np.abs(1.0 * base) ** exponent > 9e18)
        ):
            raise ValueError("a power that must be whole is a fraction, or too large")
        return base

    return checked if _is_whole(base) and _is_whole(exponent) else lambda base, exponent: base


def _quick_power(base: Any, exponent: Any) -> Any:
    """Return, in compiled code, ``base ** exponent``: by one multiplication or none, if that gives it."""


@extending.overload(_quick_power, strict=False, jit_options={"forceinline": True})
def _compiled_quick_power(base: Any, exponent: Any) -> Any:
    def of_numbers(base: Any, exponent: Any) -> Any:
        real = np.float64(base)
        return real if exponent == 1 else real * real if exponent == 2 else real**exponent

    is_real = exponent == types.float64 and (
        base == types.float64 or isinstance(base, types.Integer)
    )
    return of_numbers if is_real else lambda base, exponent: base**exponent


@extending.intrinsic
def _require_set(_typing: Any, _is_set: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        raise_if(context, builder, builder.not_(arguments[0]), "a variable was never set")

    return types.void(types.boolean), generate


class _Rewriter:
    """Rewrites one function, which Numba holds as blocks of simple statements."""

    def __init__(self, function: Any, whole_powers: bool) -> None:
        self.function, self.whole_powers = function, whole_powers
        self.first = function.blocks[min(function.blocks)]
        self.flags = {name: self._variable("is_set") for name in self._maybe_unset()}
        """For each variable that may be read before it is set, one that says whether it has been."""

    def _maybe_unset(self) -> list[str]:
        """Return the variables that some path from the function's beginning reads before it sets them."""
        blocks = self.function.blocks
        uses, graph = analysis.compute_use_defs(blocks), analysis.compute_cfg_from_blocks(blocks)
        needed, has_grown = {label: set(uses.usemap[label]) for label in blocks}, True
        while has_grown:
            has_grown = False
            for label, own in needed.items():
                for later, _ in graph.successors(label):
                    if more := needed[later] - uses.defmap[label] - own:
                        own |= more
                        has_grown = True
        return sorted(name for name in needed[min(blocks)] if not name.startswith("$"))

    def _variable(self, name: str) -> Any:
        return self.first.scope.redefine(f"${name}", self.first.loc)

    def _call(self, function: Any, arguments: list[Any], loc: Any) -> Iterator[Any]:
        """Yield the statements of a call. The last one's target is the result."""
        callee = self._variable("callee")
        yield ir.Assign(ir.Global(function.__name__, function, loc), callee, loc)
        yield ir.Assign(ir.Expr.call(callee, arguments, (), loc), self._variable("result"), loc)

    def _definition(self, variable: Any) -> Any:
        return ir_utils.guard(ir_utils.get_definition, self.function, variable)

    def _with_power(self, power: Any, base: Any, exponent: Any) -> Iterator[Any]:
        """Yield the statements that give a power the right base. The last one's target is that base."""
        written = self._definition(exponent)
        if isinstance(written, ir.Const) and is_small_exponent(written.value):
            return
        is_unary = isinstance(written, ir.Expr) and written.op == "unary"
        is_negated = is_unary and written.fn is operator.neg
        is_negated |= isinstance(written, ir.Const) and written.value < 0
        convert = _whole_base if self.whole_powers and not is_negated else _real_base
        yield from self._call(convert, [base, exponent], power.loc)

    def _powers(self, value: Any) -> Iterator[Any]:
        """Yield what must come before an expression, if it is ``a ** b``, ``a **= b`` or ``pow(a, b)``."""
        kind = getattr(value, "op", None)
        if kind in ("binop", "inplace_binop") and value.fn in (operator.pow, operator.ipow):
            for statement in self._with_power(value, value.lhs, value.rhs):
                yield statement
                value.lhs = statement.target
        elif kind == "call" and len(value.args) == 2:
            called = self._definition(value.func)
            if isinstance(called, ir.Global) and any(called.value is each for each in _POWERS):
                for statement in self._with_power(value, *value.args):
                    yield statement
                    value.args = [statement.target, value.args[1]]

    def _assignment(self, statement: Any) -> Iterator[Any]:
        """Yield the statements that replace ``state.NAME = value``. A list or tuple becomes an array."""
        value, loc, written = statement.value, statement.loc, self._definition(statement.value)
        is_built = getattr(written, "op", None) in ("build_list", "build_tuple")
        if is_built or (isinstance(written, ir.Const) and isinstance(written.value, tuple)):
            for each in self._call(np.array, [value], loc):
                yield each
                value = each.target
        yield from self._call(field_assigner(statement.attr), [statement.target, value], loc)

    def _rewritten(self, statement: Any) -> Iterator[Any]:
        loc = statement.loc
        is_assignment = isinstance(statement, ir.Assign)
        read = statement.list_vars()
        if is_assignment:
            read.remove(statement.target)
        for name in sorted({variable.name for variable in read} & self.flags.keys()):
            yield from self._call(_require_set, [self.flags[name]], loc)
        if isinstance(statement, ir.SetAttr):
            yield from self._assignment(statement)
            return
        if isinstance(statement, ir.SetItem):
            yield from self._call(check_items, [statement.target, statement.value], loc)
        if is_assignment:
            yield from self._powers(value := statement.value)
            is_power = getattr(value, "op", None) == "binop" and value.fn is operator.pow
            if is_power and not isinstance(self._definition(value.rhs), ir.Const):
                for each in self._call(_quick_power, [value.lhs, value.rhs], loc):
                    yield each
                    statement.value = each.target
        yield statement
        if is_assignment and statement.target.name in self.flags:
            yield ir.Assign(ir.Const(True, loc), self.flags[statement.target.name], loc)

    def run(self) -> None:
        self.function._definitions = ir_utils.build_definitions(self.function.blocks)
        for block in self.function.blocks.values():
            block.body = [new for statement in block.body for new in self._rewritten(statement)]
        loc = self.first.loc
        unset = [ir.Assign(ir.Const(False, loc), flag, loc) for flag in self.flags.values()]
        self.first.body[:0] = unset
        self.function._definitions = ir_utils.build_definitions(self.function.blocks)


class PassFailed(Exception):
    """Our own compiler pass failed, as it may after a change in Numba's private parts."""


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _PythonsMeaning(compiler_machinery.FunctionPass):
    _name = "aoi_gym_pythons_meaning"

    def __init__(self) -> None:
        compiler_machinery.FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        try:
            _Rewriter(state.func_ir, state.pipeline.whole_powers).run()
            state.typingctx.refresh()  # so that it knows the assigners that were just made
        except Exception as error:  # the rewriting must cope with any code, so the fault is ours
            raise PassFailed(f"{type(error).__name__}: {error}") from error
        return True


class RealPowers(compiler.CompilerBase):
    """The usual compiler pipeline for a user's code, in which a power of integers is a float.

    In Python its type depends on the exponent's sign, which is not known when compiling.
    """

    whole_powers: ClassVar[bool] = False

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PythonsMeaning, untyped_passes.InlineClosureLikes)
        passes.finalize()
        return [passes]


class WholePowers(RealPowers):
    """The pipeline for code that needs integer powers, as ``table[2**k]`` does. Any other power raises."""

    whole_powers = True
