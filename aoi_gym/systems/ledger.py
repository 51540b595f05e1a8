"""A system's ledger: each lane's totals at set times, called marks, from which scores are read."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.engine.compiler import inlined, steady_kernel
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, DURATION, ENTRY, LATE, REWARD

STOOD, STOOD_HIGH, LEAPT, LONG_STEP = ODDITIES = range(4)
"""What a run has seen of an age: a step in which it neither fell nor grew by the time that passed;
the same, at a value too high for a packet made in that step; one in which it grew by more than the
time; and one in which its course is not told by its first value alone."""


class Books(NamedTuple):
    """For L lanes, N watched ages and K marks."""

    marks: np.ndarray  # (L, K + 1); the last is infinite
    slots: np.ndarray  # (N,) 1 for an age that holds for a whole slot, 0 for one that rises
    deadlines: np.ndarray  # (N,) the time that an age spends beyond its deadline is counted
    running: np.ndarray  # (L, 2) the time and the cost so far
    totals: np.ndarray  # (L, N, ENTRY) so far
    entries: np.ndarray  # (L, K, N, ENTRY) at each mark
    costs: np.ndarray  # (L, K) at each mark
    oddities: np.ndarray  # (N, ODDITIES) whether each was seen


def open_books(marks: np.ndarray, slots: np.ndarray, deadline: float) -> Books:
    entries = slots.size, len(ENTRY)
    return Books(
        np.pad(marks, [(0, 0), (0, 1)], constant_values=np.inf),
        slots.astype(float),
        np.where(slots, np.floor(deadline) + 1, deadline),
        running=np.zeros((len(marks), 2)),
        totals=np.zeros((len(marks), *entries)),
        entries=np.zeros((*marks.shape, *entries)),
        costs=np.zeros(marks.shape),
        oddities=np.zeros((slots.size, len(ODDITIES)), bool),
    )


@inlined
def _add_ageing(books: Any, entries: np.ndarray, ages: np.ndarray, time: float) -> None:
    """Add the area under each age, and its time past the deadline, over the step's first ``time``."""
    for source in range(ages.size):
        entries[source, AGE_AREA] += time * (ages[source] + (time - books.slots[source]) / 2)
        entries[source, LATE] += min(max(ages[source] + time - books.deadlines[source], 0.0), time)


@steady_kernel
def enter_step(
    books: Any, passed: np.ndarray, before: np.ndarray, after: np.ndarray, results: np.ndarray
) -> None:
    """Write the marks that fall within a step, and add it to the totals.

    ``before`` and ``after`` are the (L, N) ages. The step's cost is spread evenly over its time.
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
            passed[lane] += 1
        _add_ageing(books, totals, before[lane], duration)
        for source in range(len(totals)):
            old, new, seen = before[lane, source], after[lane, source], books.oddities[source]
            if new < (old + duration) * (1 - 1e-9):
                totals[source, DELIVERIES] += 1
                totals[source, DELAYS] += new - books.slots[source]
                seen[STOOD] |= new >= old
                seen[STOOD_HIGH] |= new >= old and new > duration * (1 + 1e-9)
            seen[LEAPT] |= new > (old + duration) * (1 + 1e-9)
            seen[LONG_STEP] |= duration > books.slots[source]
        books.running[lane, 0], books.running[lane, 1] = now + duration, spent + cost
