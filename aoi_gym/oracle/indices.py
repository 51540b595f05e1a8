"""Whittle indices: for each state of a source, the price of sending at which resting becomes as good.

A source is *indexable* if, as the price rises, no state in which it is best to rest ever goes back to
sending. The indices are found in rising order: under the policy that is best at the last index, each
state's gain from resting is linear in the price, and the next index is where the first reaches 0.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, check_integer
from aoi_gym.oracle.capping import CappedProcess, first_caps
from aoi_gym.oracle.finder import StateFinder
from aoi_gym.oracle.patience import Patience
from aoi_gym.oracle.process import Process, closed_classes
from aoi_gym.oracle.search import Unsolvable
from aoi_gym.oracle.system_optimum import Solved
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.systems import SharedChannel
from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.text import html_table

MOST_STATES, MOST_BYTES = 20_000, 1e8
_SLIGHT = 1e-11
"""A discount for each step, which only keeps the equations solvable."""
_DISCOUNTS = 2e-5, 1e-5, 5e-6
"""For a source with several closed classes. They are as small as rounding allows."""


@dataclass(frozen=True)
class Indices:
    """One source's table of Whittle indices.

    Attributes:
        indexable: whether it has one. If not, the rest is empty.
        states: for each field, its value in each row of the table.
        indices: each row's index. It is infinite where no price changes what is best.
    """

    indexable: bool
    states: dict[str, np.ndarray]
    indices: np.ndarray

    def rows(self) -> list[dict[str, Any]]:
        """The table as plain data."""
        columns = {name: values.tolist() for name, values in self.states.items()}
        return [
            {name: values[row] for name, values in columns.items()} | {"whittle index": index}
            for row, index in enumerate(self.indices.tolist())
        ]

    def _repr_html_(self) -> str:
        return html_table("Whittle indices" if self.indexable else "not indexable", self.rows())


def _savings(
    process: Process, policy: np.ndarray, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """Under a policy, resting once beats sending once by (price · work − saving) in each state."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves, costs, _ = process.under(policy)
    # The first state has the value 0, and its column serves for the long-run cost.
    system = (sparse.eye_array(process.size) - (1 - discount) * moves).tocsc()
    system = sparse.hstack([sparse.csc_array(np.ones((process.size, 1))), system[:, 1:]], "csc")
    values = splu(system).solve(np.column_stack([costs, policy]))
    values[0] = 0
    ahead = (1 - discount) * (process.moves @ values).reshape(-1, 2, 2)
    difference = ahead[:, 1] - ahead[:, 0]
    return process.costs[:, 0] - process.costs[:, 1] - difference[:, 0], 1 + difference[:, 1]


class _NeedsDiscount(Exception):
    """The long-run cost alone does not tell when to rest, as for a source that is frozen while it rests."""


def _is_ambiguous(process: Process, policy: np.ndarray, work: np.ndarray) -> bool:
    """Whether a policy has several closed classes, or a state where sending now only saves a later send."""
    classes = closed_classes(process.under(policy)[0])
    return np.unique(classes[classes >= 0]).size > 1 or bool(np.any(np.abs(work) <= 1e-9))


def _discounted_indices(
    process: Process, wanted: np.ndarray, patience: Patience, discount: float
) -> np.ndarray | None:
    may_rest, may_send = np.isfinite(process.costs).T
    sends, free, price = may_send.astype(int), may_rest & may_send, -np.inf
    indices = np.where(may_send, np.inf, -np.inf)
    while np.any(wanted & free & (sends == 1)):
        if patience.is_over(f"indices up to {price:.4g}"):
            raise Unsolvable(f"its indices take over {patience.seconds:.3g} s")
        savings, work = _savings(process, sends, discount)
        if discount == _SLIGHT and _is_ambiguous(process, sends, work[free]):
            raise _NeedsDiscount
        rising = free & (sends == 1) & (work > 1e-9)
        crossings = np.where(rising, savings / np.where(rising, work, 1), np.inf)
        following = max(price, crossings.min())
        margin = 1e-7 * (np.abs(savings) + abs(following) if rising.any() else 1)
        resting = free & (sends == 0)
        returns = work < -1e-9 if not rising.any() else following * work - savings < -margin
        if np.any(resting & returns):
            return None
        if not rising.any():  # the rest send at any price
            break
        price = following
        state = crossings.argmin()
        indices[state], sends[state] = price, 0
    return indices


def _agree(first: np.ndarray, second: np.ndarray, share: float) -> bool:
    """To a share of each index or, for one near 0, of a small part of the usual index."""
    sizes = np.abs(first[np.isfinite(first) & (first != 0)])
    return np.allclose(first, second, share, 1e-2 * share * np.median(sizes) if sizes.size else 0)


@np.errstate(invalid="ignore", divide="ignore")
def _limit(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of indices under a discount and under half of it. Each is off in proportion to that, or has no end."""
    doubles = np.abs(second / first - 2) < 0.05
    finite = np.where(first == second, second, 2 * second - first)
    return np.where(doubles, np.inf * np.sign(second), finite)


def indices_of(process: Process, wanted: np.ndarray, patience: Patience) -> np.ndarray | None:
    """The indices, at least of the ``wanted`` states; None if the source is not indexable up to them.

    Where the long-run cost does not settle them, they are the limit as a discount vanishes.
    """
    try:
        return _discounted_indices(process, wanted, patience, _SLIGHT)
    except _NeedsDiscount:
        found = [_discounted_indices(process, wanted, patience, each) for each in _DISCOUNTS]
    tables = [table for table in found if table is not None]
    if not tables:
        return None
    if len(tables) == len(found):
        rough, fine = (_limit(*pair) for pair in itertools.pairwise(tables))
        if _agree(fine[wanted], rough[wanted], 1e-4):
            return fine
    raise Unsolvable(
        "it has several closed classes, and its indices have no limit without a discount"
    )


def _caps_do_not_matter(capped: CappedProcess, indices: np.ndarray, patience: Patience) -> bool:
    """Whether the capped source's optimum is the true one, at prices across its indices."""
    finite = indices[np.isfinite(indices)]
    processes = {id(each): each for each in (capped.process, capped.optimistic)}.values()
    own_costs = [each.costs for each in processes]
    try:
        for price in np.unique(np.quantile(finite, [0.5, 1])) if finite.size else [0.0]:
            for process, costs in zip(processes, own_costs, strict=True):
                process.costs = costs + price * capped.actions[:, : costs.shape[1]]
            if not Solved(capped, patience).is_optimum:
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


def _table(source: SystemScenario, oldest: int) -> Indices:
    """Raise the caps until no age matters past them, or the indices up to ``oldest`` do not depend on it."""
    patience, caps = Patience(), first_caps(source, np.ceil(1.5 * oldest + 4))
    earlier: tuple[StateFinder, np.ndarray | None] | None = None
    while True:
        capped = CappedProcess(source, caps, patience, MOST_BYTES)
        if capped.process.size > MOST_STATES:
            raise Unsolvable(f"it has over {MOST_STATES:,} states")
        wanted = np.all(source.values(capped.rows)[:, source.all_ages] <= oldest, axis=1)
        rows, found = capped.rows[wanted], indices_of(capped.process, wanted, patience)
        is_final = not capped.matters.any()
        if found is None and earlier:
            is_final |= earlier[1] is None
        elif found is not None and earlier and earlier[1] is not None and not is_final:
            places = earlier[0](rows)[:, 0]
            is_still = places.min(initial=0) >= 0 and _agree(
                found[wanted], earlier[1][places], 1e-5
            )
            is_final = is_still and _caps_do_not_matter(capped, found[wanted], patience)
        if is_final:
            source.recheck(capped.rows)
            if found is None:
                return Indices(False, {}, np.zeros(0))
            return _as_table(source, rows, found[wanted])
        earlier = StateFinder(source, [(source, caps, capped.rows)], [0]), found
        caps = capped.raised_caps(capped.matters, 1.5)


def whittle_indices(system: ScenarioLike, oldest: int = 20) -> list[Indices]:
    """A table for each source of a ``SharedChannel``, or a list of one for a lone source.

    Args:
        oldest: list the states whose ages are at most this.
    """
    scenario, oldest = load_scenario(system), check_integer("oldest", oldest, 1, 2000)
    if "a state" not in scenario.offers:
        raise InputError("Whittle indices are for a SharedChannel, or for one source of one")
    if not scenario.is_shared:
        scenario = load_scenario(SharedChannel([scenario.system]))
    scenario.survey  # noqa: B018  A source that is not fit for a channel fails here.
    try:
        tables = {
            source: _table(source, oldest) for source in dict.fromkeys(scenario.survey.sources)
        }
    except Unsolvable as error:
        raise InputError(
            f"a source has no table of indices, as {error}; try a lower oldest age"
        ) from None
    return [tables[source] for source in scenario.survey.sources]
