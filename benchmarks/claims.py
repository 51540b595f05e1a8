"""Optima, bounds and indices of small systems that hide how their ages matter, against brute force.

Usage: python benchmarks/claims.py [COUNT]

The brute-force solver shares no code with the package. It has the model written out again as
chances, stops ages far beyond every threshold, and never takes the action with the huge penalty.
"""

import sys
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from gymnasium import spaces
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import aoi_gym
from aoi_gym import oracle
from aoi_gym._support.work_budget import solving
from aoi_gym.systems import Age, Count
from baselines.runner import Runner

FAMILIES = "chance of the age", "chance of a rest", "rare mode", "late mode", "late age", "penalty"
COPIES = 12
"""For the relaxed bound, so many of a source share two channels."""


@dataclass(frozen=True)
class Sly(aoi_gym.System):
    """One source. By default a slot costs its age, and an attempt works with the chance ``young``."""

    unit: float
    charge: float
    young: float
    old: float  # the chance tends to this one as the age grows
    halfway: float = 5.0  # and is halfway there at this age
    rest: float = 0.0  # if above 0, a rest of so many slots gives an attempt half of its chance
    alarm: float = 1.0  # the age costs only in an alarm, which has this chance in each slot
    clock: int = 0  # and only once so many slots have passed
    threshold: int = 0  # past this age, if it is above 0, a slot costs ``beyond``
    beyond: float = 0.0
    slope: float = 1.0  # what a slot of age costs before that
    penalty: float = 0.0  # for an attempt on an empty battery; with 0 there is no battery
    harvest: float = 1.0

    def state(self):
        counts = {"alarm": Count(1), "clock": Count(self.clock), "battery": Count(2)}
        return {"age": Age(), "rested": Age()} | counts

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost, works = self.charge * action, False
        if state.alarm and state.clock == self.clock:
            is_past = 0 < self.threshold < state.age
            cost += (self.beyond if is_past else self.slope * state.age) / self.alarm
        if action == 1 and self.penalty > 0 and state.battery == 0:
            cost += self.penalty
        elif action == 1:
            p = self.young + (self.old - self.young) * state.age / (state.age + self.halfway)
            works = chance.flip(p * state.rested / (state.rested + self.rest))
            state.battery -= self.penalty > 0
        if self.penalty > 0 and chance.flip(self.harvest):
            state.battery = min(2, state.battery + 1)
        state.age = 1 if works else state.age + 1
        state.rested = 1 if action == 1 or self.rest == 0 else state.rested + 1
        state.alarm = int(chance.flip(self.alarm))
        state.clock = min(state.clock + 1, self.clock)
        return self.unit * cost, 1


def draw(number):
    rng, family = np.random.default_rng([number, 30]), FAMILIES[number % len(FAMILIES)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    young = rng.uniform(0.3, 0.95)
    system = Sly(between(1e-9, 1e9), between(0.05, 20), young, young)
    if family == "chance of the age":
        changes = {"old": rng.uniform(0.25, 1), "halfway": between(1, 40)}
    elif family == "chance of a rest":
        changes = {"rest": between(0.5, 4), "young": 0.9, "old": 0.9}
    elif family == "rare mode":
        changes = {"alarm": between(1e-9, 1e-2), "slope": between(0.01, 1)}
    elif family == "late mode":
        changes = {"clock": int(rng.integers(70, 200))}
    elif family == "late age":  # a far deadline, or an age past which the source is cheap to leave
        changes = {"threshold": int(rng.integers(40, 150)), "beyond": between(0.5, 1e4)}
        changes["slope"] = float(rng.integers(2))
        changes["alarm"] = between(1e-6, 1e-2) if rng.random() < 0.3 else 1.0
    else:
        changes = {"penalty": between(1e6, 1e18), "harvest": rng.uniform(0.25, 0.8)}
    return family, replace(system, **changes)


class BruteForce:
    """The long run of a ``Sly`` source, in its own unit. A state is (age, rested, alarm, battery)."""

    def __init__(self, system):
        self.system, self.cap = system, 110 if system.rest else 500
        self.states, entries, costs = [(1, 1, 0, 0)], [], []
        self.number = {self.states[0]: 0}
        for state in self.states:  # the list grows as it is read
            for action in (0, 1):
                for chance, following in self.outcomes(state, action):
                    if following not in self.number:
                        self.number[following] = len(self.states)
                        self.states.append(following)
                    entries.append((chance, len(costs), self.number[following]))
                costs.append(self.cost(state, action))
        chances, rows, columns = zip(*entries, strict=True)
        self.moves = sparse.csr_array((chances, (rows, columns)), (len(costs), len(self.states)))
        self.costs, self.policy = np.reshape(costs, (-1, 2)), np.zeros(len(self.states), int)
        self.policy[np.isfinite(self.costs[:, 1])] = 1

    def cost(self, state, action):
        (age, _, alarm, battery), s = state, self.system
        if action and s.penalty and not battery:
            return np.inf
        of_age = s.beyond if s.threshold and age > s.threshold else s.slope * age
        return s.charge * action + alarm * of_age / s.alarm

    def outcomes(self, state, action):
        (age, rested, _, battery), s = state, self.system
        share = age / (age + s.halfway)
        works = action * ((1 - share) * s.young + share * s.old) * rested / (rested + s.rest)
        rested = min(rested + 1, self.cap) if s.rest and not action else 1
        left, harvest = max(battery - action, 0), s.harvest if s.penalty else 0
        for first, new_age in ((works, 1), (1 - works, min(age + 1, self.cap))):
            for second, alarm in ((s.alarm, 1), (1 - s.alarm, 0)):
                for third, charged in ((harvest, min(left + 1, 2)), (1 - harvest, left)):
                    if first * second * third:
                        yield first * second * third, (new_age, rested, alarm, charged)

    def solve(self, price):
        """The least cost, and what sending saves in each state. It is Howard's policy iteration."""
        size, costs = len(self.states), self.costs + np.array([0, price])
        every, kept = (
            np.arange(size),
            1 - 1e-12,
        )  # a trace of discount serves several closed classes
        for _ in range(2000):
            equations = sparse.eye_array(size) - kept * self.moves[2 * every + self.policy]
            equations = sparse.hstack([np.ones((size, 1)), equations.tocsc()[:, 1:]], "csc")
            values = spsolve(equations, costs[every, self.policy])
            least, values[0] = values[0], 0
            totals = costs + kept * (self.moves @ values).reshape(-1, 2)
            margin = 1e-10 * (np.abs(values) + abs(least))
            better = totals.min(axis=1) < totals[every, self.policy] - margin
            if not better.any():
                return least, totals[:, 0] - totals[:, 1]
            self.policy = np.where(better, totals.argmin(axis=1), self.policy)
        raise RuntimeError("brute force did not settle")

    def relaxed(self):
        def dual(price):
            return self.solve(price)[0] - price * 2 / COPIES

        found = optimize.minimize_scalar(
            lambda p: -dual(p), bounds=(0, 400), options={"xatol": 0.01}
        )
        return max(dual(0), -found.fun)

    def is_index(self, state, index):
        """Whether sending is best at a price a little below it, and resting at one a little above."""
        if np.isinf(index):  # then the same is best at any price
            return self.solve(np.sign(index) * 1e3)[1][self.number[state]] * np.sign(index) >= -1e-6
        step = 2e-3 * (abs(index) + self.system.charge)
        below, above = (self.solve(index + way * step)[1][self.number[state]] for way in (-1, 1))
        return below >= -1e-6 * step and above <= 1e-6 * step


def _wrong_indices(system, brute):
    """How many of some rows of the table are wrong; None if there is no table to check."""
    try:
        with solving(0.2):
            (table,) = oracle.whittle_indices(system, oldest=6)
    except aoi_gym.InputError:
        return None
    if not table.indexable:
        return None
    names, wrong = ("age", "rested", "alarm", "battery"), 0
    rows = [row for row in table.rows() if row["clock"] == system.clock]
    for row in rows[:: max(1, len(rows) // 4)]:
        state = tuple(row[name] for name in names)
        if state in brute.number and np.isfinite(brute.cost(state, 1)):
            wrong += not brute.is_index(state, row["whittle index"] / system.unit)
    return wrong


def study(number):
    """Ours and brute force's, in the system's own unit. Ours is None where it makes no claim."""
    family, system = draw(number)
    brute = BruteForce(system)
    found = {"family": family, "true optimum": brute.solve(0)[0], "true relaxed": brute.relaxed()}
    try:
        found["optimum"] = oracle.causal_optimum(system).cost / system.unit
    except aoi_gym.InputError:
        found["optimum"] = None
    found["bound"] = max(oracle.lower_bounds(system).values(), default=-np.inf) / system.unit
    relaxed = oracle.lower_bounds(aoi_gym.SharedChannel([system] * COPIES, 2)).get("relaxed")
    found["relaxed"] = relaxed and relaxed / system.unit
    found["wrong indices"] = _wrong_indices(system, brute)
    return found


def mistakes(found):
    optimum, slack = found["true optimum"], 1e-9
    checks = {
        "optimum": found["optimum"] is not None
        and abs(found["optimum"] - optimum) > 2e-4 * optimum + slack,
        "bound": found["bound"] > optimum * (1 + 1e-5) + slack,
        "relaxed": (found["relaxed"] or 0) > found["true relaxed"] * (1 + 2e-4) + slack,
        "index": found["wrong indices"],
    }
    return [name for name, is_wrong in checks.items() if is_wrong]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 204
    totals = {name: Counter() for name in (*FAMILIES, "**all**")}
    for number, found in Runner().run({k: partial(study, k) for k in range(count)}):
        answered = [
            key for key in ("optimum", "relaxed", "wrong indices") if found[key] is not None
        ]
        if mistakes(found) or len(answered) < 3:
            print(number, mistakes(found), found, file=sys.stderr)
        for name in (found["family"], "**all**"):
            totals[name].update(["systems", *answered, *["wrong"] * bool(mistakes(found))])
    print("| family | systems | optimum given | relaxed given | indices given | wrong |")
    for name, total in totals.items():
        columns = "systems", "optimum", "relaxed", "wrong indices", "wrong"
        print("|", " | ".join([name, *(str(total[key]) for key in columns)]), "|")
