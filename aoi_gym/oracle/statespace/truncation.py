"""Truncate a system's ages at some levels, and find out what that leaves out.

A listed state with an age at its level stands for all the older ones too. So its steps are listed
again with that age raised, rung by rung up a *ladder*, and with their true probabilities. Each step that
is listed so is a *variant* of the state's own step. An age *matters* past its level if any differs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.engine.randomness import scramble
from aoi_gym.oracle.mdp.errors import TooLarge, Unsolvable
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.oracle.statespace.enumeration import PLAIN_SLOWNESS, Listed, Search
from aoi_gym.systems.scenario import SystemScenario

HIGHEST_RUNG = 1e7
FEWEST_RUNGS, MOST_RUNGS = 4, 400
LADDER_STEPS = 1_500_000
"""Between those limits, a ladder gets the rungs that take so many steps: a few tenths of a second."""
_BATCH = 200_000
"""Pairs of a row and an action that are listed at once."""


def ladder(
    scenario: SystemScenario, steps_per_rung: float, steps: float = LADDER_STEPS
) -> np.ndarray:
    """Return the rises of an age: 1, 2, 3 and so on for half of the rungs, and then ever faster."""
    steps /= 1 if scenario.is_compiled else PLAIN_SLOWNESS
    count = int(np.clip(steps / max(steps_per_rung, 1), FEWEST_RUNGS, MOST_RUNGS))
    dense = max(1, count // 2 - 1)
    far = np.geomspace(dense, HIGHEST_RUNG, count - dense + 1).round()
    highest = scenario.ceilings[scenario.all_ages].max(initial=1)  # no age goes past that
    return np.unique(np.minimum(np.append(np.arange(1, dense), far), highest))


def _signatures(listed: Listed, pairs: np.ndarray | None = None) -> np.ndarray:
    """Return, for all pairs or some, a number that is equal for steps with equal outcomes and durations."""
    durations, moves = listed.durations.ravel(), listed.moves(1)
    firsts, targets, probabilities = moves.indptr, moves.indices, moves.data
    if pairs is not None:
        counts = firsts[pairs + 1] - firsts[pairs]
        ends = np.cumsum(counts)
        places = np.repeat(firsts[pairs] - ends + counts, counts) + np.arange(counts.sum())
        firsts, targets, probabilities = np.append(0, ends), targets[places], probabilities[places]
        durations = durations[pairs]
    parts = scramble(scramble(targets.astype(np.uint64)) + probabilities.view(np.uint64))
    sums = np.append(np.uint64(0), np.cumsum(parts))  # these wrap around, which does no harm
    return np.diff(sums[firsts]) + scramble(durations.view(np.uint64))


class _Variants(NamedTuple):
    """V variants that may be better than their states' own steps."""

    states: np.ndarray
    actions: np.ndarray
    signatures: np.ndarray
    costs: np.ndarray
    durations: np.ndarray
    excess: np.ndarray
    moves: Any  # sparse (V, states)


class TruncatedProcess:
    """Lists the states and their variants under (W,) ``levels``.

    Attributes:
        process: the steps of the listed states. Its actions are ``all_actions``.
        optimistic: the same, where a scheduler may also take any variant. The real one is given
            one of them and has no such choice, so no real policy costs less than this one's best.
        has_variants: whether the two differ.
        actions: (S, A + variants) the action to which each choice of ``optimistic`` belongs.
        rows: (S, W) the states.
        matters: (W,) whether each age does, past its level.
        only_costs_differ: whether all variants have their states' own outcomes and excesses.
    """

    def __init__(
        self,
        scenario: SystemScenario,
        levels: np.ndarray,
        budget: WorkBudget,
        most_bytes: float,
        search: Search | None = None,
        ladder_steps: float = LADDER_STEPS,
    ) -> None:
        """List the states. Pass a ``search`` to list only a part of the system."""
        self.ladder_steps = ladder_steps
        self.scenario, self.levels, self.matters = scenario, levels, np.zeros(levels.size, bool)
        self.search = search or Search(scenario, levels, budget, most_bytes)
        self._variants: list[_Variants] = []
        self.only_costs_differ = True
        try:
            self._list_all()
        except MemoryError:
            raise TooLarge("its states outgrow the memory that it can have") from None

    def _list_all(self) -> None:
        search, tried = self.search, 0
        starts = search.list_starts()
        while tried < search.size:  # variants may lead to further states
            own = search.list_states()
            new, tried = np.arange(tried, search.size), search.size
            self._try_older(own, new)
        self.rows = search.rows()
        take_time = own.durations.all() and all(each.durations.all() for each in self._variants)
        if not (take_time or self.scenario.is_mission):
            raise Unsolvable("some of its steps take no time")
        excess = search.excess(own)
        own.durations[np.isinf(own.costs)] = own.durations.min()
        probabilities = np.bincount(starts.targets, starts.probabilities, tried)
        self.process = Process(own.moves(tried), own.costs, own.durations, probabilities, excess)
        self.optimistic, self.actions = self._with_variants()
        self.has_variants = self.optimistic is not self.process

    def at_levels(self, states: Any) -> np.ndarray:
        """Return (K, ages) which of ``all_ages`` are at their levels in some states, and could be older."""
        ages, words = self.scenario.all_ages, self.search.rows(states)[:, self.scenario.all_ages]
        values = np.where(self.scenario.columns["real"][ages], words.view(float), words)
        return (values >= self.levels[ages]) & (self.levels < self.scenario.ceilings)[ages]

    def older(self, states: np.ndarray, raised: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """Return the rows of some states, each with its (K, ages) ``raised`` ages higher by its rise."""
        values = self.scenario.values(self.search.rows(states))
        values[:, self.scenario.all_ages] += raised * rises[:, None]
        return self.scenario.rows(np.minimum(values, self.scenario.ceilings))

    def _try_older(self, own: Listed, states: np.ndarray) -> None:
        """Raise each truncated age alone and then, in states that have several, all of them together."""
        ages, truncated = self.scenario.all_ages, self.at_levels(states)
        states, truncated = states[truncated.any(axis=1)], truncated[truncated.any(axis=1)]
        has_several = truncated.sum(axis=1) > 1
        steps = (truncated.sum() + has_several.sum()) * own.targets.size / len(own.costs)
        rungs = ladder(self.scenario, steps, self.ladder_steps)
        for number, column in enumerate(ages):
            alone = truncated[truncated[:, number]] & (ages == column)
            differs = self._differs(own, states[truncated[:, number]], alone, rungs)
            self.matters[column] |= differs.any()
        together = truncated[has_several]
        differs = self._differs(own, states[has_several], together, rungs)
        is_unexplained = differs & ~(together & self.matters[ages]).any(axis=1)
        self.matters[ages] |= together[is_unexplained].any(axis=0)

    def _batches(self, states: int, rungs: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield every state with every rung, in batches, as the numbers of both."""
        size = max(1, _BATCH // len(self.search.actions))
        for first in range(0, states * rungs, size):
            yield np.divmod(np.arange(first, min(first + size, states * rungs)), rungs)

    def _differs(
        self, own: Listed, states: np.ndarray, raised: np.ndarray, rungs: np.ndarray
    ) -> Any:
        """Return whether each state has a variant that differs. Keeps those that may be better."""
        differs, count = np.zeros(states.size, bool), len(self.search.actions)
        if not states.size:
            return differs
        all_excess = self.search.excess(own).reshape(own.costs.size, -1)
        for which, rung in self._batches(states.size, rungs.size):
            listed = self.search.list_rows(self.older(states[which], raised[which], rungs[rung]))
            pairs = (states[which, None] * count + np.arange(count)).ravel()
            costs, own_costs = listed.costs.ravel(), own.costs.ravel()[pairs]
            signatures = _signatures(listed)
            moves_the_same = signatures == _signatures(own, pairs)
            excess = self.search.excess(listed).reshape(costs.size, -1)
            own_excess = all_excess[pairs]
            is_same = moves_the_same & np.all(excess == own_excess, axis=1)
            self.only_costs_differ &= bool(is_same.all())
            differs[np.repeat(which, count)[~is_same | (costs != own_costs)]] = True
            # A variant that is forbidden, fails, or merely costs or spends more is never a better choice.
            spends_less = np.any(excess < own_excess, axis=1)
            may_be_better = ~moves_the_same | (costs < own_costs) | spends_less
            kept = np.flatnonzero(np.isfinite(costs) & may_be_better)
            if kept.size:
                moves = listed.moves(self.search.size)[kept]
                for amounts in excess.T:
                    signatures = scramble(signatures + amounts.copy().view(np.uint64))
                facts = (
                    *np.divmod(pairs, count),
                    signatures,
                    costs,
                    listed.durations.ravel(),
                    excess,
                )
                self._variants.append(_distinct(_Variants(*(f[kept] for f in facts), moves)))  # type: ignore[call-arg]
                self.search.check_limits(sum(40 * each.moves.nnz for each in self._variants))
        return differs

    def _with_variants(self) -> tuple[Process, np.ndarray]:
        from scipy import sparse

        process, (size, count) = self.process, self.process.costs.shape
        if not self._variants:
            return process, np.broadcast_to(np.arange(count), (size, count))
        for each in self._variants:
            each.moves.resize(each.states.size, size)
        *facts, moves = zip(*self._variants, strict=True)
        found = _distinct(_Variants(*map(np.concatenate, facts), sparse.vstack(moves, "csr")))  # type: ignore[call-arg]
        # They are sorted by state, and each takes its state's next free column.
        columns = count + np.arange(found.states.size) - np.searchsorted(found.states, found.states)
        width = int(columns.max()) + 1
        self.search.check_limits((40 + 16 * process.excess.shape[2]) * size * width)

        def widened(own: Any, theirs: Any, filler: float) -> np.ndarray:
            table = np.full((size, width, *np.shape(theirs)[1:]), filler)
            table[:, :count], table[found.states, columns] = own, theirs
            return table

        empty_row, pairs = sparse.csr_array((1, size)), size * count
        own_rows = np.arange(pairs).reshape(size, count)
        variant_rows = pairs + np.arange(columns.size)
        order = widened(own_rows, variant_rows, pairs + columns.size).ravel()
        optimistic = Process(
            sparse.vstack([process.moves, found.moves, empty_row], "csr")[order],
            widened(process.costs, found.costs, np.inf),
            widened(process.durations, found.durations, process.shortest),
            process.starts,
            widened(process.excess, found.excess, 0.0),
        )
        return optimistic, widened(np.arange(count), found.actions, 0)

    def raised_levels(self, grows: np.ndarray, factor: float) -> np.ndarray:
        """Return the levels, with some raised. One stops where the pilot run saw its age stop mattering."""
        guesses = np.full(self.levels.size, np.inf)
        guesses[self.scenario.all_ages] = self.scenario.pilot.age_limits
        higher = np.ceil(self.levels * factor).clip(self.levels + 1)
        higher = np.where(self.levels < guesses, np.minimum(higher, guesses), higher)
        return np.where(grows, higher, self.levels)


def _distinct(found: _Variants) -> _Variants:
    """Keep only the cheapest of a state's variants that differ in cost alone, in order of state."""
    order = np.lexsort([found.costs, found.signatures, found.actions, found.states])
    is_first = np.zeros(order.size, bool)
    for key in (found.states, found.actions, found.signatures):
        is_first |= np.append(True, key[order[1:]] != key[order[:-1]])
    return _Variants(*(part[order[is_first]] for part in found))


def first_levels(scenario: SystemScenario, ages: Any) -> np.ndarray:
    """Return (W,) levels from one for each ``Age``, lowered as the pilot run suggests."""
    levels = np.full(scenario.columns.size, np.inf)
    lowest = scenario.columns["low"][scenario.all_ages]
    levels[scenario.all_ages] = np.maximum(np.minimum(ages, scenario.pilot.age_limits), lowest)
    return levels
