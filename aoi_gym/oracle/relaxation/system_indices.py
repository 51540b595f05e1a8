"""The Whittle indices of a source that is written in Python."""

import numpy as np

from aoi_gym._support.time_budget import TimeBudget
from aoi_gym.oracle.exact.truncated_solution import Solved
from aoi_gym.oracle.index_tables import MOST_STATES, Indices, agree, indices_of
from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.oracle.statespace.finder import StateFinder
from aoi_gym.oracle.statespace.truncation import TruncatedProcess, first_levels
from aoi_gym.systems.scenario import SystemScenario

MOST_BYTES = 1e8


def _levels_do_not_matter(
    truncated: TruncatedProcess, indices: np.ndarray, budget: TimeBudget
) -> bool:
    """Whether the capped source's optimum is the true one, at prices across its indices."""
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


def index_table(source: SystemScenario, oldest: int) -> Indices:
    """Raise the caps until no age matters past them, or the indices up to ``oldest`` do not depend on it."""
    budget, levels = TimeBudget(), first_levels(source, np.ceil(1.5 * oldest + 4))
    earlier: tuple[StateFinder, np.ndarray | None] | None = None
    while True:
        truncated = TruncatedProcess(source, levels, budget, MOST_BYTES)
        if truncated.process.size > MOST_STATES:
            raise Unsolvable(f"it has over {MOST_STATES:,} states")
        wanted = np.all(source.values(truncated.rows)[:, source.all_ages] <= oldest, axis=1)
        rows, found = truncated.rows[wanted], indices_of(truncated.process, wanted, budget)
        is_final = not truncated.matters.any()
        if found is None and earlier:
            is_final |= earlier[1] is None
        elif found is not None and earlier and earlier[1] is not None and not is_final:
            places = earlier[0](rows)[:, 0]
            is_still = places.min(initial=0) >= 0 and agree(found[wanted], earlier[1][places], 1e-5)
            is_final = is_still and _levels_do_not_matter(truncated, found[wanted], budget)
        if is_final:
            source.recheck(truncated.rows)
            if found is None:
                return Indices(False, {}, np.zeros(0))
            return _as_table(source, rows, found[wanted])
        earlier = StateFinder(source, [(source, levels, truncated.rows)], [0]), found
        levels = truncated.raised_levels(truncated.matters, 1.5)
