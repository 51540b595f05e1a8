"""Policies that serve the sources in a repeating pattern, and the search for the best pattern."""

from typing import Any, ClassVar

import numpy as np

from aoi_gym import Scenario
from aoi_gym._support.cache import Memo
from aoi_gym._support.time_limit import check_time
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.problem import Problem, Trait
from aoi_gym.scoring.tuning.coordinate_search import SEED
from aoi_gym.scoring.tuning.pilot_runs import run_pilot
from aoi_gym.systems import AgeCosts
from aoi_gym.systems.policies import simple
from aoi_gym.systems.runtime.decisions import CompiledPolicy
from baselines.policies.base import CODE, Policy, remembered
from baselines.policies.constraints.virtual_queues import within_limits

POPULATION, PARENTS = 192, 24
ANNEALINGS, STEPS_OF_ANNEALING = 8, 12_000
WORK = 1e8
"""Steps times sources for the whole search; a hundredth of that in plain Python."""
Plan = tuple[tuple[int, ...], bool]
"""A pattern, and whether an attempt that fails is repeated until it works."""


def _were_served(scenario: Problem, observations: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return whether each lane's source has the lowest age that it can have; true if ages are hidden."""
    if (entries := scenario.policy_view.fresh_ages) is None:
        return np.ones(len(sources), bool)
    return observations[np.arange(len(sources)), entries[0][sources]] <= entries[1][sources]


class InTurn(Policy):
    """Serves the sources in their order, over and over, whatever comes of it."""

    needs: ClassVar[tuple[str, ...]] = (Trait.SOURCE_ACTIONS,)

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        self.pattern, self.retries = np.arange(self.wait), False
        self.last_places = np.zeros(0, int)

    def _compiled(self) -> CompiledPolicy | None:
        return simple.in_patterns(self.scenario, [self.pattern], [self.retries], [0])

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the actions, and as state each lane's place. If none is passed back, it is kept here."""
        batch, scenario, pattern = np.atleast_2d(observation), self.scenario, self.pattern
        state = remembered(state, episode_start, self.last_places, len(batch))
        places = np.zeros(len(batch), int)
        if state is not None:
            moves: Any = scenario.channels
            if self.retries:
                moves = _were_served(scenario, batch, pattern[state])
            places = (state + moves) % pattern.size
        if episode_start is not None:
            places = np.where(episode_start, 0, places)
        self.last_places = places
        turns = (places[:, None] + np.arange(scenario.channels)) % pattern.size
        actions = scenario.policy_view.serving(pattern[turns])
        return actions if np.ndim(observation) > 1 else actions[0, ...], places


class _SideBySide:
    """Follows each plan in a block of so many lanes, which begin at different places of it."""

    def __init__(self, scenario: Problem, plans: list[Plan], repeats: int) -> None:
        self.scenario, self.sources = scenario, np.concatenate([pattern for pattern, _ in plans])
        lengths = np.array([len(pattern) for pattern, _ in plans])
        self.lengths = lengths.repeat(repeats)
        self.firsts = (lengths.cumsum() - lengths).repeat(repeats)
        self.retries = np.repeat([retries for _, retries in plans], repeats)
        self.first_places = np.tile(np.arange(repeats), len(plans)) % self.lengths
        self.first_places *= not scenario.is_mission  # there the start matters
        self.plans = plans

    def _compiled(self) -> CompiledPolicy | None:
        patterns, retries = zip(*self.plans, strict=True)
        return simple.in_patterns(
            self.scenario, [*patterns], retries, self.firsts + self.first_places
        )

    def predict(self, observations: np.ndarray, state: Any = None, **_: Any) -> tuple[Any, Any]:
        places = self.first_places
        if state is not None:
            served = _were_served(self.scenario, observations, self.sources[self.firsts + state])
            places = (state + (served | ~self.retries)) % self.lengths
        sources = self.sources[self.firsts + places]
        return self.scenario.policy_view.serving(sources[:, None]), places


def _costs(scenario: Problem, plans: list[Plan], repeats: int, steps: int, seed: int) -> np.ndarray:
    if scenario.is_mission:  # as much work, in whole episodes
        episodes = repeats * steps / scenario.episode_length.steps
        repeats = int(np.clip(episodes, repeats, 8 * repeats))
    seeds = [seed * repeats + k for k in range(repeats)]
    policy = within_limits(_SideBySide(scenario, plans, repeats))
    return run_pilot(policy, scenario, seeds, len(plans), steps).costs


def _changed(plan: Plan, sources: int, rng: np.random.Generator) -> Plan:
    """Return the plan with one random mutation, and perhaps more."""
    pattern, retries = list(plan[0]), plan[1]
    first, second, kind, which, more = rng.random(5).tolist()
    i, j = sorted(int(share * (len(pattern) + 1)) for share in (first, second))
    # There are eight moves. The last, which shifts one entry, is at least twice as likely as another.
    move, source = int(9 * kind), int(sources * which)
    if move == 0 and len(pattern) < 8 * sources:
        pattern.insert(i, source)
    elif move == 1 and len(pattern) > 2:
        del pattern[i - 1]
    elif move == 2 and len(pattern) <= 3 * sources:
        pattern = [*pattern[:i], *pattern[i + 1 :], *pattern]
    elif move == 3:
        pattern[i - 1] = source
    elif move == 4:
        pattern[i:j] = pattern[i:j][::-1]
    elif move == 5:
        pattern[i - 1], pattern[i - 2] = pattern[i - 2], pattern[i - 1]
    elif move == 6 and which < 0.3:
        retries = not retries
    else:
        pattern.insert(int(which * len(pattern)), pattern.pop(i - 1))
    plan = tuple(pattern), retries
    return _changed(plan, sources, rng) if more < 0.3 else plan


def _annealed(scenario: Scenario, rng: np.random.Generator) -> list[Plan]:
    """Find first guesses for a slotted scenario by simulated annealing, on a formula in place of runs.

    With repeats, k places of a pattern take k slots and a negative binomial number more.
    """
    from scipy.stats import nbinom

    count, success = len(scenario), 1 / scenario.mean_service.mean()
    costs = AgeCosts(scenario.weight, [source.penalty for source in scenario.sources])
    ages, places = np.arange(1, 400 + 40 * count)[:, None], np.arange(1, 8 * count + 2)
    probabilities = nbinom.pmf(ages - places, places, min(success, 1 - 1e-12))
    by_gap = probabilities.T @ costs(ages).cumsum(axis=0)
    table, never = by_gap.T.tolist(), (costs(1e6 + ages[0]) / success).tolist()

    def cost(pattern: tuple[int, ...]) -> float:
        last = {source: place - len(pattern) for place, source in enumerate(pattern)}
        total = len(pattern) * sum(never[source] for source in range(count) if source not in last)
        for place, source in enumerate(pattern):
            total += table[source][place - last[source] - 1]
            last[source] = place
        return total / len(pattern)

    found = []
    for _ in range(ANNEALINGS):
        check_time()
        plan: Plan = tuple(range(count)) * 2, True
        best = now = cost(plan[0]), plan
        cooling = np.linspace(0.03, 0, STEPS_OF_ANNEALING)
        for temperature in cooling * rng.exponential(size=STEPS_OF_ANNEALING):
            plan = _changed(now[1], count, rng)
            if (value := cost(plan[0])) <= now[0] * (1 + temperature):
                now = value, plan
                best = min(best, now)
        found += [(best[1][0], retries) for retries in (True, False)]
    return found


def _search(scenario: Problem, first_guesses: list[Plan]) -> Plan:
    """Return the best plan of an evolutionary search, which keeps and mutates each generation's best."""
    rng, count = np.random.default_rng(SEED), scenario.senders
    work = WORK if scenario.is_compiled else WORK / 100
    steps = 36 * max(count, 4)  # a pilot run then measures some thirty rounds of the sources
    steps = max(steps, round(scenario.episode_length.steps)) if scenario.is_mission else steps
    repeats = 4 if scenario.is_compiled else 1
    generations = int(np.clip(work / (POPULATION * repeats * steps * (count + 4)), 1, 4 * count))
    in_order: list[Plan] = [(tuple(range(count)), retries) for retries in (False, True)]
    parents = [*first_guesses, *in_order]
    for generation in range(generations // 3 if first_guesses else generations):
        children = (
            _changed(parents[int(len(parents) * rng.random() ** 2)], count, rng)
            for _ in range(POPULATION)
        )
        plans = list(dict.fromkeys([*parents, *children]))
        for kept, more in ((2 * PARENTS, 1), (PARENTS, 4)):  # the promising ones run for longer
            seed = SEED + 2 * generation + (more > 1)
            costs = _costs(scenario, plans, more * repeats, steps, seed)
            plans = [plans[k] for k in np.argsort(costs, kind="stable")[:kept]]
        parents = plans
    finalists = [*parents, *first_guesses, *in_order]
    return finalists[_costs(scenario, finalists, 16 * repeats, 3 * steps, SEED - 1).argmin()]


class Cycle(InTurn):
    """The best repeating pattern that a short search finds, with or without repeating what fails."""

    needs = (Trait.SOURCE_ACTIONS, Trait.SLOTS)
    usual_sources, needs_search = 16, True
    _compiled = InTurn._compiled

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        memo = Memo("cycle", self.scenario.fingerprint, CODE)
        pattern, self.retries = memo.answer(lambda: _search(self.scenario, self.first_guesses()))
        self.pattern = np.array(pattern)

    def first_guesses(self) -> list[Plan]:
        """Return plans to start the search from. Only the slotted model has a formula for them."""
        slotted = self.scenario.built_in
        return _annealed(slotted, np.random.default_rng(SEED)) if slotted else []

    @classmethod
    def obstacle(cls, scenario: Problem) -> str:
        if scenario.actions.shape or scenario.senders < 2:
            return "not of several sources that take turns on one channel"
        sources = scenario.built_in.sources if scenario.built_in else ()
        if all(source.arrival_probability == 1 and not source.battery for source in sources):
            return ""
        return "of sources that do not always have a packet and the energy for it"
