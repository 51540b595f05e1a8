"""Lagrangian relaxation of a ``SharedChannel``: the ``relaxed`` bound, and each attempt's advantage."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym._support.cache import Memo
from aoi_gym._support.work_budget import WorkBudget, solver_effort
from aoi_gym.errors import InputError
from aoi_gym.oracle.capabilities import IndependentSources
from aoi_gym.oracle.groups.products import Factor, IndependentGroups
from aoi_gym.oracle.index_tables import Indices
from aoi_gym.oracle.mdp.errors import Impossible, Unsolvable
from aoi_gym.oracle.relaxation.constrained import PriceLadder, changes_of, relax_under_limits
from aoi_gym.oracle.relaxation.dual import TOLERANCE, Relaxation, highest_bound
from aoi_gym.oracle.relaxation.single_source import SingleSource
from aoi_gym.oracle.relaxation.system_indices import index_table
from aoi_gym.oracle.statespace.finder import StateFinder, number_of
from aoi_gym.oracle.statespace.truncation import TruncatedProcess, first_levels
from aoi_gym.overrides import Override, report
from aoi_gym.systems.policies.simple import columns_shown
from aoi_gym.systems.policies.views import may_send
from aoi_gym.systems.runtime.compiled_system import some_of
from aoi_gym.systems.runtime.decisions import PRIORITIES, UNABLE, CompiledPolicy
from aoi_gym.systems.runtime.kernels import FINE, value_of
from aoi_gym.systems.scenario import SystemScenario

MOST_BYTES = 6e7
"""For the states and outcomes of one source: about 300,000 states."""


class SystemSource(SingleSource):
    """The subproblem of a source of a ``SharedChannel``, on the optimistic process at (W,) levels."""

    def __init__(self, scenario: SystemScenario, levels: np.ndarray, budget: WorkBudget) -> None:
        self.scenario = scenario
        self.truncated = TruncatedProcess(scenario, levels, budget, MOST_BYTES)
        self.process, self.sends = self.truncated.optimistic, self.truncated.actions
        floor = 1e-7 * self.process.least_size()
        super().__init__(self.process.size, budget, tolerance=TOLERANCE / 100, floor=floor)

    def larger(self) -> "SystemSource | None":
        truncated = self.truncated
        if not 0 < truncated.levels[truncated.matters].max(initial=-1) + 1 <= 1e5:
            return None
        try:
            levels = truncated.raised_levels(truncated.matters, 1.5)
            return SystemSource(self.scenario, levels, self.budget)
        except Unsolvable:
            return None

    def advantages(self, price: float, own_prices: Any = ()) -> np.ndarray:
        self.least_cost(price, own_prices)
        resting, sending = (self.priced(price, own_prices).costs + self.process.rises(self.values))[
            :, :2
        ].T
        return np.nan_to_num(resting - sending + price, posinf=1e30, neginf=-1e30)


def _kinds(scenario: SystemScenario) -> Counter:
    return Counter(scenario.lone_sources)


def _numbers_by_kind(scenario: SystemScenario) -> list[np.ndarray]:
    """Return, for each distinct source, the numbers of the limits of one that is like it."""
    return list(dict(zip(scenario.lone_sources, scenario.limit_numbers, strict=True)).values())


def _under_limits(scenario: SystemScenario, kinds: list[SystemSource], budget: WorkBudget) -> tuple:
    """Return the bound, the price of a channel, and those of the limits."""
    counts, numbers = _kinds(scenario), np.concatenate(_numbers_by_kind(scenario))
    labels = [scenario.tallies.limit_labels[number] for number in numbers]
    guess = np.zeros(1 + numbers.size)
    found = relax_under_limits(kinds, [*counts.values()], scenario.channels, guess, labels, budget)
    own, prices = dict(zip(counts, found.own, strict=True)), np.zeros(scenario.tallies.limits)
    for source, its_limits in zip(scenario.lone_sources, scenario.limit_numbers, strict=True):
        prices[its_limits] = own[source]
    return found.bound, found.channel, prices.tolist()


def _relax(scenario: SystemScenario, budget: WorkBudget) -> Relaxation:
    counts, kinds = _kinds(scenario), []
    turn = len(scenario.members) / scenario.channels
    for source in counts:
        limits = source.pilot.age_limits
        deadline = limits[limits < 2000 ** (1 / max(limits.size, 1))].max(initial=0)
        budget_turn = np.ceil(2 * source.pace) if source.tallies.limits else 0
        levels = first_levels(source, max(np.ceil(2 * turn + 8), deadline, budget_turn))
        kinds.append(SystemSource(source, levels, budget))
    if scenario.tallies.limits:
        bound, price, prices = _under_limits(scenario, kinds, budget)
    else:
        arguments = kinds, list(counts.values()), scenario.channels, scenario.typical_cost
        (bound, price), prices = highest_bound(*arguments), []
    for kind in some_of(kinds):
        kind.scenario.recheck(kind.truncated.rows)
    return Relaxation(bound, price, [kind.truncated.levels.tolist() for kind in kinds], prices)


def _memo(scenario: SystemScenario) -> Memo:
    return Memo("relaxed", [scenario.fingerprint, solver_effort()])


def _attempt(scenario: SystemScenario) -> Sequence[Any]:
    """Solve the Lagrangian relaxation, or load it from the cache.

    Returns:
        The relaxation, or why there is none; and whether the limits conflict.
    """

    def solve() -> tuple[Any, bool]:
        try:
            return _relax(scenario, WorkBudget(title="source by source")), False
        except Impossible as error:
            return str(error), True
        except Unsolvable as error:
            return f"a source cannot be solved: {error}", False

    return _memo(scenario).answer(solve)


def try_to_relax(scenario: SystemScenario) -> Relaxation | str:
    """Return the relaxation, which has the levels of each distinct source; or why there is none."""
    if not scenario.is_shared:
        return "it is no SharedChannel"
    found = _attempt(scenario)[0]
    return found if isinstance(found, str) else Relaxation(*found)


def conflict_of(scenario: SystemScenario) -> str:
    """Return which limits cannot be kept even if the channels need only suffice on average."""
    found, is_impossible = _attempt(scenario) if scenario.is_shared else ("", False)
    return found if is_impossible else ""


def lone_sources(
    scenario: SystemScenario, is_observed: bool = False
) -> tuple[list[SystemSource], StateFinder]:
    """Return each distinct source's subproblem, and a finder of their exact or observed states."""
    if isinstance(relaxation := try_to_relax(scenario), str):
        raise InputError(f"{scenario.name!r} has no relaxed bound, as {relaxation}")
    budget, kinds = WorkBudget.unlimited(), list(_kinds(scenario))
    pairs = zip(kinds, relaxation.levels, strict=True)
    lone = [SystemSource(kind, np.array(levels), budget) for kind, levels in pairs]
    numbers = {kind: number for number, kind in enumerate(kinds)}
    parts = [numbers[source] for source in scenario.lone_sources]
    tables = [(each.scenario, each.truncated.levels, each.truncated.rows) for each in lone]
    return lone, (StateFinder.of_observed if is_observed else StateFinder)(scenario, tables, parts)


def soft_levels(lone: list[SystemSource], finder: StateFinder) -> np.ndarray:
    """Return (W,) the levels of all the sources' ages that matter past them, and infinity for the rest."""
    matters = np.concatenate([lone[kind].truncated.matters for kind in finder.parts[:, 2]])
    return np.where(matters, finder.levels, np.inf)


@inlined
def _by_advantage(tables: Any, deciding: Any) -> int:
    """Give each source the priority that ``SharedAdvantages`` does, if its table has the source's state."""
    (search, advantages, soft), row = tables, deciding.seen
    for source in range(deciding.answers.size):
        state = number_of(search, row, source)
        if state < 0:
            return UNABLE
        first, width, beyond = search[3][source, 0], search[3][source, 1], 1.0
        for column in range(first, first + width):
            value = value_of(search[0], row, column)
            if value > soft[column]:
                beyond = max(beyond, value / soft[column])
        deciding.answers[source] = advantages[state] * beyond**2
    return FINE


class SharedAdvantages:
    """The ``AttemptAdvantages`` of a ``SharedChannel``, by the values of the relaxed bound."""

    def __init__(self, scenario: SystemScenario) -> None:
        self.scenario, (lone, self.index) = scenario, lone_sources(scenario, is_observed=True)
        found = try_to_relax(scenario)
        assert isinstance(found, Relaxation)
        self.lone, self.price = lone, found.price
        self.own_prices = [np.array(found.prices)[own] for own in _numbers_by_kind(scenario)]
        pairs = zip(lone, self.own_prices, strict=True)
        advantages = np.concatenate([source.advantages(self.price, own) for source, own in pairs])
        # A state that no search found is far out, where sending is the safe choice.
        self.table = np.append(advantages, advantages[advantages < 1e30].max(initial=1))
        self.soft_levels = soft_levels(lone, self.index)

    def compiled(self) -> CompiledPolicy:
        """Return the policy that serves the greatest advantages above 0, as the compiled loop calls it."""
        scenario = self.scenario
        made = CompiledPolicy(
            scenario.actions, [columns_shown(scenario)], PRIORITIES, may_send(scenario)
        )
        return made.running(_by_advantage, (self.index.search(), self.table, self.soft_levels))

    @cached_property
    def ladder(self) -> PriceLadder:
        changes = []
        for source, prices in zip(self.lone, self.own_prices, strict=True):
            # A price's scale is that price, and what a channel's would be for one step's amount.
            amounts = np.ptp(source.process.excess, axis=1).max(axis=0)
            advantage = max(self.price, 0.1 * source.scenario.typical_cost)
            scales = prices + advantage / np.where(amounts > 0, amounts, 1)
            changes.append(changes_of(partial(source.advantages, self.price), prices, scales))
        return PriceLadder(changes, self.scenario.limit_numbers)

    def __call__(self, seen: Any, raised: np.ndarray | None = None) -> Any:
        scenario = self.scenario
        values = scenario.layout.values(seen._observation)
        states = self.index(scenario.rows(values))
        report(Override.OUTSIDE_TABLE, states.min(axis=1) < 0)
        advantages = self.table[states]
        if raised is not None:
            advantages += self.ladder(states, raised)
        if np.any(values > self.soft_levels):  # past a level, the advantage must go on rising
            beyond = np.maximum.reduceat(values / self.soft_levels, scenario.first_columns, axis=1)
            advantages *= np.maximum(1, beyond) ** 2
        return advantages


class SharedSources(IndependentSources):
    """The ``IndependentSources`` of a ``SharedChannel``."""

    def __init__(self, scenario: SystemScenario) -> None:
        self.scenario = scenario

    def obstacle(self) -> str:
        if self.scenario.has_hidden_fields:
            return "partly hidden from the scheduler"
        found = try_to_relax(self.scenario)
        return f"without a relaxed bound, as {found}" if isinstance(found, str) else ""

    def likely_obstacle(self) -> str:
        """Return the ``obstacle`` if it is known; or else list the first states of a few sources."""
        if self.scenario.has_hidden_fields or _memo(self.scenario).read():
            return self.obstacle()
        try:
            for source in some_of(list(_kinds(self.scenario))):
                levels = first_levels(source, 4)
                TruncatedProcess(source, levels, WorkBudget(), MOST_BYTES, ladder_steps=0)
        except Unsolvable as error:
            return f"without a relaxed bound, as a source cannot be solved: {error}"
        return ""

    def relaxation(self) -> Relaxation | None:
        found = try_to_relax(self.scenario)
        return None if isinstance(found, str) else found

    def grouping(self) -> IndependentGroups:
        scenario, relaxation = self.scenario, self.relaxation()
        assert relaxation
        lone, finder = lone_sources(scenario)
        factors = [
            Factor(lone[kind].process, lone[kind].sends, limits)
            for kind, limits in zip(finder.parts[:, 2], scenario.limit_numbers, strict=True)
        ]
        return IndependentGroups(factors, scenario.channels, relaxation, scenario.typical_cost)

    def advantages(self) -> SharedAdvantages:
        return SharedAdvantages(self.scenario)

    def indices(self, oldest: int) -> list[Indices]:
        self.scenario.pilot  # noqa: B018  A source that is not fit for a channel fails here.
        tables = {source: index_table(source, oldest) for source in _kinds(self.scenario)}
        return [tables[source] for source in self.scenario.lone_sources]
