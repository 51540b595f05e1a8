"""Random small systems under limits, against a linear program that shares no code with the package.

python benchmarks/limits.py [COUNT]
"""

import sys
from dataclasses import dataclass

import numpy as np
from gymnasium import spaces
from scipy.optimize import linprog

import baselines
from aoi_gym import System, evaluate, oracle
from aoi_gym.systems import Age, Choice, Tally

MODES, ACTIONS, TALLIES = 3, 3, 3
OLDEST = 90
"""The linear program stops an endless age here. Every step succeeds with a chance of 0.2 or more."""


@dataclass
class Drawn(System):
    """The tables have an entry for each mode and action. The last tally comes only with a success."""

    moves: np.ndarray
    success: np.ndarray
    charge: np.ndarray
    slots: np.ndarray
    amounts: np.ndarray
    most: int | None
    at_most: list
    at_least: list

    def state(self):
        spent = Tally(TALLIES, self.at_most, self.at_least)
        return {"age": Age(most=self.most), "mode": Choice(MODES), "spent": spent}

    def actions(self):
        return spaces.Discrete(ACTIONS)

    def step(self, state, action, chance):
        slots, amounts = self.slots[state.mode, action], self.amounts[state.mode, action]
        cost = state.age * slots + self.charge[state.mode, action]
        works = chance.flip(self.success[state.mode, action])
        state.spent += amounts
        state.spent[TALLIES - 1] *= works
        state.age = 1 if works else state.age + slots
        state.mode = chance.pick(self.moves[state.mode, action])
        return cost, slots


class Program:
    """Its variables are how often, per unit time, each age, mode and action is met."""

    def __init__(self, system):
        oldest = system.most or OLDEST
        self.shape = oldest, MODES, ACTIONS
        flows = np.zeros((oldest, MODES, *self.shape))
        self.costs, self.amounts = np.zeros(self.shape), np.zeros((TALLIES, *self.shape))
        for pair in np.ndindex(self.shape):
            younger, own = pair[0], pair[1:]  # the age, less 1
            success, slots = system.success[own], system.slots[own]
            flows[pair[:2]][pair] -= 1
            flows[(0, ..., *pair)] += success * system.moves[own]
            flows[(min(younger + slots, oldest - 1), ..., *pair)] += (1 - success) * system.moves[
                own
            ]
            self.costs[pair] = (younger + 1) * slots + system.charge[own]
            self.amounts[(..., *pair)] = system.amounts[own] * [1, 1, success]
        time = np.broadcast_to(system.slots, self.shape)
        self.balance = np.vstack([flows.reshape(oldest * MODES, -1), time.ravel()])
        self.totals = np.eye(len(self.balance))[-1]
        self.amounts = self.amounts.reshape(TALLIES, -1)

    def tallies_under(self, chances):
        """Of the policy with these chances of the actions in each mode."""
        balance = np.sum(self.balance.reshape(-1, *self.shape) * chances, axis=3)
        visits = np.linalg.lstsq(balance.reshape(len(balance), -1), self.totals, rcond=None)[0]
        return self.amounts @ (visits.reshape(*self.shape[:2], 1) * chances).ravel()

    def least_cost(self, system):
        limits = [
            (sign, k, limit)
            for sign, each in ((1, system.at_most), (-1, system.at_least))
            for k, limit in enumerate(each)
            if limit is not None
        ]
        rows = [sign * self.amounts[k] for sign, k, _ in limits]
        return linprog(
            self.costs.ravel(),
            rows,
            [sign * limit for sign, _, limit in limits],
            self.balance,
            self.totals,
        ).fun


class ByMode:
    """Draws its action with chances that depend on the mode."""

    def __init__(self, chances):
        self.totals, self.rng = chances.cumsum(axis=1), np.random.default_rng(0)

    def check_fit(self, env):
        self.read = env.scenario.read

    def predict(self, observations, **_):
        draws = self.rng.random((len(observations), 1))
        return np.sum(self.totals[self.read(observations).mode, :-1] < draws, axis=1), None


def drawn(number):
    """A system, a policy that just keeps its one to three limits, and that policy's true tallies."""
    rng, shape = np.random.default_rng([number, 31]), (MODES, ACTIONS)
    system = Drawn(
        moves=rng.dirichlet(np.ones(MODES), shape),
        success=rng.uniform(0.2, 1, shape),
        charge=rng.uniform(0, 2, shape),
        slots=rng.integers(1, 3, shape),
        amounts=rng.uniform(-0.2, 1, (*shape, TALLIES)) * 10.0 ** rng.integers(-3, 4, TALLIES),
        most=6 if number % 2 else None,
        at_most=[None] * TALLIES,
        at_least=[None] * TALLIES,
    )
    chances = rng.dirichlet(np.full(ACTIONS, 0.5), MODES)
    tallies = Program(system).tallies_under(chances)
    for k in rng.permutation(TALLIES)[: 1 + number % 3]:
        (system.at_most if rng.random() < 0.6 else system.at_least)[k] = float(tallies[k])
    return system, ByMode(chances), tallies


def study(number):
    """The optimum's relative error, how many intervals hold the truth, and the score of ``optimal``."""
    system, policy, tallies = drawn(number)
    least = Program(system).least_cost(system)
    low, high = np.transpose(
        evaluate(policy, system, seed=number, precision=0.01).tallies_ci95["spent"]
    )
    best = evaluate(baselines.make("optimal", system), seed=number, precision=0.01)
    return {
        "error": abs(oracle.causal_optimum(system).cost / least - 1),
        "held": int(np.sum((low <= tallies) & (tallies <= high))),
        "optimal_holds": best.ci95[0] <= least <= best.ci95[1],
        "optimal_is_feasible": best.feasible,
    }


if __name__ == "__main__":
    found = [study(number) for number in range(int(sys.argv[1]) if sys.argv[1:] else 200)]
    totals = {key: sum(each[key] for each in found) for key in found[0]}
    print(
        f"{len(found)} systems; the optimum's largest error is {max(each['error'] for each in found):.1e}"
    )
    print(f"the tallies' intervals hold {totals['held'] / (TALLIES * len(found)):.1%} of the time")
    print(f"optimal keeps the limits in {totals['optimal_is_feasible']}")
    print(f"its interval holds the optimum in {totals['optimal_holds']}")
