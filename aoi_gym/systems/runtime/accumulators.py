"""A user-defined system's accumulators: each lane's totals at checkpoint times, which scores read.

The ages' totals are kept by SIMD, for each *block* of the state's columns that has a watched age.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym._jit.intrinsics import BLOCK
from aoi_gym._jit.rows import ArrayBlock, Block, on_blocks, padded
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, ENTRY, LATE, aligned
from aoi_gym.systems.runtime.kernels import COLUMN

STOOD, STOOD_HIGH, LEAPT, LONG_STEP = ANOMALIES = range(4)
"""What a run has seen of an age: a step in which it neither fell nor grew by the time that passed;
the same, at a value too high for a packet made in that step; one in which it grew by more than the
time; and one in which its course is not told by its first value alone."""
NOW, SPENT, IS_CLOSED = RUNNING = range(3)
"""A lane's time and cost so far, and whether its episode has ended, after which nothing is added."""
_SLOT, _DEADLINE, _CEILING = range(3)
"""An age's traits: 1 if it holds for a whole slot, and 0 if it rises; the value beyond which its time is
counted; and where it stops."""
_KEPT = AGE_AREA, LATE, DELIVERIES, DELAYS
_AREA, _LATE, _UPDATES, _DELAYS = range(len(_KEPT))
"""The entries that a ``System`` has, and their lines in a lane's ``totals``."""


class RunTotals(NamedTuple):
    """The accumulators of L lanes, N watched ages in B blocks, K checkpoints and Q entries of tallies."""

    checkpoints: np.ndarray  # (L, K + 1); the last is infinite
    firsts: np.ndarray  # (B,) each block's first column
    places: np.ndarray  # (N,) where each age lies among the blocks' columns
    traits: np.ndarray  # (3, B × BLOCK)
    running: np.ndarray  # (L, RUNNING)
    totals: np.ndarray  # (L, 4, B × BLOCK) so far
    partial: np.ndarray  # (4, B × BLOCK) scratch space
    entries: np.ndarray  # (L, K, N, ENTRY) at each checkpoint
    costs: np.ndarray  # (L, K) at each checkpoint
    flags: (
        np.ndarray
    )  # (B,) a byte for each of the ANOMALIES, with a bit for each column that showed it
    tallied: np.ndarray  # (L, Q) so far
    tallies: np.ndarray  # (L, K, Q) at each checkpoint
    largest: np.ndarray  # (Q,) the size of the largest amount of any step

    def anomalies(self) -> np.ndarray:
        """Return (N, ANOMALIES) whether each was seen."""
        blocks, bits = np.divmod(self.places[:, None], BLOCK)
        return self.flags[blocks] >> (bits + BLOCK * np.array(ANOMALIES)) & 1 != 0

    def of_ages(self) -> np.ndarray:
        """Return (L, N, ENTRY) the ages' totals so far."""
        found = np.zeros((len(ENTRY), len(self.totals), self.places.size))
        found[list(_KEPT)] = self.totals.take(self.places, axis=2).swapaxes(0, 1)
        return np.moveaxis(found, 0, 2)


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
    blocks, numbers = np.unique(watched // BLOCK, return_inverse=True)
    places, lanes = numbers * BLOCK + watched % BLOCK, len(checkpoints)
    traits = padded([columns["real"] == 0, 0 * columns["real"], ceilings], float)
    slots, ceilings = traits[_SLOT, watched], ceilings[watched]
    late_from = np.where(slots, np.floor(deadlines) + 1, deadlines)
    traits[_DEADLINE, watched] = np.where(deadlines < ceilings, late_from, np.inf)
    traits = traits[:, (BLOCK * blocks[:, None] + np.arange(BLOCK)).ravel()].copy(order="C")
    return RunTotals(
        np.column_stack([checkpoints, np.full(lanes, np.inf)]),
        BLOCK * blocks,
        places,
        traits,
        running=np.zeros((lanes, len(RUNNING))),
        totals=aligned(lanes, len(_KEPT), traits.shape[1]),
        partial=np.zeros((len(_KEPT), traits.shape[1])),
        entries=np.zeros((*checkpoints.shape, watched.size, len(ENTRY))),
        costs=np.zeros(checkpoints.shape),
        flags=np.zeros(blocks.size, np.int64),
        tallied=np.zeros((lanes, tallies)),
        tallies=np.zeros((*checkpoints.shape, tallies)),
        largest=np.zeros(tallies),
    )


@cache
def no_totals() -> RunTotals:
    """Return the accumulators of no lanes, which stand for none."""
    nothing = np.zeros(0, int)
    return new_totals(np.zeros((0, 0)), np.zeros(1, COLUMN), np.ones(1), nothing, nothing, 0)


def _add_ageing(totals: ArrayBlock, traits: ArrayBlock, ages: Block, time: Block) -> None:
    """Add the area under each age, and its time past the deadline, over the step's first ``time``."""
    rising = time.at_most(traits[_CEILING] - ages)  # and then it is held
    area = rising * (ages + (rising - traits[_SLOT]) * 0.5) + (time - rising) * (ages + rising)
    totals[_AREA] += area
    totals[_LATE] += (ages + time - traits[_DEADLINE]).at_least(0).at_most(time)


@on_blocks
def _enter_part(
    totals: ArrayBlock, traits: ArrayBlock, before: ArrayBlock, time: Block
) -> list[Block]:
    _add_ageing(totals, traits, before[0].as_floats(traits[_SLOT] < 1), time)
    return []


@on_blocks
def _enter_ages(
    totals: ArrayBlock, traits: ArrayBlock, before: ArrayBlock, row: ArrayBlock, duration: Block
) -> list[Block]:
    """Add a step to the totals of some ages, and return their ``ANOMALIES``."""
    slot, ceiling = traits[_SLOT], traits[_CEILING]
    old, new = before[0].as_floats(slot < 1), row.or_zeros().as_floats(slot < 1)
    _add_ageing(totals, traits, old, duration)
    grown = old + duration
    is_update = new < grown.at_most(ceiling) * (1 - 1e-9)
    # The time for which an age was held is no part of its peak.
    held = (grown - slot.where(is_update) - ceiling).at_least(0)
    totals[_UPDATES] += new.like(1).where(is_update)
    totals[_DELAYS] += (new - slot).where(is_update) - held
    stood = is_update & (new >= old)
    return [stood, stood & (new > duration * (1 + 1e-9)), new > grown * (1 + 1e-9), duration > slot]


@inlined
def write_checkpoint(
    args: Any, run: Any, lane: int, number: int, cost: float, duration: float
) -> None:
    """Write the totals at a checkpoint within the step just taken, which has not been entered yet.

    The step's cost and tallies are spread evenly over its time.
    """
    time, partial = run.checkpoints[lane, number] - run.running[lane, NOW], run.partial
    for line in range(len(partial)):
        for place in range(partial.shape[1]):
            partial[line, place] = run.totals[lane, line, place]
    for block in range(run.firsts.size):
        own, before = block * BLOCK, (args.before, run.firsts[block])
        _enter_part(((partial, own), (run.traits, own), before, time))
    for source in range(run.places.size):
        for line in range(len(partial)):
            run.entries[lane, number, source, _KEPT[line]] = partial[line, run.places[source]]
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
    for block in range(run.firsts.size):
        own, first = block * BLOCK, run.firsts[block]
        totals, traits = (run.totals[lane], own), (run.traits, own)
        run.flags[block] |= _enter_ages(
            (totals, traits, (args.before, first), (row, first), duration)
        )
    run.running[lane, NOW] += duration
    run.running[lane, SPENT] += cost
