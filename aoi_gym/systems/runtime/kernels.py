"""The compiled loops that run any system: one step from one state, or from each of many.

A state is a *row* of 8-byte numbers, some whole and some real. The rows of a shared channel hold
its sources' states one after the other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym._jit.intrinsics import BLOCK, call_member, choose
from aoi_gym._jit.rows import copy_block, leaves_ranges
from aoi_gym.engine.randomness import bits

STEP, START, MASK = range(3)
"""What a member is asked to do. It also renews its masks each time; MASK does only that."""
FINE, RAISED, OUT_OF_RANGE, BAD_COST, BAD_DURATION, NOT_WHOLE, NOT_ONE, STALLED, CROWDED = range(9)
BAD_TALLY = 9
"""How a step went."""

RULES = np.dtype(
    [
        ("joined", "i8"),  # whether the action names the members that are to send
        ("channels", "i8"),  # and if so, how many of them may
        ("whole_actions", "i8"),
        ("whole_durations", "i8"),
        ("first_tally", "i8"),  # where in an outcome the tallies begin
        ("ending", "i8"),  # and where a mission says whether it is over; 0 in any other system
        ("is_over", "i8"),  # whether the last step ended a mission
        ("overruled", "i8"),  # whether a mask made the last step take another action
        ("fault", "i8"),  # how the last step went, and if badly, where and with which value
        ("member", "i8"),
        ("column", "i8"),
        ("value", "f8"),
    ]
)
MEMBER = np.dtype(
    [(name, "i8") for name in ("entry_point", "block", "column", "width", "tally", "tallies")]
)
"""A member's code and parameters, its first column and their number, and its first tally and theirs."""
TALLY = np.dtype([("amount", "f8"), ("entry", "i8")])
"""The last step's ``amount`` of each entry. The members' own entries, in turn, belong to ``entry``."""
COLUMN = np.dtype([("low", "f8"), ("high", "f8"), ("real", "i8"), ("start", "i8")])
COMPONENT = np.dtype([("low", "f8"), ("high", "f8"), ("mask", "i8")])
"""A component of an action. ``mask`` is the column at which its mask begins, or −1."""


class KernelArguments(NamedTuple):
    """All that a step needs to know of a system, and its scratch space."""

    rules: np.ndarray  # (1,) RULES
    members: np.ndarray  # (M,) MEMBER
    columns: np.ndarray  # (W,) COLUMN
    components: np.ndarray  # COMPONENT for each number that the members are given
    stream: np.ndarray  # (1,) RANDOM_STREAM
    chosen: np.ndarray  # the action, as the members are given it
    before: np.ndarray  # the row as it was before the step, padded to whole blocks
    ranges: np.ndarray  # the columns' ranges, as ``leaves_ranges`` takes them
    outcome: np.ndarray  # a member's cost and duration, any agents' own costs, and its tallies
    tallies: np.ndarray  # (Q,) TALLY


@inlined
def value_of(args: Any, row: np.ndarray, column: int) -> float:
    """Return the number in a row's column, as a float."""
    word = row[column]
    return choose(args.columns[column].real != 0, np.int64(word).view(np.float64), float(word))


@inlined
def _choose_senders(args: Any, row: np.ndarray, action: np.ndarray) -> int:
    """Set ``chosen`` on a shared channel, and return how many channels are left.

    Sources that may not rest come first, and then those that are named.
    """
    chosen, rules, components = args.chosen, args.rules[0], args.components
    free = rules.channels
    for source in range(chosen.size):
        mask = components[source].mask
        chosen[source] = (mask >= 0) & (row[mask + 1] > row[mask])
        free -= chosen[source]
    unnamed = rules.channels - free  # of those that must send
    for k in range(action.size):
        source = int(action[k])
        if source < chosen.size:
            mask = components[source].mask
            lean = (mask >= 0) * (row[mask + 1] - row[mask])  # 1 if it must send, −1 if it may not
            begins = (chosen[source] == 0) & (lean == 0) & (free > 0)
            chosen[source] += begins
            free, unnamed = free - begins, unnamed - (lean > 0)
            rules.overruled |= chosen[source] == 0
    rules.overruled |= unnamed > 0
    return free


@inlined
def _choose(args: Any, row: np.ndarray, action: np.ndarray) -> None:
    """Set ``chosen``. A value that the mask forbids gives way to the first that it allows."""
    chosen, rules = args.chosen, args.rules[0]
    for k in range(chosen.size):
        component = args.components[k]
        if rules.whole_actions:
            chosen[k] = int(action[k])
        else:
            clipped = min(max(action[k], component.low), component.high)
            chosen[k] = np.float64(clipped).view(np.int64)
        first = component.mask - int(component.low)
        if component.mask >= 0 and not row[first + chosen[k]]:
            for option in range(int(component.high), int(component.low) - 1, -1):
                if row[first + option]:
                    chosen[k], rules.overruled = option, True


@inlined
def _check_outcome(args: Any) -> int:
    rules, cost, duration = args.rules[0], args.outcome[0], args.outcome[1]
    fault = FINE
    if not (duration == 1 or 0 <= duration < np.inf):
        fault = BAD_DURATION
    elif duration != 1 and rules.joined:
        fault = NOT_ONE
    elif duration != np.floor(duration) and rules.whole_durations:
        fault = NOT_WHOLE
    elif not math.isfinite(cost):
        fault = BAD_COST
    if fault:
        rules.value = cost if fault == BAD_COST else duration
    return fault


@inlined
def _take_tallies(args: Any, member: Any) -> int:
    rules, fault = args.rules[0], FINE
    for own in range(member.tallies):
        amount = args.outcome[rules.first_tally + own]
        args.tallies[args.tallies[member.tally + own].entry].amount = amount
        if not math.isfinite(amount):
            fault, rules.column, rules.value = BAD_TALLY, own, amount
    return fault


@inlined
def _find_out_of_range(args: Any, row: np.ndarray) -> None:
    """Record in ``rules`` the first column that is out of its range, with its member and its value."""
    rules = args.rules[0]
    for column in range(row.size - 1, -1, -1):
        value, allowed = value_of(args, row, column), args.columns[column]
        if not allowed.low <= value <= allowed.high:
            rules.column, rules.value = column, value
    for number in range(args.members.size):
        if args.members[number].column <= rules.column:
            rules.member = number


@inlined
def _run_members(args: Any, mode: int, row: np.ndarray) -> tuple[int, float]:
    """Run each member's code in turn, until one has a fault. Return the fault and their total cost."""
    stream, total = args.stream[0], 0.0
    stream.depth, stream.probability = 0, 1.0
    for number in range(args.members.size):
        member, stream.position = args.members[number], number << 40  # each has its own draws
        places = (
            member.block,
            np.int64(row.ctypes.data) + 8 * member.column,
            np.int64(args.chosen.ctypes.data) + 8 * number,
            np.int64(args.stream.ctypes.data),
            np.int64(args.outcome.ctypes.data),
        )
        fault = call_member(member.entry_point, mode, places)
        if mode == STEP and not fault:
            fault, total = _check_outcome(args), total + args.outcome[0]
        if member.tallies and mode != MASK and not fault:
            fault = _take_tallies(args, member)
        if fault:
            args.rules[0].member = number
            return fault, 0.0
    return FINE, total


@inlined
def advance(args: Any, mode: int, row: np.ndarray, action: np.ndarray) -> tuple[float, float]:
    """Run every member on a row, with the random stream as it is set. Return the cost and duration.

    On a fault, ``rules`` says which and where, and the row is left as it was.
    """
    rules = args.rules[0]
    for first in range(0, row.size, BLOCK):
        copy_block(first, row, args.before)
    for column in range(row.size if mode == START else 0):
        row[column] = args.columns[column].start
    rules.overruled = rules.is_over = False
    if mode == STEP and not rules.joined:
        _choose(args, row, action)
    elif mode == STEP and _choose_senders(args, row, action) < 0:
        rules.fault, rules.member = CROWDED, 0
        return 0.0, 0.0
    (fault, total), is_outside = _run_members(args, mode, row), False
    for first in range(0, row.size, BLOCK):
        is_outside |= leaves_ranges(first, row, args.ranges)
    if is_outside and not fault:
        fault = OUT_OF_RANGE
        _find_out_of_range(args, row)
    rules.fault = fault
    if fault:
        for column in range(row.size):
            row[column] = args.before[column]
        return 0.0, 0.0
    rules.is_over = (mode == STEP) & (rules.ending > 0) & (args.outcome[rules.ending] != 0)
    if rules.joined:
        total /= args.members.size
    return total, args.outcome[1] if mode == STEP else 0.0


@steady_kernel
def advance_each(
    args: Any,
    mode: int,
    rows: np.ndarray,
    actions: np.ndarray,
    key: int,
    streams: np.ndarray,
    biases: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run ``advance`` on each row, with its numbered stream of ``key``. Write the ``Steps`` to ``out``."""
    stream = args.stream[0]
    for k in range(len(rows)):
        stream.key, stream.bias, stream.odds = bits(key, streams[k]), biases[k], 0.0
        out[0, k], out[1, k] = advance(args, mode, rows[k], actions[k])
        out[2, k], out[3, k] = args.rules[0].fault, stream.odds
        out[4, k] = args.rules[0].is_over
        for entry in range(args.tallies.size if mode != MASK and not out[2, k] else 0):
            out[5 + entry, k] = args.tallies[entry].amount
    stream.bias = 0.0
