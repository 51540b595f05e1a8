"""The causal optimum of a system that is written in Python.

Under any caps on its ages, the optimum lies between two numbers. Below it is the least cost of the
optimistic process (see ``capping``). Above it is the true cost of the capped process's best policy
(see ``tails``). The caps are raised until the two agree.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.oracle.capabilities import Decider, ExactSolution
from aoi_gym.oracle.capping import CappedProcess, first_caps
from aoi_gym.oracle.finder import StateFinder
from aoi_gym.oracle.finding import CAP_TOLERANCE, TOLERANCE, Arrays, Finding, why_open
from aoi_gym.oracle.iteration import iterate
from aoi_gym.oracle.patience import Patience
from aoi_gym.oracle.search import MOST_BYTES, TooLarge, Unsolvable, all_actions
from aoi_gym.oracle.tails import Tails
from aoi_gym.systems.scenario import SystemScenario

FEW_OUTCOMES = 400_000
"""A process with fewer is solved in a moment, so its caps are doubled, and not raised by a third."""
FEW_STATES = 4000
"""With fewer, caps are raised even once the optimum is known. The policy then knows more states."""
HIGHEST_CAP = 1e6
LOST_SHARE = 0.3
"""Far past a cap, this share of the policy's actions are drawn at random, so that it cannot stay stuck."""
LARGEST_VALUE = 1e20
"""Caps are not raised without need once a value is so large, as rounding then drowns the others."""


class Solved:
    """The solution of a capped process. It starts from the values of an ``earlier`` one.

    Attributes:
        cost: the capped process's least.
        low: a lower bound on the system's own least cost, even if the solver did not settle.
        is_closed: whether it did settle.
        policy: the number of the best action in each state.
    """

    values: np.ndarray

    def __init__(
        self, capped: CappedProcess, patience: Patience, earlier: "Solved | None" = None
    ) -> None:
        self.capped, process = capped, capped.process
        values = np.zeros(process.size)
        if earlier:
            values = np.append(earlier.values, 0)[earlier.finder(capped.rows)[:, 0]]
        # Only a cost of 0 needs this floor. It has the cost's unit, and no penalty moves it.
        self.floor = 1e-7 * process.least_size()
        solution = hopeful = iterate(process, values, TOLERANCE, self.floor, patience=patience)
        self.values, self.high = solution.values, solution.high
        process.rates(self.values)
        self.policy = process.best.copy()
        if capped.optimistic is not process:
            values = self.values.copy()
            hopeful = iterate(capped.optimistic, values, TOLERANCE, self.floor, patience=patience)
        self.low, self.is_closed = hopeful.low, solution.closed and hopeful.closed
        is_free = max(solution.low, -solution.high) <= TOLERANCE * self.floor
        self.cost = 0.0 if is_free else (solution.low + solution.high) / 2
        self.tolerance = CAP_TOLERANCE * abs(self.cost) + 10 * TOLERANCE * self.floor

    @cached_property
    def finder(self) -> StateFinder:
        capped = self.capped
        return StateFinder(capped.scenario, [(capped.scenario, capped.caps, capped.rows)], [0])

    @cached_property
    def tails(self) -> Tails:
        return Tails(self.capped, self.policy, self.values, self.cost)

    @property
    def is_bound(self) -> bool:
        """Whether no policy can beat ``cost`` by letting ages pass their caps."""
        return self.cost - self.low <= self.tolerance

    @property
    def is_achieved(self) -> bool:
        """Whether the policy has that cost without caps."""
        return self.tails.total <= self.tolerance

    @property
    def is_optimum(self) -> bool:
        return self.is_closed and self.is_bound and self.is_achieved

    def true_cost(self) -> float | None:
        """At most what the policy costs without caps, if the tails add under 1% and so are known well."""
        extra = self.tails.total
        return self.high + extra if extra < 0.01 * abs(self.cost) else None

    def ages_at_fault(self) -> np.ndarray:
        """(W,) the ages whose caps keep it from being the optimum."""
        matters = self.capped.matters
        at_fault = self.tails.costs > self.tolerance / (2 * matters.sum())
        return at_fault if self.is_bound and at_fault.any() else matters


def _starting_caps(scenario: SystemScenario, most_bytes: float) -> np.ndarray:
    """Those at which ages seem to stop mattering, if they are affordable; and otherwise low ones."""
    survey, ages = scenario.survey, scenario.all_ages
    limits, usual = survey.age_limits, np.ceil(survey.values[:, ages].mean(axis=0)) + 2
    needed = np.minimum(np.minimum(limits, usual), 2 * ages.size + 4).clip(1)
    # A state takes 30 bytes at the very least. A shared channel has the relaxed bound, so an attempt
    # that fails would gain it little, and it is tried only if it is a hundred times smaller.
    if np.log(needed).sum() > math.log(most_bytes / (3000 if scenario.is_shared else 30)):
        raise Unsolvable(f"its {ages.size} ages have far too many combinations")
    modest = np.minimum(usual, max(3, math.floor(5000 ** (1 / max(ages.size, 1)))))  # 5,000 states
    hoped = np.where(np.isfinite(limits), limits, modest)
    is_affordable = np.log(hoped.clip(1)).sum() < math.log(
        most_bytes / 600
    )  # a usual state's bytes
    return first_caps(scenario, hoped if is_affordable else modest)


def _is_worth_extending(found: Solved) -> bool:
    """Whether to go on from a known optimum, since higher caps cost next to nothing."""
    capped, process = found.capped, found.capped.process
    is_small = process.size < FEW_STATES and process.moves.nnz < FEW_OUTCOMES / 4
    is_small |= process.moves.nnz < FEW_OUTCOMES and found.tails.total > TOLERANCE * abs(found.cost)
    is_moderate = np.abs(found.values).max() < LARGEST_VALUE
    return bool(is_small and is_moderate and 0 < capped.caps[capped.matters].max(initial=0) < 1e5)


def _next_caps(found: Solved, most_bytes: float) -> np.ndarray:
    capped, outcomes = found.capped, found.capped.process.moves.nnz
    if outcomes * 2.0 ** capped.matters.sum() < FEW_OUTCOMES:
        grows, factor = capped.matters, 2.0
    else:
        grows, factor = capped.matters if found.is_optimum else found.ages_at_fault(), 1.35
    caps = capped.raised_caps(grows, factor)
    if caps[grows].max(initial=np.inf if not grows.any() else 0) > HIGHEST_CAP:
        raise Unsolvable("its ages matter past any cap")
    growth = np.prod((1 + caps[grows]) / (1 + capped.caps[grows]))
    if growth * (12 * outcomes + 100 * len(capped.rows)) > 2 * most_bytes:
        raise TooLarge(f"its states would outgrow the limit of {most_bytes / 1e9:.2g} GB")
    return caps


def solve_capped(
    scenario: SystemScenario, patience: Patience, most_bytes: float = MOST_BYTES
) -> tuple[Finding, Solved | None]:
    """The finding for a scheduler that sees everything, and the last solution that settled."""
    last: Solved | None = None
    low = high = None
    is_known = False
    try:
        all_actions(scenario)  # refuses at once what has too many
        caps = _starting_caps(scenario, most_bytes)
        while True:
            found = Solved(CappedProcess(scenario, caps, patience, most_bytes), patience, last)
            if np.isfinite(found.low):
                low = found.low if low is None else max(low, found.low)
            if not found.is_closed:
                raise TooLarge(why_open(patience))
            last, is_known = found, False  # trying its tails may yet pass a limit
            is_known, high = found.is_optimum, found.true_cost()
            if is_known and not _is_worth_extending(found):
                break
            caps = _next_caps(found, most_bytes)
    except Unsolvable as error:
        if not is_known:
            return Finding(str(error), None, low, high), last
    assert last is not None
    return Finding("", last.cost, min(last.low, last.cost), last.cost, len(last.capped.rows)), last


def solve(scenario: SystemScenario, patience: Patience) -> tuple[Finding, Arrays]:
    finding, found = solve_capped(scenario, patience)
    if found:
        scenario.recheck(found.capped.rows)
    if scenario.agents or scenario.has_hidden_fields:
        why_not = finding.why_not or "the solver's scheduler would see what no policy sees"
        return Finding(why_not, low=finding.low, states=finding.states), {}
    if finding.why_not or not found:
        return finding, {}
    capped = found.capped
    # Far beyond a cap, where it never goes by itself, the policy is no guide and may be stuck for good.
    is_guess = capped.matters & ~found.tails.given_up
    return finding, {
        "cost": np.array(found.cost),
        "caps": capped.caps,
        "actions": all_actions(scenario)[found.policy],
        "rows": capped.rows,
        "far": np.where(is_guess, 2 * capped.caps, np.inf),
    }


class _TablePolicy:
    """Looks up each state's action in the optimum's arrays."""

    def __init__(self, scenario: SystemScenario, arrays: Arrays) -> None:
        self.scenario, self.far = scenario, arrays["far"]
        self.actions = arrays["actions"].reshape(-1, *scenario.actions.shape)
        self.finder = StateFinder(scenario, [(scenario, arrays["caps"], arrays["rows"])], [0])

    def __call__(self, seen: Any, rng: np.random.Generator) -> np.ndarray:
        values = self.scenario.layout.values(seen._observation)
        actions = self.actions[self.finder(self.scenario.rows(values))[:, 0]]
        if (is_lost := (values > self.far).any(axis=1)).any():
            is_lost &= rng.random(len(values)) < LOST_SHARE
            actions[is_lost] = rng.choice(self.actions, is_lost.sum())
        return actions


class SystemSolution(ExactSolution):
    def __init__(self, scenario: SystemScenario) -> None:
        super().__init__(scenario)
        self.scenario = scenario

    def solve(self, patience: Patience) -> tuple[Finding, Arrays]:
        return solve(self.scenario, patience)

    def decider(self) -> Decider:
        return _TablePolicy(self.scenario, self.arrays())
