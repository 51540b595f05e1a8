"""A slotted scenario, source by source: the ``relaxed`` bound, and what each attempt is worth."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym.errors import InputError
from aoi_gym.oracle.mdp.iteration import MOST_FACTORED, iterate
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.oracle.relaxation.constrained import as_part, changes_of, relax_under_limits
from aoi_gym.oracle.relaxation.dual import TOLERANCE, Relaxation, highest_bound
from aoi_gym.oracle.renewal.program import bound_rates, budget_prices
from aoi_gym.oracle.statespace.chains import Chain, rarity_for, state_count, usual_levels
from aoi_gym.scenario import Scenario, Source

MOST_STATES, MOST_WORK = 300_000, 1e8
"""Of one source; and the sum, over different sources, of their states times their largest ages."""
FEW_STATES, MOST_FACTORED_STATES = 100_000, 500_000
"""Over all different sources that are solved by their equations: the aim, and the limit."""
MOST_HIDDEN = 0.05
"""The packets' age that they leave out may be this share of a cycle, or the bound is of little use."""
_RARITY = 1e-3


def _may_grow(source: Source, level: int) -> bool:
    """A deadline's cap is exact, and a huge cost would drown the others in rounding."""
    return source.age_penalty.after is None and bool(source.age_penalty(level) <= 1e11)


class _Alone:
    """A source's least cost at a price. Each solution starts from the last."""

    shortest = 1.0

    def __init__(self, source: Source, polled: bool, level: int) -> None:
        self.chain = Chain(source, polled, level)
        self.values = np.zeros(self.chain.slot_costs.size)

    def rates(self, values: np.ndarray) -> np.ndarray:
        waiting, attempting = self.chain.outcomes(values)
        return self.chain.slot_costs + np.minimum(waiting, attempting + self.charges) - values

    def tabulated(self) -> Process | None:
        if table := self.chain.table:
            table.costs[:, 1] = self.chain.slot_costs + self.charges
        return table

    def least_cost(self, price: float) -> float:
        chain, self.charges = self.chain, self.chain.charges + price
        # Saved agents read these values, so the usual sources are solved by sweeps alone.
        sweeps = {"plain_sweeps": 3000, "most_sweeps": 200 * chain.level + 5000}
        found = iterate(self, self.values, TOLERANCE, 1e-3 * chain.source.weight, **sweeps)  # type: ignore[arg-type]
        self.values = found.values
        return found.low

    def larger(self) -> "_Alone | None":
        source, polled, level = self.chain.source, self.chain.polled, self.chain.level * 3 // 2
        fits = _may_grow(source, level) and state_count(source, polled, level) <= MOST_STATES
        return _Alone(source, polled, level) if fits else None


class _Factored:
    """A source that is slow or has a budget. It is solved by its equations, which no slowness hinders.

    To keep those few, it tells fewer ages of its packet apart. That only helps the scheduler.
    """

    def __init__(self, source: Source, polled: bool, level: int, rarity: float) -> None:
        self.chain, self.rarity = Chain(source, polled, level, rarity), rarity
        table = self.chain.table
        assert table
        self.sends = np.broadcast_to([0.0, 1.0], table.costs.shape)
        excess = self.sends[..., None] - np.array([source.max_rate] if source.max_rate else [])
        self.process = Process(table.moves, table.costs, table.durations, table.starts, excess)

    def larger(self) -> "_Factored | None":
        source, polled, level = self.chain.source, self.chain.polled, self.chain.level * 3 // 2
        fits = _may_grow(source, level) and _can_be_factored(source, polled, level, self.rarity)
        return _Factored(source, polled, level, self.rarity) if fits else None

    def advantages_at(self, price: float) -> Callable[[np.ndarray], np.ndarray]:
        """With that price for a channel, its worths as a function of the price of its budget."""
        part = as_part(self, ())

        def advantages(own_prices: np.ndarray) -> np.ndarray:
            values = part.solve(np.append(price, own_prices), None).values
            return self.chain.advantages(values).ravel() - own_prices.sum()

        return advantages


def _can_be_factored(source: Source, polled: bool, level: int, rarity: float) -> bool:
    outcomes = 8 * len(
        source.link_chain.success
    )  # of a state; polling has one for each age of a packet
    states = state_count(source, polled, level, rarity)
    return states <= MOST_FACTORED and states * outcomes * (states / level if polled else 1) <= 1e7


def _kinds(scenario: Scenario) -> list[Source]:
    return [dataclasses.replace(source, name=None) for source in scenario.sources]


def _first_levels(scenario: Scenario) -> dict[Source, int]:
    """For each different source."""
    return dict(zip(_kinds(scenario), usual_levels(scenario, _RARITY).tolist(), strict=True))


def _is_swept(scenario: Scenario) -> bool:
    """Whether it has no limits, and sweeps would solve its sources soon enough."""
    levels = _first_levels(scenario)
    counts = {
        source: state_count(source, scenario.polled, level) for source, level in levels.items()
    }
    work = sum(counts[source] * levels[source] for source in levels)
    return not scenario.tallies.limits and max(counts.values()) <= MOST_STATES and work <= MOST_WORK


def _rarities(scenario: Scenario) -> dict[Source, float]:
    """For each different source: the share of its packets' ages that are not told apart."""
    levels, cycles = (
        _first_levels(scenario),
        dict(zip(_kinds(scenario), scenario.cycle, strict=True)),
    )
    each = FEW_STATES / max(len(levels), 5)
    return {
        source: min(
            rarity_for(source, scenario.polled, level, each),
            MOST_HIDDEN * cycles[source] / source.gap_law.mean,
        )
        for source, level in levels.items()
    }


def excess_size(scenario: Scenario) -> str:
    """What is too large for the relaxation, if anything is."""
    if _is_swept(scenario):
        return ""
    levels, rarities = _first_levels(scenario), _rarities(scenario)
    chains = [
        (source, scenario.polled, level, rarities[source]) for source, level in levels.items()
    ]
    for chain in (chain for chain in chains if not _can_be_factored(*chain)):
        return f"a source has {state_count(*chain):,} states, and the limit is {MOST_FACTORED:,} or fewer"
    if (total := sum(state_count(*chain) for chain in chains)) > MOST_FACTORED_STATES:
        return f"its sources have {total:,} states, and the limit is {MOST_FACTORED_STATES:,}"
    return ""


def _relax_by_equations(scenario: Scenario) -> Relaxation:
    kinds, rarities = _kinds(scenario), _rarities(scenario)
    # The paper's convex program gives the first prices. Slow sources leave the channels free.
    counts, guesses = Counter(kinds), dict(zip(kinds, budget_prices(scenario), strict=True))
    price = bound_rates(scenario).price / scenario.channels if scenario.tallies.limits else 0.0
    guess = np.array([price, *(guesses[kind] for kind in counts if kind.max_rate)])
    levels = _first_levels(scenario)
    alone = [_Factored(kind, scenario.polled, levels[kind], rarities[kind]) for kind in counts]
    # Never to send keeps every max_rate, so no conflict needs their labels.
    found = relax_under_limits(alone, list(counts.values()), scenario.channels, guess, (), None)
    levels = {each.chain.source: each.chain.level for each in alone}
    prices = dict(zip(counts, found.own, strict=True))
    own_prices = [float(price) for kind in kinds for price in prices[kind]]
    return Relaxation(
        max(0.0, found.bound), found.channel, [levels[kind] for kind in kinds], own_prices
    )


def _relax(scenario: Scenario) -> Relaxation:
    if not _is_swept(scenario):
        return _relax_by_equations(scenario)
    kinds, levels = _kinds(scenario), _first_levels(scenario)
    counts = Counter(kinds)
    alone = [_Alone(kind, scenario.polled, levels[kind]) for kind in counts]
    bound, price = highest_bound(
        alone, list(counts.values()), scenario.channels, scenario.typical_cost
    )
    levels = {each.chain.source: each.chain.level for each in alone}
    is_rounding = bound <= 1e-6 * scenario.weight.min()
    return Relaxation(0.0 if is_rounding else bound, price, [levels[kind] for kind in kinds])


def relax(scenario: Scenario) -> Relaxation:
    """The bound, with the price and the caps on ages that give it. It is kept on disk."""
    if excess := excess_size(scenario):
        raise InputError(
            f"scenario {scenario.name!r} is too large to solve source by source: {excess}. Use "
            "fewer states of links, smaller batteries, more channels or more frequent packets"
        )
    return Relaxation(*Memo("relaxed", scenario.fingerprint).answer(lambda: _relax(scenario)))


def _factored(scenario: Scenario) -> dict[Source, tuple[_Factored, np.ndarray]]:
    """Each different source under the relaxation's caps, and the price of its budget if it has one."""
    found, kinds, rarities = relax(scenario), _kinds(scenario), _rarities(scenario)
    prices = dict(zip((kind for kind in kinds if kind.max_rate), found.prices, strict=True))
    return {
        kind: (
            _Factored(kind, scenario.polled, level, rarities[kind]),
            np.array([prices[kind]] if kind.max_rate else []),
        )
        for kind, level in dict(zip(kinds, found.levels, strict=True)).items()
    }


def own_processes(scenario: Scenario) -> list[Process] | None:
    """Each source's, with its budget's excess, under the relaxation's caps; None if one is too large."""
    kinds, found = _kinds(scenario), {}
    if not _is_swept(scenario):
        found = {kind: source.process for kind, (source, _) in _factored(scenario).items()}
    for kind, level in zip(kinds, relax(scenario).levels, strict=True):
        if kind not in found:
            if not (table := Chain(kind, scenario.polled, level).table):
                return None
            found[kind] = table
    return [found[kind] for kind in kinds]


@lru_cache(maxsize=8)
def attempt_advantages(scenario: Scenario) -> list[tuple[Chain, np.ndarray]]:
    """For each source: its chain, and ``Chain.advantages`` at the best prices, less its budget's own."""
    _, price, levels, _ = relax(scenario)
    kinds, found = _kinds(scenario), {}
    if _is_swept(scenario):
        for kind, level in dict(zip(kinds, levels, strict=True)).items():
            alone = _Alone(kind, scenario.polled, level)
            alone.least_cost(price)
            found[kind] = alone.chain, alone.chain.advantages(alone.values)
    else:
        for kind, (source, own) in _factored(scenario).items():
            found[kind] = source.chain, source.advantages_at(price)(own)
    return [found[kind] for kind in kinds]


@lru_cache(maxsize=2)
def advantage_changes(scenario: Scenario) -> list[np.ndarray]:
    """For each different source of a scenario with limits, how its worths change with its price."""
    price = relax(scenario).price
    least = max(price, 0.1 * scenario.typical_cost)
    return [
        changes_of(source.advantages_at(price), own, own + least)
        for source, own in _factored(scenario).values()
    ]
