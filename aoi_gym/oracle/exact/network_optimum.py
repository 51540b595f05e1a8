"""Solve a small slotted scenario exactly, by relative value iteration on the product of its sources."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.observations import Features
from aoi_gym.oracle.capabilities import Decider, ExactSolution
from aoi_gym.oracle.mdp.column_generation import Part, mix
from aoi_gym.oracle.mdp.finding import (
    NO_ONE_POLICY,
    TOLERANCE,
    TRUNCATION_TOLERANCE,
    Arrays,
    Finding,
    why_open,
)
from aoi_gym.oracle.mdp.iteration import Solution, iterate
from aoi_gym.oracle.mdp.process import Process, product
from aoi_gym.oracle.mdp.randomising import drawn, probabilities_of
from aoi_gym.oracle.relaxation.relaxed import excess_size, relax
from aoi_gym.oracle.statespace.chains import Chain, Locator, state_count, usual_levels
from aoi_gym.oracle.statespace.enumeration import sender_sets
from aoi_gym.oracle.statespace.refinement import raise_levels
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.network import LARGEST_PENALTY

MAX_WORK = 5e7
"""The most states times the largest age level, which sets the number of sweeps, at the first levels.
Raising the levels may take ten times as much."""
MOST_OUTCOMES = 2e7
"""The most for which the table of all outcomes is written out."""
_RARITY = 1e-5
_NOT_SMALL = "it is too large, is not slotted, or has an unseen link"
_TOO_OLD = "its ages grow too large"


def _rarity_of_packets(source: Any) -> float:
    """Return the probability below which a long wait for a packet is ignored.

    A linear cost can neglect such waits, but a penalty may consist of them.
    """
    return 1e-300 if source.penalty else 1e-6


def _work(scenario: Scenario, levels: np.ndarray) -> float:
    sources = zip(scenario.sources, levels.tolist(), strict=True)
    counts = (state_count(s, scenario.polled, level, _rarity_of_packets(s)) for s, level in sources)
    return math.prod(map(float, counts)) * levels.max()


def is_small(scenario: Scenario) -> bool:
    """Return whether the solver takes the scenario. An unseen link's belief has no end of states."""
    if "causal-optimum" not in scenario.rules.bounds(scenario) or len(scenario) > 6:
        return False
    if not all(source.link_chain.seen for source in scenario.sources):
        return False
    most = MAX_WORK / (5 if scenario.tallies.limits else 1)  # it is then solved many times
    return _work(scenario, usual_levels(scenario, _RARITY)) <= most and not excess_size(scenario)


def chains_of(scenario: Scenario, levels: np.ndarray) -> list[Chain]:
    """Make each source's chain at its truncation level."""
    sources = zip(scenario.sources, levels.tolist(), strict=True)
    return [Chain(s, scenario.polled, level, _rarity_of_packets(s)) for s, level in sources]


class _Together:
    """The product of the chains. Its rates come source by source, without a table of all outcomes."""

    shortest = 1.0

    def __init__(self, chains: list[Chain], channels: int) -> None:
        self.chains, self.channels = chains, channels
        self.slot_costs = functools.reduce(np.add.outer, [chain.slot_costs for chain in chains])
        sets = sender_sets(len(chains), channels).tolist()
        self.choices = [tuple(source for source in row if source < len(chains)) for row in sets]

    @property
    def sweep_operations(self) -> float:
        return 20.0 * self.slot_costs.size * len(self.choices)

    def options(self, values: np.ndarray) -> list[np.ndarray]:
        """Return, for each set of sources that may attempt, their charges plus the next slot's mean value."""
        found: dict[tuple, np.ndarray] = {(): values}
        for index, chain in enumerate(self.chains):  # its axis is the first, and moves to the end
            later = {}
            for senders, ahead in found.items():
                by_state = np.ascontiguousarray(ahead).reshape(chain.charges.size, -1)
                waiting, attempting = chain.outcomes(by_state)
                later[senders] = waiting.T
                # An infinite charge would turn into NaN further on.
                if len(senders) < self.channels:
                    later[*senders, index] = attempting.T + np.minimum(chain.charges, 1e100)
            found = later
        return [found[senders].ravel() for senders in self.choices]

    def rates(self, values: np.ndarray) -> np.ndarray:
        return self.slot_costs.ravel() + functools.reduce(np.minimum, self.options(values)) - values

    def tabulated(self) -> None:
        """Return no table, since ``solve`` has tried that already."""

    def table(self) -> Process | None:
        """Write out all its outcomes, unless they are too many."""
        own: list[Any] = [chain.table for chain in self.chains]
        if not all(own):
            return None
        sends = [[int(index in senders) for index in range(len(own))] for senders in self.choices]
        rows = [list(zip(own, row, strict=True)) for row in sends]
        if sum(math.prod(float(t.moves[a::2].nnz) for t, a in row) for row in rows) > MOST_OUTCOMES:
            return None
        sums = (functools.reduce(np.add.outer, [t.costs[:, a] for t, a in row]) for row in rows)
        return product(own, sends, np.column_stack([each.ravel() for each in sums]))


def _mix_under_limits(
    scenario: Scenario, table: Process, budget: WorkBudget
) -> tuple[Solution, Arrays]:
    choices = sender_sets(len(scenario), scenario.channels)
    sends = np.any(choices[:, :, None] == np.arange(len(scenario)), axis=1)
    excess = scenario.tallies.excess(sends)
    table.excess = np.broadcast_to(excess, (table.size, *excess.shape))
    part = Part(table, range(scenario.tallies.limits))
    mixture = mix([part], np.array(relax(scenario).prices), 1.5, budget)
    values, probabilities = part.solve(mixture.prices, budget).values, None
    if mixture.is_closed:
        probabilities = probabilities_of(part, mixture)
    solution = Solution(mixture.low, mixture.cost, mixture.is_closed, values)
    arrays: Any = {"probabilities": probabilities, "prices": mixture.prices / len(scenario)}
    return solution, {} if probabilities is None else arrays


def _solve_under(
    scenario: Scenario, levels: np.ndarray, budget: WorkBudget
) -> tuple[Solution, Arrays]:
    """Return the solution, and the arrays of its policy if it has one."""
    together = _Together(chains_of(scenario, levels), scenario.channels)
    best, floor = np.zeros(together.slot_costs.size, int), 1e-7 * float(scenario.weight.min())
    arrays: Arrays = {}
    if table := together.table():
        kept = table.reached(table.links)
        # An empty battery at the start, which scores try, also needs its actions.
        kept |= any(source.battery for source in scenario.sources)
        table = table.only(kept)
        if scenario.tallies.limits:
            solution, arrays = _mix_under_limits(scenario, table, budget)
            if not arrays:
                return solution, {}
            probabilities = np.eye(1, table.costs.shape[1]).repeat(best.size, axis=0)
            probabilities[kept] = arrays["probabilities"]
            best = probabilities.argmax(axis=1)
            arrays["probabilities"] = probabilities.reshape(*together.slot_costs.shape, -1)
        else:
            solution = iterate(table, np.zeros(table.size), TOLERANCE, floor, budget=budget)
            table.rates(solution.values)
            best[kept] = table.best
    elif scenario.tallies.limits:  # which need the table
        return Solution(0.0, np.inf, False, np.zeros(0)), {}
    else:
        solution = iterate(together, np.zeros(best.size), TOLERANCE, floor, budget=budget)
        best = np.argmin(together.options(solution.values), axis=0)
    choices = sender_sets(len(scenario), scenario.channels).astype(np.int8)
    chosen = choices[best.reshape(together.slot_costs.shape)]
    return solution, arrays | {"actions": chosen if scenario.channels > 1 else chosen[..., 0]}


class _Truncation(NamedTuple):
    """The optimum at some truncation levels."""

    levels: np.ndarray
    solution: Solution
    arrays: Arrays
    cost: float
    low: float  # the best lower bound so far


def solve(scenario: Scenario, budget: WorkBudget) -> tuple[Finding, Arrays]:
    """Find the optimum, raising the truncation levels until the cost stops moving.

    A deadline's level is exact from the first.
    """
    if not is_small(scenario):
        return Finding(_NOT_SMALL), {}
    count, usual = len(scenario), usual_levels(scenario, _RARITY)
    penalties = [source.age_penalty for source in scenario.sources]
    grows = np.array([penalty.after is None for penalty in penalties])
    if any(source.penalty for source in scenario.sources):  # the usual may then be far too low
        usual = np.maximum(usual, relax(scenario).levels)

    def times(factor: float, levels: np.ndarray) -> np.ndarray:
        return np.where(grows, np.ceil(factor * levels), levels).astype(int)

    def solved(levels: np.ndarray, low: float) -> _Truncation | None:
        if _work(scenario, levels) > 10 * MAX_WORK:
            return None
        solution, arrays = _solve_under(scenario, levels, budget)
        cost = max(0.0, solution.low + solution.high) / 2 / count
        return _Truncation(levels, solution, arrays, cost, max(low, solution.low / count))

    def larger(lower: _Truncation) -> _Truncation | None:
        wanted = usual if lower is first else times(1.4, lower.levels)
        levels = np.maximum(wanted, lower.levels + grows)
        is_huge = any(
            f(age) >= LARGEST_PENALTY / 2 for f, age in zip(penalties, levels, strict=True)
        )
        goes_on = lower.solution.closed and grows.any() and not is_huge
        return solved(levels, lower.low) if goes_on else None

    def agree(lower: _Truncation, higher: _Truncation) -> bool:
        return abs(higher.cost - lower.cost) <= TRUNCATION_TOLERANCE * abs(higher.cost)

    if not (first := solved(times(0.8, usual), 0.0)):
        return Finding(_TOO_OLD, low=0.0), {}
    lower, higher = raise_levels(first, larger, agree)
    levels, solution, arrays, cost, low = higher or lower
    if not solution.closed:
        why_not = why_open(budget) if solution.values.size else "it has too many outcomes"
        return Finding(why_not, low=low), {}
    if grows.any() and not higher:
        return Finding(_TOO_OLD, low=low), {}
    if not arrays:
        return Finding(NO_ONE_POLICY, low=low), {}
    cost, prices = cost if solution.low > 0 else 0.0, arrays.pop("prices", np.zeros(0)).tolist()
    finding = Finding("", cost, low, cost, solution.values.size, prices)
    return finding, arrays | {"cost": np.array(cost), "levels": levels}


class NetworkSolution(ExactSolution):
    """The ``ExactSolution`` of a slotted scenario."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.scenario = scenario

    @property
    def is_worth_trying(self) -> bool:
        return is_small(self.scenario)

    def solve(self, budget: WorkBudget) -> tuple[Finding, Arrays]:
        return solve(self.scenario, budget)

    def foreseen_obstacle(self) -> str:
        return "" if self.is_worth_trying else _NOT_SMALL

    def decider(self) -> Decider:
        arrays = self.arrays()
        locate = Locator(self.scenario, chains_of(self.scenario, arrays["levels"]))
        choices = sender_sets(len(self.scenario), self.scenario.channels)
        return functools.partial(_decide, locate, arrays, choices)


def _decide(
    locate: Locator, arrays: Arrays, choices: np.ndarray, seen: Features, rng: np.random.Generator
) -> np.ndarray:
    _, states = locate(seen)
    if locate.links.max() > 1:
        states += seen.link.argmax(axis=2) * locate.energies
    if "probabilities" not in arrays:
        return arrays["actions"][tuple(states.T)].astype(int)
    chosen = choices[drawn(arrays["probabilities"][tuple(states.T)], rng)]
    return chosen if choices.shape[1] > 1 else chosen[:, 0]
