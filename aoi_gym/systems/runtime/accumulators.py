"""A user-defined system's accumulators: each lane's totals at checkpoint times, which scores read.

In most steps most ages simply grow, and the area under such a stretch has a closed form. So an age's totals
are brought up to date only when it does something else, or when they are about to be read.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym._jit.intrinsics import BLOCK
from aoi_gym._jit.rows import lowest_bit, not_steady, padded
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, ENTRY, LATE
from aoi_gym.systems.runtime.kernels import COLUMN, value_of

STOOD, STOOD_HIGH, LEAPT, LONG_STEP = ANOMALIES = range(4)
"""What a run has seen of an age: a step in which it neither fell nor grew by the time that passed;
the same, at a value too high for a packet made in that step; one in which it grew by more than the
time; and one in which its course is not told by its first value alone."""
NOW, SPENT, IS_CLOSED = RUNNING = range(3)
"""A lane's time and cost so far, and whether its episode has ended, after which nothing is added."""
AGE = np.dtype(
    [
        ("column", "u8"),
        ("slot", "f8"),  # 1 for an age that holds for a whole slot, 0 for one that rises
        ("deadline", "f8"),  # the time that it spends beyond this is counted
        ("ceiling", "f8"),  # where it stops
    ]
)


class RunTotals(NamedTuple):
    """The accumulators of L lanes, N watched ages, K checkpoints and Q entries of tallies."""

    checkpoints: np.ndarray  # (L, K + 1); the last is infinite
    ages: np.ndarray  # (N,) AGE
    numbers: np.ndarray  # for each column of the state that is a watched age, which one it is
    ceilings: np.ndarray  # for each column, as a whole number
    blocks: np.ndarray  # (B, 2) for each block of columns, a bit for each watched and each real age
    running: np.ndarray  # (L, RUNNING)
    totals: np.ndarray  # (L, N, ENTRY)
    since: np.ndarray  # (L, N) the time up to which those are counted
    entries: np.ndarray  # (L, K, N, ENTRY) at each checkpoint
    costs: np.ndarray  # (L, K) at each checkpoint
    anomalies: np.ndarray  # (N, ANOMALIES) whether each was seen
    longest: np.ndarray  # (1,) the duration of the longest step
    tallied: np.ndarray  # (L, Q) so far
    tallies: np.ndarray  # (L, K, Q) at each checkpoint
    largest: np.ndarray  # (Q,) the size of the largest amount of any step


def new_totals(
    checkpoints: np.ndarray,
    columns: np.ndarray,
    ceilings: np.ndarray,
    watched: np.ndarray,
    deadlines: np.ndarray,
    tallies: int,
) -> RunTotals:
    """Return empty accumulators.

    Args:
        checkpoints: (L, K) their times.
        columns: (W,) the state's ``COLUMN`` records. ``ceilings`` says where each stops.
        watched: (N,) the columns of the ages, which have these ``deadlines``.
        tallies: how many entries the tallies have.
    """
    ages, lanes = np.zeros(watched.size, AGE), len(checkpoints)
    ages["column"], ages["ceiling"] = watched, ceilings[watched]
    ages["slot"] = slots = columns["real"][watched] == 0
    late_from = np.where(slots, np.floor(deadlines) + 1, deadlines)
    ages["deadline"] = np.where(deadlines < ages["ceiling"], late_from, np.inf)
    numbers, flags = np.zeros(columns.size, np.uint64), np.zeros((2, columns.size))
    numbers[watched], flags[0, watched], flags[1, watched] = range(watched.size), 1, ~slots
    return RunTotals(
        np.column_stack([checkpoints, np.full(lanes, np.inf)]),
        ages,
        numbers,
        padded(np.minimum(ceilings, 2.0**62)),
        (padded(flags).reshape(2, -1, BLOCK) @ (1 << np.arange(BLOCK))).T.copy(),
        running=np.zeros((lanes, len(RUNNING))),
        totals=np.zeros((lanes, watched.size, len(ENTRY))),
        since=np.zeros((lanes, watched.size)),
        entries=np.zeros((*checkpoints.shape, watched.size, len(ENTRY))),
        costs=np.zeros(checkpoints.shape),
        anomalies=np.zeros((watched.size, len(ANOMALIES)), bool),
        longest=np.zeros(1),
        tallied=np.zeros((lanes, tallies)),
        tallies=np.zeros((*checkpoints.shape, tallies)),
        largest=np.zeros(tallies),
    )


def no_totals() -> RunTotals:
    """Return the accumulators of no lanes, which stand for none."""
    nothing = np.zeros(0, int)
    return new_totals(np.zeros((0, 0)), np.zeros(1, COLUMN), np.ones(1), nothing, nothing, 0)


@inlined
def _add_ageing(entries: np.ndarray, age: Any, first: float, time: float) -> None:
    """Add the area under an age that grows from ``first`` for some time, and its time past the deadline."""
    rising = min(time, age.ceiling - first)  # and then it is held
    area = rising * (first + (rising - age.slot) / 2) + (time - rising) * (first + rising)
    entries[AGE_AREA] += area
    entries[LATE] += min(max(first + time - age.deadline, 0.0), time)


@inlined
def _count_until(run: Any, lane: int, number: Any, value: float, more: float) -> None:
    """Count an age's steady stretch, which has led to ``value`` now, and ``more`` time beyond it."""
    age, totals, now = run.ages[number], run.totals[lane, number], run.running[lane, NOW]
    stretch = now - run.since[lane, number]
    if value < age.ceiling:
        value -= stretch
    else:  # the time for which an age was held is no part of its peak
        totals[DELAYS] -= stretch
    _add_ageing(totals, age, value, stretch + more)
    run.since[lane, number] = now + more


@inlined
def catch_up(args: Any, run: Any, lane: int, row: np.ndarray) -> None:
    """Bring the totals of all a lane's ages up to now, when its state is ``row``."""
    for number in range(np.uint64(run.ages.size)):
        _count_until(run, lane, number, value_of(args, row, run.ages[number].column), 0.0)


@steady_kernel
def catch_up_all(args: Any, run: Any, rows: np.ndarray) -> None:
    """Bring every lane's ``totals`` up to date."""
    for lane in range(len(rows)):
        if not run.running[lane, IS_CLOSED]:
            catch_up(args, run, lane, rows[lane])


@inlined
def _enter_age(run: Any, lane: int, number: Any, old: float, new: float, duration: float) -> None:
    """Add a step in which an age may have done anything, and note its ``ANOMALIES``."""
    age, totals, grown = run.ages[number], run.totals[lane, number], old + duration
    _count_until(run, lane, number, old, duration)
    is_update = new < min(grown, age.ceiling) * (1 - 1e-9)
    held = max(grown - age.slot * is_update - age.ceiling, 0.0)
    totals[DELIVERIES] += is_update
    totals[DELAYS] += is_update * (new - age.slot) - held
    if new >= old:
        run.anomalies[number, STOOD] |= is_update
        run.anomalies[number, STOOD_HIGH] |= is_update & (new > duration * (1 + 1e-9))
        run.anomalies[number, LEAPT] |= new > grown * (1 + 1e-9)


@inlined
def write_checkpoint(
    args: Any, run: Any, lane: int, number: int, cost: float, duration: float
) -> None:
    """Write the totals at a checkpoint within the step just taken, which has not been entered yet.

    The step's cost and tallies are spread evenly over its time.
    """
    catch_up(args, run, lane, args.before)
    time = run.checkpoints[lane, number] - run.running[lane, NOW]
    for source in range(run.ages.size):
        age, entries = run.ages[source], run.entries[lane, number, source]
        for entry in range(entries.size):
            entries[entry] = run.totals[lane, source, entry]
        _add_ageing(entries, age, value_of(args, args.before, age.column), time)
    run.costs[lane, number] = run.running[lane, SPENT] + cost * time / duration
    for entry in range(run.largest.size):
        part = args.tallies[entry].amount * time / duration
        run.tallies[lane, number, entry] = run.tallied[lane, entry] + part


@inlined
def enter_step(
    args: Any, run: Any, lane: int, row: np.ndarray, cost: float, duration: float
) -> None:
    """Add the step that has just led to ``row`` to a lane's totals."""
    for entry in range(run.largest.size):
        amount = args.tallies[entry].amount
        run.tallied[lane, entry] += amount
        run.largest[entry] = max(run.largest[entry], abs(amount))
    if duration > run.longest[0]:
        run.longest[0] = duration
        for number in range(run.ages.size):
            run.anomalies[number, LONG_STEP] |= duration > run.ages[number].slot
    time = np.int64(min(duration, 2.0**53))
    for block in range(len(run.blocks)):
        first, watched = block * BLOCK, run.blocks[block, 0]
        unsteady = not_steady(first, row, args.before, run.ceilings, time) | run.blocks[block, 1]
        unsteady = unsteady & watched if time == duration else watched
        while unsteady:
            column = np.uint64(first) + lowest_bit(unsteady)
            old, new = value_of(args, args.before, column), value_of(args, row, column)
            _enter_age(run, lane, run.numbers[column], old, new, duration)
            unsteady &= unsteady - 1
    run.running[lane, NOW] += duration
    run.running[lane, SPENT] += cost
