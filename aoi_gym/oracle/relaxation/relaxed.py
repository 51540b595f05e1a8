"""Lagrangian relaxation of a slotted scenario: the ``relaxed`` bound, and the advantage of each attempt."""

import dataclasses
import math
from collections import Counter
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.errors import InputError
from aoi_gym.oracle.mdp.iteration import MOST_FACTORED
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.oracle.relaxation.constrained import changes_of, relax_under_limits
from aoi_gym.oracle.relaxation.dual import TOLERANCE, Relaxation, highest_bound
from aoi_gym.oracle.relaxation.single_source import SingleSource
from aoi_gym.oracle.relaxation.warm_start import warm_start
from aoi_gym.oracle.renewal.program import bound_rates, budget_prices
from aoi_gym.oracle.statespace.chains import (
    USUAL_RARITY,
    Chain,
    rarity_for,
    state_count,
    usual_levels,
)
from aoi_gym.scenario import Scenario, Source

MOST_STATES, MOST_WORK = 300_000, 1e8
"""Of one source; and the sum, over different sources, of their states times their largest ages."""
FEW_STATES, MOST_FACTORED_STATES = 100_000, 500_000
"""Over all different sources that are solved by their equations: the aim, and the limit."""
MOST_HIDDEN = 0.05
"""The packets' age that they leave out may be this share of a cycle, or the bound is of little use."""
FEW_SWEPT = 1e6
"""A source with more states times ages gets a ``warm_start``."""
_RARITY = 1e-3


def _may_grow(source: Source, level: int) -> bool:
    """Return whether a level may rise. A deadline's is exact, and a huge cost drowns all in rounding."""
    return source.age_penalty.after is None and bool(source.age_penalty(level) <= 1e11)


class _PricedChain(NamedTuple):
    """A chain whose attempts cost ``charges``. It is swept without a table of all its outcomes."""

    chain: Chain
    charges: np.ndarray
    shortest: float = 1.0

    @property
    def sweep_operations(self) -> float:
        return 20 * self.charges.size

    def rates(self, values: np.ndarray) -> np.ndarray:
        waiting, attempting = self.chain.outcomes(values)
        return self.chain.slot_costs + np.minimum(waiting, attempting + self.charges) - values

    def tabulated(self) -> Process | None:
        if table := self.chain.table:
            table.costs[:, 1] = self.chain.slot_costs + self.charges
        return table


class SlottedSource(SingleSource):
    """The subproblem of a slotted source.

    Without a ``rarity`` it is solved by plain sweeps. Saved agents read the values, so those must stay.
    With one it is solved by its linear equations, which suits a source that is slow or has a limit. To
    keep those few, it then tells fewer ages of its packet apart, which only helps the scheduler.
    """

    def __init__(self, source: Source, polled: bool, level: int, rarity: float | None) -> None:
        self.rarity, self.chain = rarity, Chain(source, polled, level, rarity or USUAL_RARITY)
        options: dict[str, Any] = {"tolerance": TOLERANCE, "floor": 1e-3 * source.weight}
        options |= {"plain_sweeps": 3000, "most_sweeps": 200 * level + 5000}
        if rarity:
            table = self.chain.table
            assert table
            self.sends = np.broadcast_to([0.0, 1.0], table.costs.shape)
            excess = self.sends[..., None] - np.array([source.max_rate] if source.max_rate else [])
            self.process = Process(table.moves, table.costs, table.durations, table.starts, excess)
            options = {"tolerance": TOLERANCE / 1000, "floor": 1e-7 * table.least_size()}
        super().__init__(
            self.chain.slot_costs.size, WorkBudget(math.inf, "source by source"), **options
        )

    def priced(self, price: float, own_prices: Any = ()) -> Any:
        if self.rarity:
            return super().priced(price, own_prices)
        return _PricedChain(self.chain, self.chain.charges + price)

    def first_values(self, priced: Any) -> np.ndarray:
        if self.rarity or self.values.size * self.chain.level <= FEW_SWEPT:
            return self.values
        return warm_start(self.chain, priced.charges, self.values, TOLERANCE / 10)

    def larger(self) -> "SlottedSource | None":
        source, polled, level = self.chain.source, self.chain.polled, self.chain.level * 3 // 2
        if not _may_grow(source, level):
            return None
        if self.rarity:
            fits = _can_be_factored(source, polled, level, self.rarity)
        else:
            fits = state_count(source, polled, level) <= MOST_STATES
        return SlottedSource(source, polled, level, self.rarity) if fits else None

    def advantages(self, price: float, own_prices: Any = ()) -> np.ndarray:
        self.least_cost(price, own_prices)
        return self.chain.advantages(self.values).ravel() - np.sum(own_prices)


def _can_be_factored(source: Source, polled: bool, level: int, rarity: float) -> bool:
    # A state has so many outcomes and, under polling, so many for each age of a packet.
    outcomes = 8 * len(source.link_chain.success)
    states = state_count(source, polled, level, rarity)
    return states <= MOST_FACTORED and states * outcomes * (states / level if polled else 1) <= 1e7


def _kinds(scenario: Scenario) -> list[Source]:
    return [dataclasses.replace(source, name=None) for source in scenario.sources]


def _first_levels(scenario: Scenario) -> dict[Source, int]:
    """Return the first truncation level of each different source."""
    return dict(zip(_kinds(scenario), usual_levels(scenario, _RARITY).tolist(), strict=True))


def _is_swept(scenario: Scenario) -> bool:
    """Return whether it has no limits, and sweeps would solve its sources soon enough."""
    levels = _first_levels(scenario)
    counts = {kind: state_count(kind, scenario.polled, level) for kind, level in levels.items()}
    work = sum(counts[source] * levels[source] for source in levels)
    return not scenario.tallies.limits and max(counts.values()) <= MOST_STATES and work <= MOST_WORK


def _rarities(scenario: Scenario) -> dict[Source, float]:
    """Return, for each different source, the share of its packets' ages that are not told apart."""
    levels = _first_levels(scenario)
    cycles = dict(zip(_kinds(scenario), scenario.cycle, strict=True))
    each = FEW_STATES / max(len(levels), 5)
    return {
        source: min(
            rarity_for(source, scenario.polled, level, each),
            MOST_HIDDEN * cycles[source] / source.gap_law.mean,
        )
        for source, level in levels.items()
    }


def excess_size(scenario: Scenario) -> str:
    """Return what is too large for the relaxation, if anything is."""
    if _is_swept(scenario):
        return ""
    levels, rarities = _first_levels(scenario), _rarities(scenario)
    chains = [(kind, scenario.polled, level, rarities[kind]) for kind, level in levels.items()]
    for chain in (chain for chain in chains if not _can_be_factored(*chain)):
        return f"a source has {state_count(*chain):,} states, and the limit is {MOST_FACTORED:,} or fewer"
    if (total := sum(state_count(*chain) for chain in chains)) > MOST_FACTORED_STATES:
        return f"its sources have {total:,} states, and the limit is {MOST_FACTORED_STATES:,}"
    return ""


def _subproblems(scenario: Scenario, levels: dict[Source, int]) -> dict[Source, SlottedSource]:
    """Make the subproblem of each different source, at its truncation level."""
    rarities = {} if _is_swept(scenario) else _rarities(scenario)
    return {
        kind: SlottedSource(kind, scenario.polled, level, rarities.get(kind))
        for kind, level in levels.items()
    }


def _relax(scenario: Scenario) -> Relaxation:
    counts = Counter(kinds := _kinds(scenario))
    alone = list(_subproblems(scenario, _first_levels(scenario)).values())
    arguments = alone, list(counts.values()), scenario.channels
    if _is_swept(scenario):
        (bound, price), own_prices = highest_bound(*arguments, scenario.typical_cost), []
        bound = 0.0 if bound <= 1e-6 * scenario.weight.min() else bound  # it is all rounding
    else:
        # The paper's convex program gives the first prices. Slow sources leave the channels free.
        guesses = dict(zip(kinds, budget_prices(scenario), strict=True))
        price = bound_rates(scenario).price / scenario.channels if scenario.tallies.limits else 0.0
        guess = np.array([price, *(guesses[kind] for kind in counts if kind.max_rate)])
        # Never to send keeps every max_rate, so no conflict needs their labels.
        bound, price, own = relax_under_limits(*arguments, guess, (), WorkBudget.unlimited())
        prices = dict(zip(counts, own, strict=True))
        own_prices = [float(each) for kind in kinds for each in prices[kind]]
    levels = {each.chain.source: each.chain.level for each in alone}
    return Relaxation(max(0.0, bound), price, [levels[kind] for kind in kinds], own_prices)


def relax(scenario: Scenario) -> Relaxation:
    """Solve the Lagrangian relaxation, or load it from the cache."""
    if excess := excess_size(scenario):
        raise InputError(
            f"scenario {scenario.name!r} is too large to solve source by source: {excess}. Use "
            "fewer states of links, smaller batteries, more channels or more frequent packets"
        )
    return Relaxation(*Memo("relaxed", scenario.fingerprint).answer(lambda: _relax(scenario)))


def _at_optimum(scenario: Scenario) -> dict[Source, tuple[SlottedSource, np.ndarray]]:
    """Make each different source's subproblem at the relaxation's levels, with its limit's price if any."""
    found, kinds = relax(scenario), _kinds(scenario)
    prices = dict(zip((kind for kind in kinds if kind.max_rate), found.prices, strict=True))
    sources = _subproblems(scenario, dict(zip(kinds, found.levels, strict=True)))
    return {
        kind: (source, np.array([prices[kind]] if kind.max_rate else []))
        for kind, source in sources.items()
    }


def own_processes(scenario: Scenario) -> list[Process] | None:
    """Return each source's process at the relaxation's levels; None if one is too large for a table."""
    found = {
        kind: source.process if source.rarity else source.chain.table
        for kind, (source, _) in _at_optimum(scenario).items()
    }
    processes: list[Any] = [found[kind] for kind in _kinds(scenario)]
    return processes if all(processes) else None


@lru_cache(maxsize=8)
def attempt_advantages(scenario: Scenario) -> list[tuple[Chain, np.ndarray]]:
    """Return each source's chain, and the advantage of an attempt in its states at the best prices."""
    price = relax(scenario).price
    found = {
        kind: (source.chain, source.advantages(price, own))
        for kind, (source, own) in _at_optimum(scenario).items()
    }
    return [found[kind] for kind in _kinds(scenario)]


@lru_cache(maxsize=2)
def advantage_changes(scenario: Scenario) -> list[np.ndarray]:
    """Return, for each different source, how its advantages change with the price of its limit."""
    price = relax(scenario).price
    least = max(price, 0.1 * scenario.typical_cost)
    return [
        changes_of(partial(source.advantages, price), own, own + least)
        for source, own in _at_optimum(scenario).values()
    ]
