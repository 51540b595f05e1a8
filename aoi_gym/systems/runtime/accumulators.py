"""A system's ledger: each lane's totals at set times, called marks, from which scores are read."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym.engine.record import FIRST_QUANTITY
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, DURATION, ENTRY, LATE, REWARD

STOOD, STOOD_HIGH, LEAPT, LONG_STEP = ODDITIES = range(4)
"""What a run has seen of an age: a step in which it neither fell nor grew by the time that passed;
the same, at a value too high for a packet made in that step; one in which it grew by more than the
time; and one in which its course is not told by its first value alone."""


class Books(NamedTuple):
    """For L lanes, N watched ages, K marks and Q entries of tallies."""

    marks: np.ndarray  # (L, K + 1); the last is infinite
    slots: np.ndarray  # (N,) 1 for an age that holds for a whole slot, 0 for one that rises
    deadlines: np.ndarray  # (N,) the time that an age spends beyond its deadline is counted
    ceilings: np.ndarray  # (N,) where each age stops
    running: np.ndarray  # (L, 2) the time and the cost so far
    totals: np.ndarray  # (L, N, ENTRY) so far
    entries: np.ndarray  # (L, K, N, ENTRY) at each mark
    costs: np.ndarray  # (L, K) at each mark
    oddities: np.ndarray  # (N, ODDITIES) whether each was seen
    tallied: np.ndarray  # (L, Q) so far
    tallies: np.ndarray  # (L, K, Q) at each mark
    largest: np.ndarray  # (Q,) the size of the largest amount of any step


def open_books(
    marks: np.ndarray, slots: np.ndarray, deadlines: np.ndarray, ceilings: np.ndarray, tallies: int
) -> Books:
    entries = slots.size, len(ENTRY)
    return Books(
        np.pad(marks, [(0, 0), (0, 1)], constant_values=np.inf),
        slots.astype(float),
        np.where(deadlines < ceilings, np.where(slots, np.floor(deadlines) + 1, deadlines), np.inf),
        ceilings,
        running=np.zeros((len(marks), 2)),
        totals=np.zeros((len(marks), *entries)),
        entries=np.zeros((*marks.shape, *entries)),
        costs=np.zeros(marks.shape),
        oddities=np.zeros((slots.size, len(ODDITIES)), bool),
        tallied=np.zeros((len(marks), tallies)),
        tallies=np.zeros((*marks.shape, tallies)),
        largest=np.zeros(tallies),
    )


@inlined
def _add_ageing(books: Any, entries: np.ndarray, ages: np.ndarray, time: float) -> None:
    """Add the area under each age, and its time past the deadline, over the step's first ``time``."""
    for source in range(ages.size):
        rising = min(time, books.ceilings[source] - ages[source])  # and then it is held
        entries[source, AGE_AREA] += rising * (ages[source] + (rising - books.slots[source]) / 2)
        entries[source, AGE_AREA] += (time - rising) * (ages[source] + rising)
        entries[source, LATE] += min(max(ages[source] + time - books.deadlines[source], 0.0), time)


@inlined
def _note_age(
    seen: np.ndarray, old: float, new: float, duration: float, slot: float, ceiling: float
) -> bool:
    """Add what one step shows of an age to its ``ODDITIES``. Return whether the step updated it."""
    is_update = new < min(old + duration, ceiling) * (1 - 1e-9)
    seen[STOOD] |= is_update and new >= old
    seen[STOOD_HIGH] |= is_update and new >= old and new > duration * (1 + 1e-9)
    seen[LEAPT] |= new > (old + duration) * (1 + 1e-9)
    seen[LONG_STEP] |= duration > slot
    return is_update


@steady_kernel
def note_oddities(
    oddities: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    durations: np.ndarray,
    slots: np.ndarray,
    ceilings: np.ndarray,
) -> None:
    """Add what the steps of some lanes show of their (L, N) ages, where no ledger is kept."""
    for lane in range(len(before)):
        for k in range(len(oddities)):
            old, new = before[lane, k], after[lane, k]
            _note_age(oddities[k], old, new, durations[lane], slots[k], ceilings[k])


@steady_kernel
def enter_step(
    books: Any, passed: np.ndarray, before: np.ndarray, after: np.ndarray, results: np.ndarray
) -> None:
    """Write the marks that fall within a step, and add it to the totals.

    ``before`` and ``after`` are the (L, N) ages. Its cost and tallies are spread evenly over its time.
    """
    for lane in range(len(before)):
        now, spent, totals = books.running[lane, 0], books.running[lane, 1], books.totals[lane]
        cost, duration = -results[REWARD, lane], results[DURATION, lane]
        while books.marks[lane, passed[lane]] < now + duration:
            entries, time = books.entries[lane, passed[lane]], books.marks[lane, passed[lane]] - now
            for source in range(len(totals)):
                for entry in range(totals.shape[1]):
                    entries[source, entry] = totals[source, entry]
            _add_ageing(books, entries, before[lane], time)
            books.costs[lane, passed[lane]] = spent + cost * time / duration
            for entry in range(books.largest.size):
                part = results[FIRST_QUANTITY + entry, lane] * time / duration
                books.tallies[lane, passed[lane], entry] = books.tallied[lane, entry] + part
            passed[lane] += 1
        for entry in range(books.largest.size):
            amount = results[FIRST_QUANTITY + entry, lane]
            books.tallied[lane, entry] += amount
            books.largest[entry] = max(books.largest[entry], abs(amount))
        _add_ageing(books, totals, before[lane], duration)
        for source in range(len(totals)):
            old, new, seen = before[lane, source], after[lane, source], books.oddities[source]
            grown, slot = old + duration, books.slots[source]
            is_update = _note_age(seen, old, new, duration, slot, books.ceilings[source])
            # The time for which an age was held is no part of its peak.
            totals[source, DELAYS] -= max(grown - slot * is_update - books.ceilings[source], 0.0)
            if is_update:
                totals[source, DELIVERIES] += 1
                totals[source, DELAYS] += new - slot
        books.running[lane, 0], books.running[lane, 1] = now + duration, spent + cost
