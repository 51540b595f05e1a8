"""Compile a policy into an entry point, which reads ``seen`` and writes its answer."""

import inspect
import math
import re
from collections.abc import Sized
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from aoi_gym._jit.compiled_seen import SeenType, seen_opener
from aoi_gym._jit.compiled_state import ReadOnlyField, UnknownField
from aoi_gym._jit.compiler import Translator, overloaded
from aoi_gym._support.cache import PACKAGE, code_digest
from aoi_gym._support.identity import digest
from aoi_gym.errors import InputError
from aoi_gym.systems.policies.declaring import declaration_of
from aoi_gym.systems.policies.seen import READ_ONLY, Fields, only, places_of, shown_of, unseen
from aoi_gym.systems.runtime.compiled_chance import chance_reader
from aoi_gym.systems.runtime.compiling import Parameters, compile_once, place_in, slowness_notice
from aoi_gym.systems.runtime.reach import Owner, place_of

_NUMBER = "_tuned_"
"""A tuned number is an attribute of ``self`` with this prefix, so all values share one compilation."""

# Placeholders, which each policy's own functions and constants replace when it is compiled.
read_self: Any = None
read_chance: Any = None
open_seen: Any = None
call: Any = None
SHAPE = (1,)


def _run(_part: int, block: Any, row: Any, answer: Any, stream: Any, _unused: Any) -> None:
    given = call(read_self(block), open_seen(row), read_chance(stream))
    _write(given, numba.carray(answer, SHAPE, np.float64))


@overloaded
def _write(given: Any, answer: np.ndarray) -> None:
    """Copy a policy's result to ``answer``, in compiled code. Raise unless it has that shape or is flat."""


@overload(_write, strict=False)
def _compiled_write(given: Any, answer: Any) -> Any:
    def of_number(given: Any, answer: Any) -> None:
        if answer.size != 1:
            raise ValueError("one number is too few")
        answer.flat[0] = given

    def of_several(given: Any, answer: Any) -> None:
        numbers = np.asarray(given)
        if numbers.size != answer.size or (numbers.ndim > 1 and numbers.shape != answer.shape):
            raise ValueError("the answer has another shape")
        for place, number in enumerate(numbers.flat):
            answer.flat[place] = number

    kind = given.type if isinstance(given, numba.types.Optional) else given
    return of_number if isinstance(kind, numba.types.Number | numba.types.Boolean) else of_several


class PolicyCode:
    """A decorated function, with the object that it gets as ``self`` and the fields that it may see.

    Attributes:
        shape: that of its answer.
        named: those of the ``fields`` that its code mentions, which are all that compiled code is shown.
        is_debugged: whether its author asks for plain Python.
    """

    def __init__(self, function: Any, owner: Owner, fields: Fields, shape: tuple[int, ...]) -> None:
        self.function, self.owner, self.fields, self.shape = function, owner, fields, shape
        self.title, self.reach = f"the policy {function.__name__}", owner.reach_of([function])
        self.reach.check_randomness(self.title)
        self.names = self.reach.names
        self.named = only(fields, self.names)
        self.is_one_of_many = bool(
            declaration_of(function)["gives_priority"] or getattr(owner, "agents", 0)
        )
        self.place = place_of(function.__code__, None)
        declaration = declaration_of(function)
        self.draws = (
            "chance" in inspect.signature(function).parameters.keys() - declaration["candidates"]
        )
        self.is_debugged = not (
            declaration.get("compiled", True) and getattr(owner.system, "compiled", True)
        )
        codes = [(each, each.__code__) for each in self.reach.functions]
        self.digest = owner.digest_of([code_digest(PACKAGE), codes])

    def compile(self, numbers: dict[str, Any]) -> tuple[int | Exception, Parameters]:
        """Return the entry point's address, or why it does not compile; and its parameters."""
        tuned = {_NUMBER + name: value for name, value in numbers.items()}
        sizes = {size for field in self.named.values() for size in field.columns.shape}
        parameters = Parameters(self.owner, self.reach.attributes | tuned, sizes, self.names)
        system, seen_type = self.owner.system, SeenType(places_of(self.named))
        length = len(system) if isinstance(system, Sized) else None
        # A policy may be called with any names, and Numba takes no ``**``, so the call is written out.
        keywords = [f"{name}=system.{_NUMBER}{name}" for name in numbers] + [
            "chance=chance"
        ] * self.draws
        source = f"lambda system, seen, chance: function(system, seen, {', '.join(keywords)})"

        def build(translator: Translator) -> Any:
            run = translator.copy(
                _run,
                read_self=parameters.reader(translator, length),
                read_chance=chance_reader(),
                open_seen=seen_opener(seen_type),
                call=eval(source, {"__name__": __name__, "function": self.function}),
                SHAPE=self.shape or (1,),
            )
            strides = parameters.block.size, shown_of(self.named).size, math.prod(self.shape), 0
            return run, strides if self.is_one_of_many else None

        form = self.is_one_of_many, seen_type.name, self.shape, length, source, parameters.form
        identity = digest([self.digest, form, parameters.constants, parameters.methods])[:20]
        return compile_once(identity, self.reach, build), parameters

    def notice_for(self, error: Exception) -> str:
        """Say that the policy will be slow. Raise instead if a compiler's error shows a slip in it."""
        name, place = error.args[0] if error.args else None, place_in(error, self.reach)
        if isinstance(error, UnknownField) and (used := self.reach.place_of_attribute(name)):
            raise InputError(f"{self.title} ({used}): {unseen(error.args[0], self.fields)}")
        if isinstance(error, ReadOnlyField):
            used = self.reach.place_of_attribute(name, is_set=True)
            raise InputError(f"{self.title} ({used}): {READ_ONLY}")
        if place and re.search(
            r"setitem\(readonly |modify readonly|output that is read-only", str(error)
        ):
            raise InputError(f"{self.title} ({place}): {READ_ONLY}")
        remedy = "Pass compiled=False to its decorator"
        return slowness_notice("T" + self.title[1:], error, place or self.place, remedy)
