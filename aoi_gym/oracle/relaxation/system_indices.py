"""Compute the Whittle indices of a user-defined source."""

from typing import NamedTuple

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.exact.truncated_solution import Solved
from aoi_gym.oracle.index_tables import MOST_STATES, Indices, agree, indices_of
from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.oracle.statespace.finder import StateFinder
from aoi_gym.oracle.statespace.refinement import raise_levels
from aoi_gym.oracle.statespace.truncation import TruncatedProcess, first_levels
from aoi_gym.systems.scenario import SystemScenario

MOST_BYTES = 1e8


def _levels_do_not_matter(
    truncated: TruncatedProcess, indices: np.ndarray, budget: WorkBudget
) -> bool:
    """Return whether the truncated source's optimum is the true one, at prices across its indices."""
    finite = indices[np.isfinite(indices)]
    processes = {id(each): each for each in (truncated.process, truncated.optimistic)}.values()
    own_costs = [each.costs for each in processes]
    try:
        for price in np.unique(np.quantile(finite, [0.5, 1])) if finite.size else [0.0]:
            for process, costs in zip(processes, own_costs, strict=True):
                process.costs = costs + price * truncated.actions[:, : costs.shape[1]]
            if not Solved(truncated, budget).is_optimum:
                return False
    finally:
        for process, costs in zip(processes, own_costs, strict=True):
            process.costs = costs
    return True


def _as_table(source: SystemScenario, rows: np.ndarray, indices: np.ndarray) -> Indices:
    values, layout = source.values(rows), source.whole_layout
    order = np.lexsort(values.T[::-1])
    seen = layout.read(layout.observe(values[order]))
    return Indices(True, {name: getattr(seen, name) for name in layout.names}, indices[order])


class _Table(NamedTuple):
    """The indices at some truncation levels."""

    truncated: TruncatedProcess
    wanted: np.ndarray  # (S,) the states that were asked for
    indices: np.ndarray | None  # (S,); None if the source is not indexable


def index_table(source: SystemScenario, oldest: int) -> Indices:
    """Compute the Whittle indices of the states whose ages are at most ``oldest``.

    The truncation levels rise until no age matters past them, or those indices do not depend on them.
    """
    budget = WorkBudget()

    def table_at(levels: np.ndarray) -> _Table:
        truncated = TruncatedProcess(source, levels, budget, MOST_BYTES)
        if truncated.process.size > MOST_STATES:
            raise Unsolvable(f"it has over {MOST_STATES:,} states")
        wanted = np.all(source.values(truncated.rows)[:, source.all_ages] <= oldest, axis=1)
        return _Table(truncated, wanted, indices_of(truncated.process, wanted, budget))

    def larger(lower: _Table) -> _Table | None:
        matters = lower.truncated.matters
        return table_at(lower.truncated.raised_levels(matters, 1.5)) if matters.any() else None

    def is_same(lower: _Table, higher: _Table) -> bool:
        if lower.indices is None or higher.indices is None:
            return lower.indices is higher.indices
        finder = StateFinder(source, [(source, lower.truncated.levels, lower.truncated.rows)])
        places, found = finder(higher.truncated.rows[higher.wanted]), higher.indices[higher.wanted]
        is_still = places.min(initial=0) >= 0 and agree(found, lower.indices[places[:, 0]], 1e-5)
        return is_still and _levels_do_not_matter(higher.truncated, found, budget)

    first = table_at(first_levels(source, np.ceil(1.5 * oldest + 4)))
    lower, higher = raise_levels(first, larger, is_same)
    truncated, wanted, indices = higher or lower
    source.recheck(truncated.rows)
    if indices is None:
        return Indices(False, {}, np.zeros(0))
    return _as_table(source, truncated.rows[wanted], indices[wanted])
