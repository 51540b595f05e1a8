"""The baselines of a system that is written in Python, which need to know little or nothing of it."""

from typing import Any

import numpy as np

from aoi_gym.oracle.finder import StateFinder
from aoi_gym.oracle.optimum import find_optimum, optimum_arrays
from aoi_gym.oracle.shared import SharedWorths, try_to_relax
from aoi_gym.systems.scenario import SystemScenario
from baselines.policies.base import Policy


class AnyAction(Policy):
    """Every allowed action is equally likely."""

    needs = ("a state",)

    def act(self, seen: Any) -> np.ndarray:
        scenario, batch = self.scenario, seen._observation
        if scenario.agents:
            actions = scenario.members[0].own_actions
            return actions.sample(self.rng, len(batch), scenario.agent_masks(batch))
        masks = None if scenario.actions.options is None else scenario.action_masks(batch)
        return scenario.actions.sample(self.rng, len(batch), masks)


class SharedWhittle(Policy):
    """Serves the sources whose attempt is worth most, if it is worth anything."""

    needs = ("sources that rest or send",)

    def __init__(self, scenario: SystemScenario) -> None:
        super().__init__(scenario)
        self.worths = SharedWorths(scenario)

    @classmethod
    def obstacle(cls, scenario: SystemScenario) -> str:
        if scenario.has_hidden_fields:
            return "partly hidden from the scheduler"
        found = try_to_relax(scenario)
        return f"without a relaxed bound, as {found}" if isinstance(found, str) else ""

    def act(self, seen: Any) -> np.ndarray:
        worths = self.worths(seen)
        return self.best(worths, worths > 0)


class SystemOptimal(Policy):
    """The best policy, by relative value iteration over all states."""

    needs = ("a state",)

    def __init__(self, scenario: SystemScenario) -> None:
        super().__init__(scenario)
        arrays = optimum_arrays(scenario)
        self.actions = arrays["actions"].reshape(-1, *scenario.actions.shape)
        self.index = StateFinder(scenario, [(scenario, arrays["caps"], arrays["rows"])], [0])
        self.far = arrays["far"]

    @classmethod
    def obstacle(cls, scenario: SystemScenario) -> str:
        why_not = find_optimum(scenario).why_not
        return why_not and f"not solved exactly, as {why_not}"

    def act(self, seen: Any) -> np.ndarray:
        values = self.scenario.layout.values(seen._observation)
        actions = self.actions[self.index(self.scenario.rows(values))[:, 0]]
        if (is_lost := (values > self.far).any(axis=1)).any():  # then it acts as in any other state
            is_lost &= self.rng.random(len(values)) < 0.3
            actions[is_lost] = self.rng.choice(self.actions, is_lost.sum())
        return actions
