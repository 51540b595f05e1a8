"""``earliest-deadline``, wherever every source has a deadline and an action of its own."""

from typing import Any

import numpy as np

from aoi_gym import InputError
from aoi_gym.scenario import Penalty, ScenarioLike
from aoi_gym.scenario.problem import Problem, Trait
from aoi_gym.systems import AgeCosts
from baselines.policies.base import Policy
from baselines.policies.tuning.under_limits import tuned

_NO_DEADLINES = "without a deadline for every source"


class EarliestDeadline(Policy):
    """Sends the source that is nearest to its deadline; how it ranks late ones is tuned."""

    needs = (Trait.SOURCE_ACTIONS, Trait.SLOTS)

    def __init__(self, scenario: ScenarioLike) -> None:
        super().__init__(scenario)
        if not (deadlines := self.scenario.policy_view.deadlines):
            raise InputError(f"earliest-deadline does not suit a scenario {_NO_DEADLINES}")
        penalties = [Penalty("deadline", after=after) for after in deadlines.after.tolist()]
        self.costs = AgeCosts(deadlines.weight, penalties)
        self.numbers = tuned(self, "earliest-deadline", self.costs.HASTE)

    @classmethod
    def obstacle(cls, scenario: Problem) -> str:
        return "" if scenario.policy_view.deadlines else _NO_DEADLINES

    def act(self, seen: Any) -> np.ndarray:
        ages, gains, success = self.scenario.policy_view.prospects(seen)
        # What counts is how much less urgent the source would be with its packet delivered.
        now = self.costs.haste(ages, **self.numbers)
        then = self.costs.haste(np.maximum(ages - gains, 0), **self.numbers)
        helps = self.ready(seen) & (ages - gains < self.costs.after + 1)
        return self.best(success * np.maximum(now - then, 1e-3 * now), helps)
