"""Compile a system's methods into one function, its *entry point*, which kernels call by its address.

So the kernels are compiled once for all systems, and a new system compiles little but its own code.
"""

import inspect
import re
import sys
import threading
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from aoi_gym._jit import structs
from aoi_gym._jit.compiled_state import (
    StateType,
    UnknownField,
    close_state,
    hold_ages,
    state_opener,
)
from aoi_gym._jit.compiler import Translator, address_of_copy, overloaded
from aoi_gym._jit.powers import has_powers
from aoi_gym._jit.python_semantics import PassFailed, RealPowers, WholePowers
from aoi_gym._support.cache import PACKAGE, code_digest
from aoi_gym._support.text import say_once
from aoi_gym.errors import InputError, unknown
from aoi_gym.scenario import Law
from aoi_gym.systems import chance as draws
from aoi_gym.systems.member import MASKS, RUN, Member, place_of
from aoi_gym.systems.runtime.compiled_chance import chance_reader
from aoi_gym.systems.runtime.kernels import FINE, RAISED, START, STEP

_SIGNATURE = numba.intp(numba.intp, *[numba.types.voidptr] * 5)
_CHECKED = {"boundscheck": True, "error_model": "python"}
_entry_points: dict[str, int] = {}
"""The address of each entry point that has been tried, by its digest; 0 if it did not compile."""
_lock = threading.Lock()

# Placeholders, which each system's own functions and constants replace when it is compiled.
read_self: Any = None
read_chance: Any = None
read_action: Any = None
step: Any = None
start: Any = None
write_masks: Any = None
is_over: Any = None
open_state: Any = None
AGENTS = 0
OVER = 0
"""Where in its outcome a mission says whether it is over; 0 for any other system."""


def _run(mode: int, block: Any, row: Any, action: Any, stream: Any, out: Any) -> None:
    system, state, chance = read_self(block), open_state(row, out), read_chance(stream)
    if mode == STEP:
        outcome = numba.carray(out, 2 + AGENTS, np.float64)
        cost, outcome[1] = step(system, state, read_action(action), chance)
        outcome[0] = _team_cost(cost, outcome[2:])
    elif mode == START:
        start(system, state, chance)
    hold_ages(state)
    if OVER and mode == STEP:
        numba.carray(out, OVER + 1, np.float64)[OVER] = 1.0 if is_over(system, state) else 0.0
    write_masks(system, state)
    close_state(state)


def _entry_point(mode: int, block: Any, row: Any, action: Any, stream: Any, out: Any) -> int:
    try:
        _run(mode, block, row, action, stream, out)
    except Exception:  # the step is then run again as plain Python, which can say where and why
        return RAISED
    return FINE


def _no_start(_system: Any, _state: Any, _chance: Any) -> None:
    pass


def _never_over(_system: Any, _state: Any) -> bool:
    return False


def _no_masks(_system: Any, _state: Any) -> None:
    pass


def _masks_writer(action_masks: Any) -> Any:
    def write(system: Any, state: Any) -> None:
        masks, allowed = np.asarray(action_masks(system, state)).ravel(), state._allowed.ravel()
        if masks.size != allowed.size:
            raise ValueError("the masks have the wrong size")
        for k in range(masks.size):
            allowed[k] = masks[k] != 0

    return write


def _action_reader(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    if shape:
        return lambda pointer: numba.carray(pointer, shape, dtype)
    return lambda pointer: numba.carray(pointer, 1, dtype)[0]


@overloaded
def _team_cost(cost: Any, own: np.ndarray) -> Any:
    """Return, in compiled code, the cost. If it is an array, copy it to ``own`` and return its mean."""


@overload(_team_cost, strict=False)
def _compiled_team_cost(cost: Any, own: Any) -> Any:
    def of_array(cost: Any, own: Any) -> Any:
        if cost.ndim != 1 or (own.size and cost.size != own.size):
            raise ValueError("there must be a cost for each agent")
        for agent in range(own.size):
            own[agent] = cost[agent]
        return cost.mean()

    return of_array if isinstance(cost, numba.types.Array) else lambda cost, own: cost


class CompiledMember:
    """A member's entry point and its block of parameters. ``address`` is 0 if it did not compile."""

    def __init__(self, member: Member, code: str) -> None:
        """Compile the member, unless its code has been already. ``code`` is a digest of its class."""
        self.member = member
        self.tables: list[np.ndarray] = []
        self.values: dict[str, np.ndarray] = {}
        self.constants: dict[str, Any] = {}
        self.methods: dict[str, Any] = {}
        for name, value in member.reach[1].items():
            self._sort(name, value)
        self.block = structs.block_of(self.values)
        self.kinds = {name: structs.type_of(value) for name, value in self.values.items()}
        self.state_type = StateType(member.record, member.tally_record, member.ceilings)
        shape = self.state_type.name, member.actions.shape, member.actions.dtype.str, member.agents
        ours = code_digest(PACKAGE)
        identity = member.digest_of([ours, code, shape, str(self.kinds), self.constants])[:20]
        self.identity = identity
        with _lock:
            if identity not in _entry_points:
                _entry_points[identity] = self._compile_or_report()
        self.address = _entry_points[identity]

    def _sort(self, name: str, value: Any) -> None:
        """File an attribute of ``self`` as a method, a value in the block, or a constant."""
        is_list = isinstance(value, list | tuple) and len(value) > 0
        if self.member.method(name):
            self.methods[name] = value
        elif isinstance(value, Law):
            self.values[name] = draws.pack_laws([value], self.tables).reshape(())
        elif is_list and all(isinstance(item, Law) for item in value):
            self.values[name] = draws.pack_laws(value, self.tables)
        elif is_list and {int, float} >= set(map(type, value)):
            self.values[name] = np.array(value, float)
        elif isinstance(value, int | float | complex | np.ndarray):
            # Any other kind, such as a whole number beyond 64 bits, leaves it to plain Python.
            if (array := np.asarray(value)).dtype.kind in "bifc":
                self.values[name] = array
        else:
            self.constants[name] = value

    def _compile_or_report(self) -> int:
        uses_powers = any(map(has_powers, self.member.reach[0]))
        for pipeline in [RealPowers, WholePowers] if uses_powers else [RealPowers]:
            try:
                return self._compile(pipeline)
            except Exception as error:  # Numba has many kinds, and plain Python may well cope
                failure = error
        self._report(failure)
        return 0

    def _compile(self, pipeline: type[RealPowers]) -> int:
        label = f"_{self.identity}_{pipeline.__name__}"
        options = _CHECKED | {"pipeline_class": pipeline}
        member, translator = self.member, Translator(label, **options)
        constants = {name: translator.translate(v, []) for name, v in self.constants.items()}
        methods = {name: translator.copy(method) for name, method in self.methods.items()}
        step, start, masks = map(member.method, RUN)
        run = translator.copy(
            _run,
            read_self=structs.define(f"Self{label}", self.kinds, constants, methods, options),
            read_chance=chance_reader(),
            read_action=_action_reader(member.actions.shape, member.actions.dtype),
            step=step,
            start=start or _no_start,
            write_masks=_masks_writer(masks) if masks else _no_masks,
            open_state=state_opener(self.state_type, 2 + member.agents),
            is_over=member.method("is_over") if member.is_mission else _never_over,
            AGENTS=member.agents,
            OVER=member.is_mission * (member.outcome_size - 1),
        )
        entry_point = translator.copy(_entry_point, _run=None)
        without_wrappers = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
        entry_point.__globals__["_run"] = without_wrappers(run)
        return address_of_copy(entry_point, _SIGNATURE)

    def _report(self, error: Exception) -> None:
        """Refuse a misspelt field. For anything else, say once that the system will be slow."""
        member, message = self.member, re.sub(r"\x1b\[\d*m", "", str(error))
        fields = [name for name in (*member.fields, *member.tallies) if name != MASKS]
        if isinstance(error, UnknownField) and (place := member.place_of_attribute(error.args[0])):
            raise InputError(f"{member.title} ({place}): {unknown('field', error.args[0], fields)}")
        if isinstance(error, PassFailed):
            say_once(
                f"{member.title} runs as plain Python, many times slower, since aoi-gym's own compiler "
                f"pass failed under Numba {numba.__version__} ({message}). Your code is not at fault, "
                "and its results are the same. Please report this."
            )
            return
        files = {Path(inspect.getfile(function)).name for function in member.reach[0]}
        places = re.findall(r'([^\s"(/\\]+)(?:", line | \()(\d+)', message)
        places = [f"{file}, line {line}" for file, line in places if file in files]
        whole_step = place_of(member.method("step").__code__, None)
        place = places[0] if places else f"the step at {whole_step}"
        print(
            f"{member.title} runs as plain Python, many times slower, since Numba cannot "
            f"compile {place}. Set compiled = False in the class to hide this notice.",
            file=sys.stderr,
        )
