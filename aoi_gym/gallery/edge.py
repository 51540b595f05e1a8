"""Devices that split their work between computing and sending, each under a power budget."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, Real, System, Tally, numbers, policy


def as_action(power: float) -> float:
    """Return the action for a power, which is first brought between 0 and 1."""
    return 2 * min(max(power, 0.0), 1.0) - 1


@dataclass
class Edge(System):
    """Each device turns a reading into an update: by computing, by sending it to a server, or both.

    It follows He, You and Quek, *Age-Based Scheduling for Mobile Edge Computing: A Deep Reinforcement
    Learning Approach*. Their devices queue their tasks and bid for bandwidth. Ours take a new reading
    as soon as the last is done, and have a band each.

    In a slot, a power P on the processor does ∛P units of work, and a power P on the radio does
    log₂(1 + P × gain). The gain fades: it is drawn anew for each slot, from an exponential distribution.

    ## Action Space

    `Box(-1, 1, (N, 2))`: each device's power on its processor and on its radio, from 0 at −1 to 1 at 1.

    ## Observation Space

    `age`, each device's at the monitor; `since`, the age of the reading that it is working on;
    `left`, the work that this still needs; and `gain`.

    ## Rewards

    Minus the mean age. The tally `energy` has each device's power.

    ## Arguments

    - `mean_gain`: one for each device.
    - `work`: what one reading needs; one number, or one for each device.
    - `budget`: the limit on a device's mean power; likewise.
    """

    mean_gain: Any
    work: Any = 3.0
    budget: Any = 0.2

    def __post_init__(self) -> None:
        self.mean_gain = numbers("mean_gain", self.mean_gain, (None,), 1e-9, 1e9)
        self.count = self.mean_gain.size
        self.work = numbers("work", self.work, (self.count,), 1e-9, 1e4)
        self.budget = numbers("budget", self.budget, (self.count,), 1e-6)

    def state(self) -> dict:
        return {
            "age": Age(self.count, separate=True),
            "since": Age(self.count, least=0, separate=True),
            "left": Real(self.count, start=self.work, separate=True),
            "gain": Real(self.count, start=self.mean_gain, separate=True),
            "energy": Tally(self.count, at_most=self.budget),
        }

    def actions(self) -> spaces.Space:
        return spaces.Box(-1.0, 1.0, (self.count, 2))

    def step(self, state: Any, action: np.ndarray, chance: Any) -> tuple[float, int]:
        cost = state.age.mean()
        state.age += 1
        state.since += 1
        for device in range(self.count):
            processor, radio = (action[device, 0] + 1) / 2, (action[device, 1] + 1) / 2
            state.energy[device] += processor + radio
            state.left[device] -= np.cbrt(processor) + np.log2(1 + radio * state.gain[device])
            if state.left[device] <= 0:
                state.age[device], state.since[device] = state.since[device], 0
                state.left[device] = self.work[device]
            state.gain[device] = chance.exponential(self.mean_gain[device])
        return cost, 1

    @policy(share=(0.25, 0.1, 0.5, 1))
    def steady(self, seen: Any, share: float) -> np.ndarray:
        """Spend the budget in every slot, with a fixed share for the processor."""
        action = np.empty((self.count, 2))
        for device in range(self.count):
            action[device, 0] = as_action(self.budget[device] * share)
            action[device, 1] = as_action(self.budget[device] * (1 - share))
        return action

    @policy(thrift=(1, 0.95, 1.05))
    def water_filling(self, seen: Any, thrift: float) -> np.ndarray:
        """Raise each power until its marginal work equals the price of power, times ``thrift``."""
        action, prices = np.empty((self.count, 2)), self._prices
        for device in range(self.count):
            price, gain = thrift * prices[device], max(seen.gain[device], 1e-30)
            action[device, 0] = as_action((3 * price) ** -1.5)
            action[device, 1] = as_action(1 / (np.log(2) * price) - 1 / gain)
        return action

    @property
    def _prices(self) -> np.ndarray:
        return self._most_work()[0]

    def _most_work(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each device's price of power (a Lagrange multiplier), and a bound on its work per slot.

        At any price, that work is at most price × budget + the mean of the best work − price × power.
        """
        from scipy.special import exp1

        prices = np.geomspace(1e-3, 1e5, 4000)[:, None]
        of_processor = 2 / (3 * np.sqrt(3 * prices))
        # The radio rests below this share of the mean gain.
        cutoff = np.log(2) * prices / self.mean_gain
        of_radio = ((1 + cutoff) * exp1(cutoff) - np.exp(-cutoff)) / np.log(2)
        bounds = prices * self.budget + of_processor + of_radio
        return prices[bounds.argmin(axis=0), 0], bounds.min(axis=0)

    def lower_bound(self) -> float:
        """Return a lower bound on the cost: the budget limits the work, and so the rate of readings.

        A reading of b slots that follows one of a slots adds ab + b(b − 1)/2 to the sum of the ages.
        With ab ≥ a + b − 1, readings that take T slots on average give a mean age of T + ½ − 1/2T or more.
        """
        slots = np.maximum(self.work / self._most_work()[1], 1)
        return float(np.mean(slots + 0.5 - 0.5 / slots))

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        axes.step(times, states.left[:, 0], where="post", color="#0072b2", label="work left")
        gains = states.gain[:, 0] / self.mean_gain[0]
        label = "gain over its mean"
        axes.step(times, gains, where="post", color="#d55e00", linewidth=0.8, label=label)
        axes.set(xlabel="slot", ylabel="device 0", ylim=(0, 1.4 * max(self.work[0], gains.max())))
        axes.legend(loc="upper right", ncols=2, fontsize=8)


def edge() -> Edge:
    """Return four devices with different channels."""
    return Edge(mean_gain=[2, 5, 10, 20], work=[2, 3, 3, 4])
