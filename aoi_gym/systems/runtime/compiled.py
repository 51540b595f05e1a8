"""Compile a system's methods into one function, its *entry point*, which kernels call by its address.

So the kernels are compiled once for all systems, and a new system compiles little but its own code.
"""

import sys
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from aoi_gym._jit.compiled_state import (
    StateType,
    UnknownField,
    close_state,
    hold_ages,
    state_opener,
)
from aoi_gym._jit.compiler import Translator, overloaded
from aoi_gym._support.cache import PACKAGE, code_digest
from aoi_gym.errors import InputError, unknown
from aoi_gym.systems.member import MASKS, RUN, Member
from aoi_gym.systems.runtime.compiled_chance import chance_reader
from aoi_gym.systems.runtime.compiling import Parameters, compile_once, place_in, slowness_notice
from aoi_gym.systems.runtime.kernels import START, STEP
from aoi_gym.systems.runtime.reach import place_of

_reported: set[str] = set()
"""The digests of the code that has been said not to compile."""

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
        sizes = {size for field in member.fields.values() for size in field.shape}
        self.member, self.parameters = member, Parameters(member, member.reach.attributes, sizes)
        self.block, kinds = self.parameters.block, self.parameters.form
        self.state_type = StateType(member.record, member.tally_record, member.ceilings)
        self.may_share = member.actions.mask_size == 2  # as a source of a shared channel has
        shape = (
            self.may_share,
            self.state_type.name,
            member.actions.shape,
            member.actions.dtype.str,
            member.agents,
        )
        ours = code_digest(PACKAGE)
        self.identity = member.digest_of([ours, code, shape, kinds, self.parameters.constants])[:20]
        outcome = compile_once(self.identity, member.reach, self._build)
        self.address = outcome if isinstance(outcome, int) else 0
        if isinstance(outcome, Exception):
            self._report(outcome)

    def _build(self, translator: Translator) -> Any:
        member = self.member
        step, start, masks = map(member.method, RUN)
        run = translator.copy(
            _run,
            read_self=self.parameters.reader(translator),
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
        return run, (
            self.block.size,
            member.width,
            1,
            member.outcome_size,
        ) if self.may_share else None

    def _report(self, error: Exception) -> None:
        """Refuse a misspelt field. For anything else, say once that the system will be slow."""
        member, reach = self.member, self.member.reach
        fields = [name for name in (*member.fields, *member.tallies) if name != MASKS]
        if isinstance(error, UnknownField) and (place := reach.place_of_attribute(error.args[0])):
            raise InputError(f"{member.title} ({place}): {unknown('field', error.args[0], fields)}")
        if self.identity not in _reported:
            _reported.add(self.identity)
            whole_step = f"the step at {place_of(member.method('step').__code__, None)}"
            place, remedy = (
                place_in(error, reach) or whole_step,
                "Set compiled = False in the class",
            )
            print(slowness_notice(member.title, error, place, remedy), file=sys.stderr)
