"""The stationary randomised policies: they pick a source by lot."""

from typing import ClassVar

import numpy as np

from aoi_gym import Marking, Scenario
from aoi_gym.engine.observation import Features
from aoi_gym.oracle import optimal_rates
from baselines.policies.base import CONTINUOUS, SCHEDULED, Policy


class StationaryRandomized(Policy):
    """The paper's π_sr: marks packets by lot, picks a source by lot, and idles if it has none."""

    k: ClassVar[float] = 2

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.rate = optimal_rates(scenario, self.k).rate
        if scenario.model != "slotted":
            self.marking = Marking(probability=np.minimum(1, self.rate * scenario.mean_gap))
        # Idling for no time is picking again, so such a source is picked only when it is fresh.
        self.idles = scenario.mean_service > 0
        # Where idle spells add under 0.02% to any age, there would be thousands for each packet.
        # One wait then stands for them all, and `evaluate` widens its interval by what that omits.
        pick = self.rate / self.rate.sum()
        delay = pick @ scenario.mean_service / pick + scenario.covering_service.max()
        age = 1 / self.rate + scenario.covering_gap / 2 - scenario.mean_gap
        if np.all(delay < 2e-4 * age):
            self.idles[:] = False
            self.cost_error = float(np.mean(scenario.weight * delay))

    def act(self, seen: Features) -> np.ndarray:
        choice = self.draw(self.rate * (self.idles | (seen.gain > 0)))
        if seen.failed is None:
            return choice
        return np.where(seen.failed, seen.since_start.argmin(axis=1), choice)  # retry in slots


class StationaryRandomizedTilde(StationaryRandomized):
    """The paper's π̃_sr: π_sr with the rates that Theorem 2 needs."""

    models = CONTINUOUS
    k = 3


class WorkConserving(StationaryRandomized):
    """π_sr that picks among the fresh sources only, and so never idles."""

    models = CONTINUOUS

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.idles[:], self.cost_error = False, 0.0


class RandomizedSlots(Policy):
    """Kadota and Modiano's π_rd: picks a source each slot in proportion to √(ρ/success)."""

    models = ("slotted",)

    def act(self, seen: Features) -> np.ndarray:
        odds = np.sqrt(self.scenario.weight * self.scenario.mean_service)
        return self.draw(np.broadcast_to(odds, seen.age.shape))


class Random(Policy):
    """A floor: a fresh source or a wait, all equally likely; in update-or-wait, any wait."""

    models = (*SCHEDULED, "update-or-wait")

    def act(self, seen: Features) -> np.ndarray:
        if self.scenario.model == "update-or-wait":
            return self.rng.uniform(-1, 1, seen.age.shape).astype(np.float32)
        return self.draw(np.column_stack([seen.gain > 0, np.ones(len(seen.gain))]))
