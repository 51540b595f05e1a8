"""Scores, bounds and optima on small, extreme systems whose true values are known.

Usage: python benchmarks/extremes.py [SYSTEMS] [SECONDS_FOR_EACH_SCORE]

Each family draws a system and a policy. Their exact cost comes from a formula or from a small
chain that is solved here, and shares no code with the package. Where the optimum is known too, the
bounds and the solver are held to it; otherwise to the policy's cost.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

import aoi_gym
import baselines
from aoi_gym import InputError, Scenario, Source, System, oracle
from aoi_gym.scenario import Battery, Deterministic, Link, Penalty
from aoi_gym.systems import Age, Choice, Count
from baselines.runner import Runner


class Case(NamedTuple):
    system: Any
    policy: Any  # a baseline's name, or a function
    cost: float
    optimum: float | None = None


def between(rng, low, high):
    """Even on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def always_send(observation):
    return np.ones(np.shape(observation)[:-1], int)


def slotted(**keys):
    return Scenario([Source(**{"arrival_probability": 1} | keys)], "slotted")


def stationary(moves):
    count = len(moves)
    return np.linalg.solve(
        np.vstack([(moves.T - np.eye(count))[1:], np.ones(count)]), np.eye(count)[-1]
    )


def cost_of_always_sending(success, moves, penalty):
    """The age is above k when the last k attempts all failed."""
    chances, failing, total = stationary(moves), (1 - success)[:, None] * moves, penalty(1)
    for age in range(1, 200_000):
        chances = chances @ failing
        total += (rise := chances.sum() * (penalty(age + 1) - penalty(age)))
        if chances.sum() < 1e-30 and rise < 1e-14 * total:
            return total
    raise AssertionError("the tail is too long")


@dataclass
class Fading(System):
    """One source on a link of two states. Its cost is age ^ exponent, and a fine past a deadline."""

    success: np.ndarray
    leaving: np.ndarray
    exponent: float = 1.0
    after: int = 1
    fine: float = 0.0

    def state(self):
        return {"age": Age(), "link": Choice(2)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = float(state.age) ** self.exponent + self.fine * (state.age > self.after)
        state.age = 1 if chance.flip(action * self.success[state.link]) else state.age + 1
        if chance.flip(self.leaving[state.link]):
            state.link = 1 - state.link
        return cost, 1


@dataclass
class Harvester(System):
    """It starts full. A slot costs 1 if the last one delivered nothing."""

    capacity: int
    harvest: float

    def state(self):
        return {"age": Age(), "energy": Count(1000, start=self.capacity)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost, sends = 1.0 * (state.age > 1), action == 1 and state.energy > 0
        state.age = 1 if sends else state.age + 1
        state.energy = min(state.energy - sends + chance.flip(self.harvest), self.capacity)
        return cost, 1


@dataclass
class Breakdown(System):
    """Sending sometimes breaks the radio, which is fined until it mends."""

    breaks: float
    mends: float
    fine: float

    def state(self):
        return {"age": Age(), "broken": Count(1)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = state.age + self.fine * state.broken
        state.age = 1 if chance.flip(0.8 * action) else state.age + 1
        state.broken = chance.flip(1 - self.mends if state.broken else self.breaks * action)
        return cost, 1


@dataclass
class Phases(System):
    """A link that works once in a period, and a clock that starts anywhere and fines a lag."""

    period: int

    def state(self):
        return {"age": Age(), "link": Count(12), "clock": Count(12)}

    def actions(self):
        return spaces.Discrete(2)

    def start(self, state, chance):
        state.clock = chance.pick(np.full(self.period, 1 / self.period))

    def step(self, state, action, chance):
        cost = state.age * (state.clock == 0)
        state.age = 1 if action and state.link == 0 else state.age + 1
        state.link, state.clock = (state.link + 1) % self.period, (state.clock + 1) % self.period
        return cost, 1


def _link(rng):
    success = np.array([rng.choice([1, 0.9, 0.6]), rng.choice([0, 0.2])])
    leaving = np.array([between(rng, 1e-7, 1), between(rng, 1e-2 if success[1] == 0 else 1e-4, 1)])
    return success, leaving, np.array([[1 - leaving[0], leaving[0]], [leaving[1], 1 - leaving[1]]])


def fades(rng, written):
    (success, leaving, moves), exponent = _link(rng), float(rng.choice([1, 1, 2, 4]))
    cost = cost_of_always_sending(success, moves, lambda age: float(age) ** exponent)
    if written:
        return Case(Fading(success, leaving, exponent), always_send, cost, cost)
    link = Link(tuple(success), tuple(map(tuple, moves)), bool(rng.integers(2)))
    return Case(slotted(link=link, penalty=Penalty("power", exponent)), "max-weight", cost, cost)


def far_deadline(rng, written):
    success, rarity = between(rng, 0.05, 0.9), between(rng, 1e-7, 0.5)
    after = max(1, round(np.log(rarity) / np.log(1 - success)))
    late = (1 - success) ** after
    if written:
        fine = between(rng, 1, 1e7)
        cost = 1 / success + fine * late
        system = Fading(np.full(2, success), np.zeros(2), 1.0, after, fine)
        return Case(system, always_send, cost, cost)
    source = {"success_probability": success, "penalty": Penalty("deadline", after=after)}
    if rng.integers(2):  # beside an ordinary cost, which hides it
        weight = between(rng, 1, 1e7)
        return Case(slotted(**source, weight=weight, cost=1), "max-weight", 1 + weight * late)
    return Case(slotted(**source), "max-weight", late, late)


def steep(rng, _written):
    success = rng.uniform(0.3, 0.95)
    base = (1 / (1 - success)) ** rng.uniform(0.05, 0.85)
    cost = success * base / (1 - (1 - success) * base)
    system = slotted(success_probability=success, penalty=Penalty("exponential", base=base))
    return Case(system, "max-weight", cost, cost)


def battery(rng, written):
    capacity, harvest = round(between(rng, 1, 1000)), 1 - between(rng, 1e-3, 0.7)
    if written:
        return Case(Harvester(capacity, harvest), always_send, 1 - harvest, 1 - harvest)
    system = slotted(success_probability=1, battery=Battery(min(capacity, 300), harvest))
    return Case(system, "max-weight", 1 / harvest)


def breakdown(rng, _written):
    breaks, mends, fine = between(rng, 1e-7, 1), between(rng, 1e-4, 1), between(rng, 1, 1e6)
    return Case(
        Breakdown(breaks, mends, fine), always_send, 1.25 + fine * breaks / (breaks + mends)
    )


def periodic(rng, written):
    period = int(rng.integers(2, 13))
    if written:  # the clock finds each age from 1 to the period equally often
        return Case(Phases(period), always_send, *[(period + 1) / 2 / period] * 2)
    link = Link(tuple(np.eye(period)[0]), tuple(map(tuple, np.roll(np.eye(period), 1, 1))))
    # Two links in the same phase take turns, which doubles their period.
    cost = (period + 1) / 2 + 1 / 2
    system = Scenario([Source(count=2, arrival_probability=1, link=link)], "slotted")
    return Case(system, "max-weight", cost, cost)


def clocks(rng, _written):
    """A packet waits, for half a service on average, if the other came within a service before it."""
    service, apart = rng.uniform(0.05, 0.45), between(rng, 2e-6, 1e-3)
    gaps = (Deterministic(1), Deterministic(1 + apart))
    system = Scenario([Source(arrivals=gap, service=Deterministic(service)) for gap in gaps])
    return Case(system, "round-robin", 0.5 + apart / 4 + service + service**2 / 2)


FAMILIES = [(fades, 0), (fades, 1), (far_deadline, 0), (far_deadline, 1), (steep, 0), (battery, 0)]
FAMILIES += [(battery, 1), (breakdown, 1), (periodic, 0), (periodic, 1), (clocks, 0)]


def study(number, with_bounds=True, **limits):
    """What came of the system with this number."""
    family, written = FAMILIES[number % len(FAMILIES)]
    case = family(np.random.default_rng([number, 21]), written)
    found = {
        "family": f"{family.__name__.replace('_', ' ')}, {'System' if written else 'built-in'}"
    }
    try:
        policy = (
            baselines.make(case.policy, case.system)
            if isinstance(case.policy, str)
            else case.policy
        )
        score = aoi_gym.evaluate(policy, case.system, seed=number, **limits)
    except InputError as error:
        assert "so far apart" in str(error) or "no time passed" in str(error), error
    else:
        if score.converged:  # by how many half-widths it misses
            found["miss"] = abs(score.cost - case.cost) / (score.ci95[1] - score.cost or 1e-300)
    if with_bounds or "miss" not in found:  # so that every system checks some number
        least = case.optimum or case.cost
        bounds = oracle.lower_bounds(case.system, effort=0.1).values()
        found["bounds"] = len(bounds)
        found["high bounds"] = [b.name for b in bounds if b - 2 * b.error > least * (1 + 1e-6)]
        try:
            optimum = oracle.causal_optimum(case.system).cost
        except InputError:
            return found
        found["wrong optimum"] = optimum > least * 1.001 or optimum < (case.optimum or 0) * 0.999
    return found


def report(results):
    groups = {}
    for found in results:
        for name in (found["family"], "**all**"):
            groups.setdefault(name, []).append(found)
    print("| family | systems | converged | held the cost | worst miss, in half-widths | solved |")
    for name, group in sorted(groups.items(), key=lambda pair: pair[0] == "**all**"):
        misses = np.array([found["miss"] for found in group if "miss" in found])
        solved = sum("wrong optimum" in found for found in group)
        held, worst = np.sum(misses <= 1), misses.max(initial=0)
        print(f"| {name} | {len(group)} | {misses.size} | {held} | {worst:.2f} | {solved} |")
    print(
        "bounds above the optimum:", Counter(b for found in results for b in found["high bounds"])
    )
    print("wrong optima:", sum(found.get("wrong optimum", False) for found in results))


if __name__ == "__main__":
    count, seconds = (
        (int(sys.argv[1]) if sys.argv[1:] else 330),
        float(sys.argv[2]) if sys.argv[2:] else 5,
    )
    tasks = {number: partial(study, number, max_seconds=seconds) for number in range(count)}
    results = []
    for number, found in Runner().run(tasks):
        results.append(found)
        if found.get("miss", 0) > 2 or found["high bounds"] or found.get("wrong optimum"):
            print(number, found, file=sys.stderr)
    report(results)
