"""A user-defined system's accumulators: each lane's totals at checkpoint times, which scores read."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym.engine.record import FIRST_QUANTITY
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, DURATION, ENTRY, LATE, REWARD

STOOD, STOOD_HIGH, LEAPT, LONG_STEP = ANOMALIES = range(4)
"""What a run has seen of an age: a step in which it neither fell nor grew by the time that passed;
the same, at a value too high for a packet made in that step; one in which it grew by more than the
time; and one in which its course is not told by its first value alone."""


class RunTotals(NamedTuple):
    """The accumulators of L lanes, N watched ages, K checkpoints and Q entries of tallies."""

    checkpoints: np.ndarray  # (L, K + 1); the last is infinite
    slots: np.ndarray  # (N,) 1 for an age that holds for a whole slot, 0 for one that rises
    deadlines: np.ndarray  # (N,) the time that an age spends beyond its deadline is counted
    ceilings: np.ndarray  # (N,) where each age stops
    running: np.ndarray  # (L, 2) the time and the cost so far
    totals: np.ndarray  # (L, N, ENTRY) so far
    entries: np.ndarray  # (L, K, N, ENTRY) at each checkpoint
    costs: np.ndarray  # (L, K) at each checkpoint
    anomalies: np.ndarray  # (N, ANOMALIES) whether each was seen
    tallied: np.ndarray  # (L, Q) so far
    tallies: np.ndarray  # (L, K, Q) at each checkpoint
    largest: np.ndarray  # (Q,) the size of the largest amount of any step


def new_totals(
    checkpoints: np.ndarray,
    slots: np.ndarray,
    deadlines: np.ndarray,
    ceilings: np.ndarray,
    tallies: int,
) -> RunTotals:
    """Return empty accumulators for (L, K) checkpoints, N ages, and ``tallies`` entries of tallies."""
    entries = slots.size, len(ENTRY)
    return RunTotals(
        np.pad(checkpoints, [(0, 0), (0, 1)], constant_values=np.inf),
        slots.astype(float),
        np.where(deadlines < ceilings, np.where(slots, np.floor(deadlines) + 1, deadlines), np.inf),
        ceilings,
        running=np.zeros((len(checkpoints), 2)),
        totals=np.zeros((len(checkpoints), *entries)),
        entries=np.zeros((*checkpoints.shape, *entries)),
        costs=np.zeros(checkpoints.shape),
        anomalies=np.zeros((slots.size, len(ANOMALIES)), bool),
        tallied=np.zeros((len(checkpoints), tallies)),
        tallies=np.zeros((*checkpoints.shape, tallies)),
        largest=np.zeros(tallies),
    )


@inlined
def _add_ageing(run: Any, entries: np.ndarray, ages: np.ndarray, time: float) -> None:
    """Add the area under each age, and its time past the deadline, over the step's first ``time``."""
    for source in range(ages.size):
        rising = min(time, run.ceilings[source] - ages[source])  # and then it is held
        entries[source, AGE_AREA] += rising * (ages[source] + (rising - run.slots[source]) / 2)
        entries[source, AGE_AREA] += (time - rising) * (ages[source] + rising)
        entries[source, LATE] += min(max(ages[source] + time - run.deadlines[source], 0.0), time)


@inlined
def _note_age(
    seen: np.ndarray, old: float, new: float, duration: float, slot: float, ceiling: float
) -> bool:
    """Add what one step shows of an age to its ``ANOMALIES``. Return whether the step updated it."""
    is_update = new < min(old + duration, ceiling) * (1 - 1e-9)
    seen[STOOD] |= is_update and new >= old
    seen[STOOD_HIGH] |= is_update and new >= old and new > duration * (1 + 1e-9)
    seen[LEAPT] |= new > (old + duration) * (1 + 1e-9)
    seen[LONG_STEP] |= duration > slot
    return is_update


@steady_kernel
def note_anomalies(
    anomalies: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    durations: np.ndarray,
    slots: np.ndarray,
    ceilings: np.ndarray,
) -> None:
    """Add what the steps of some lanes show of their (L, N) ages, where no accumulators are kept."""
    for lane in range(len(before)):
        for k in range(len(anomalies)):
            old, new = before[lane, k], after[lane, k]
            _note_age(anomalies[k], old, new, durations[lane], slots[k], ceilings[k])


@steady_kernel
def enter_step(
    run: Any, passed: np.ndarray, before: np.ndarray, after: np.ndarray, results: np.ndarray
) -> None:
    """Write the accumulators at the checkpoints within a step, and add the step to the totals.

    ``before`` and ``after`` are the (L, N) ages. Its cost and tallies are spread evenly over its time.
    """
    for lane in range(len(before)):
        now, spent, totals = run.running[lane, 0], run.running[lane, 1], run.totals[lane]
        cost, duration = -results[REWARD, lane], results[DURATION, lane]
        while run.checkpoints[lane, passed[lane]] < now + duration:
            entries, time = (
                run.entries[lane, passed[lane]],
                run.checkpoints[lane, passed[lane]] - now,
            )
            for source in range(len(totals)):
                for entry in range(totals.shape[1]):
                    entries[source, entry] = totals[source, entry]
            _add_ageing(run, entries, before[lane], time)
            run.costs[lane, passed[lane]] = spent + cost * time / duration
            for entry in range(run.largest.size):
                part = results[FIRST_QUANTITY + entry, lane] * time / duration
                run.tallies[lane, passed[lane], entry] = run.tallied[lane, entry] + part
            passed[lane] += 1
        for entry in range(run.largest.size):
            amount = results[FIRST_QUANTITY + entry, lane]
            run.tallied[lane, entry] += amount
            run.largest[entry] = max(run.largest[entry], abs(amount))
        _add_ageing(run, totals, before[lane], duration)
        for source in range(len(totals)):
            old, new, seen = before[lane, source], after[lane, source], run.anomalies[source]
            grown, slot = old + duration, run.slots[source]
            is_update = _note_age(seen, old, new, duration, slot, run.ceilings[source])
            # The time for which an age was held is no part of its peak.
            totals[source, DELAYS] -= max(grown - slot * is_update - run.ceilings[source], 0.0)
            if is_update:
                totals[source, DELIVERIES] += 1
                totals[source, DELAYS] += new - slot
        run.running[lane, 0], run.running[lane, 1] = now + duration, spent + cost
