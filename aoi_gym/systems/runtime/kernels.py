"""The compiled loops that run any system: one step from one state, or from each of many.

A state is a *row* of 8-byte numbers, some whole and some real. The rows of a shared channel hold
its sources' states one after the other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym._jit.intrinsics import BLOCK, call_member, choose
from aoi_gym._jit.rows import ArrayBlock, Block, on_blocks, padded
from aoi_gym.engine.randomness import bits
from aoi_gym.systems.runtime.forcing import flip_counters

STEP, START, MASK = range(3)
"""What a member is asked to do. It also renews its masks each time; MASK does only that."""
MODES = 4
"""An entry point is given its mode, plus this times the number of further members that it is to run."""
OWN_DRAWS = 40
"""A member's draws begin at its number shifted by so many bits, so a stream's position names it."""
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
    [
        ("entry_point", "i8"),  # its code
        ("block", "i8"),  # and the address of its parameters
        ("run", "i8"),  # how many members from it on have that code, with their blocks in a row
        ("column", "i8"),  # its first
        ("outcome", "u8"),  # where its outcome begins
        ("tally", "i8"),  # its first
        ("tallies", "i8"),  # and their number
    ]
)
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
    ranges: np.ndarray  # see ``ranges_of``
    outcome: np.ndarray  # each member's cost and duration, any agents' own costs, and its tallies
    tallies: np.ndarray  # (Q,) TALLY
    spare: np.ndarray  # where flips are counted if nobody will read the counts


def join_runs(table: np.ndarray, addresses: list[int], blocks: list[Any]) -> np.ndarray:
    """Fill in a table's ``entry_point``, ``block`` and ``run``, so one call runs neighbours with one code.

    Plain code has None for its block, and runs alone. Returns the memory of the blocks, which must be kept.
    """
    sizes = np.array([0 if block is None else block.size for block in blocks], int)
    joined = np.concatenate([np.zeros(0, np.int64), *(b for b in blocks if b is not None)])
    table["entry_point"], table["block"] = (
        addresses,
        joined.ctypes.data + 8 * (sizes.cumsum() - sizes),
    )
    runs = [1] * len(blocks)
    for number in range(len(blocks) - 2, -1, -1):
        if blocks[number] is not None and addresses[number] == addresses[number + 1]:
            runs[number] += runs[number + 1]
    table["run"] = runs
    return joined


def ranges_of(ends: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """Return ``KernelArguments.ranges``, given the (2, W) rows of the least and the greatest values.

    Floats are compared as integers, which have the same order once the negative ones' bits are inverted.
    """
    inverted = is_real * np.iinfo(np.int64).max
    return padded([*(ends ^ (ends >> 63 & inverted)), inverted])


@on_blocks
def _leaves_ranges(row: ArrayBlock, ranges: ArrayBlock) -> list[Block]:
    words = row.or_zeros()
    keys = words ^ (words >> 63 & ranges[2])
    return [(keys < ranges[0]) | (keys > ranges[1])]


@on_blocks
def copy_block(row: ArrayBlock, target: ArrayBlock) -> list[Block]:
    """Copy a block of a row, and return which words are no whole numbers that a float32 holds for sure."""
    target[0] = words = row.or_zeros()
    return [(words < 0) | (words >= 2**24)]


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
def _check_outcome(rules: Any, cost: float, duration: float) -> int:
    fault = FINE
    if not 0 <= duration < np.inf:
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
        amount = args.outcome[member.outcome + rules.first_tally + own]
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
    """Run the members' code, a run of them at a time. Return the first fault, and their total cost."""
    stream, rules, total, first = args.stream[0], args.rules[0], 0.0, 0
    stream.depth, stream.probability, stream.flips = 0, 1.0, 0
    if not (stream.scripted | stream.strata or stream.bias):
        stream.flips = flip_counters(stream.forcing, np.int64(args.spare.ctypes.data))
    while first < args.members.size:
        member, stream.position = args.members[np.uint64(first)], first << OWN_DRAWS
        places = (
            member.block,
            np.int64(row.ctypes.data) + 8 * member.column,
            np.int64(args.chosen.ctypes.data) + 8 * first,
            np.int64(args.stream.ctypes.data),
            np.int64(args.outcome.ctypes.data) + 8 * np.int64(member.outcome),
        )
        if call_member(member.entry_point, mode + MODES * (member.run - 1), places):
            rules.member = stream.position >> OWN_DRAWS
            return RAISED, 0.0
        first += member.run
    for number in range(np.uint64(args.members.size if mode != MASK else 0)):
        member, fault = args.members[number], FINE
        if mode == STEP:
            cost, duration = (
                args.outcome[member.outcome],
                args.outcome[member.outcome + np.uint64(1)],
            )
            total += cost
            if not (duration == 1 and math.isfinite(cost)):
                fault = _check_outcome(rules, cost, duration)
        if member.tallies and not fault:
            fault = _take_tallies(args, member)
        if fault:
            rules.member = number
            return fault, 0.0
    return FINE, total


@inlined
def advance(args: Any, mode: int, row: np.ndarray, action: np.ndarray) -> tuple[float, float]:
    """Run every member on a row, with the random stream as it is set. Return the cost and duration.

    On a fault, ``rules`` says which and where, and the row is left as it was.
    """
    rules = args.rules[0]
    for first in range(0, row.size, BLOCK):
        copy_block(((row, first), (args.before, first)))
    for column in range(row.size if mode == START else 0):
        row[column] = args.columns[column].start
    rules.overruled = rules.is_over = False
    if mode == STEP and not rules.joined:
        _choose(args, row, action)
    elif mode == STEP and _choose_senders(args, row, action) < 0:
        rules.fault, rules.member = CROWDED, 0
        return 0.0, 0.0
    (fault, total), is_outside = _run_members(args, mode, row), 0
    for first in range(0, row.size, BLOCK):
        is_outside |= _leaves_ranges(((row, first), (args.ranges, first)))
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
