"""A drone that flies from sensor to sensor, and tries to read each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import (
    Age,
    AgeCosts,
    Choice,
    InputError,
    System,
    age_cost,
    age_saving,
    numbers,
    policy,
)

POWERS = 2, 0.5, 1, 1.5, 2.5, 3, 4, 6


@dataclass
class Drone(System):
    """A step flies to a sensor and spends one more slot on an attempt to read it.

    It follows Tripathi, Talak and Modiano, *Age Optimal Information Gathering and Dissemination on
    Graphs*. Their agent moves along a graph's edges and always gets its update. Ours may fly
    straight to any sensor, reads none on the way, and may fail.

    ## Action Space

    `Discrete(N)`: the sensor to read. Naming the one that it is at takes a single slot.

    ## Observation Space

    `age`, each sensor's; and `at`, the sensor that the drone is at.

    ## Rewards

    Minus the sum, over the step's slots, of the sensors' mean weight × penalty(age).

    ## Arguments

    - `weight`: one for each sensor.
    - `success`: the probability that an attempt works; one number, or one for each.
    - `positions`: each sensor's x and y. A flight takes the distance, rounded up, in slots.
    - `travel`: in their place, the slots that the flight from sensor i to j takes.
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    """

    weight: Any
    success: Any = 1.0
    positions: Any = None
    travel: Any = None
    penalty: Any = None

    def __post_init__(self) -> None:
        self.costs = AgeCosts(self.weight, self.penalty)
        self.table, count = self.costs.table, self.costs.weight.size
        self.success = numbers("success", self.success, (count,), 1e-9, 1)
        if (self.positions is None) == (self.travel is None):
            raise InputError("positions: give either these or travel, and not both")
        if self.travel is None:
            self.positions = numbers("positions", self.positions, (count, 2), -3000, 3000)
            distances = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
            self.flights = np.ceil(distances - 1e-9).astype(int)
        else:
            self.flights = numbers("travel", self.travel, (count, count), 0, 10_000, whole=True)

    def state(self) -> dict:
        return {"age": Age(len(self.success), separate=True), "at": Choice(len(self.success))}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(len(self.success))

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        slots, cost = self.flights[state.at, action] + 1, 0.0
        for sensor in range(len(state.age)):
            for slot in range(slots):
                cost += age_cost(self.table, sensor, state.age[sensor] + slot)
            state.age[sensor] += slots
        state.at = action
        if chance.flip(self.success[action]):
            state.age[action] = 1
        return cost / len(state.age), slots

    @policy(power=POWERS)
    def max_weight(self, seen: Any, power: float, growth: float = 0, late: float = 0) -> int:
        """Read the sensor that saves most, over a power of the slots that it takes."""
        best, most = 0, -1.0
        for sensor in range(len(seen.age)):
            saving = self.success[sensor] * age_saving(
                self.table, sensor, seen.age[sensor], growth, late
            )
            worth = saving / (self.flights[seen.at, sensor] + 1) ** power
            if worth > most:
                best, most = sensor, worth
        return best

    @policy(when=lambda self: self.costs.has_deadlines, power=POWERS, **AgeCosts.HASTE)
    def earliest_deadline(self, seen: Any, power: float, growth: float, late: float) -> int:
        return self.max_weight(seen, power, growth, late)

    def lower_bound(self) -> float:
        """Return a lower bound on the cost, as if flights took no time."""
        return self.costs.lower_bound(np.diag(self.success))

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw the map, with a thicker line for a flight that was made more often."""
        count = len(self.success)
        angles = 2 * np.pi * np.arange(count) / count
        places = np.c_[np.cos(angles), np.sin(angles)] if self.positions is None else self.positions
        flights = np.sort(np.c_[states.at[:-1], states.at[1:]], axis=1)
        for ends, times_flown in zip(*np.unique(flights, axis=0, return_counts=True), strict=True):
            width = min(times_flown, 12) / 2
            axes.plot(*places[ends].T, color="#0072b2", linewidth=width, alpha=0.5)
        sizes = 90 + 300 * self.costs.weight / self.costs.weight.max()
        axes.scatter(*places.T, s=sizes, c="#eeeeee", ec="k", zorder=3)
        for sensor, place in enumerate(places):
            axes.annotate(sensor, place, ha="center", va="center", fontsize=8)
        axes.set(title="the route; size is weight", aspect="equal")
        axes.margins(0.12)


def drone() -> Drone:
    """Return a drone with ten sensors."""
    places = [(0, 0), (1, 0), (0, 1), (3, 1), (4, 0), (4, 2), (2, 3), (1, 4), (3, 4), (2, 2)]
    success = [0.9, 0.6, 0.8, 0.5, 0.9, 0.7, 0.6, 0.9, 0.5, 0.8]
    return Drone([16, 2, 1, 8, 1, 1, 4, 1, 1, 12], success, places)


def small_drone() -> Drone:
    """Return a drone with four sensors."""
    return Drone([8, 4, 1, 1], 0.9, [(0, 0), (1, 0), (3, 2), (4, 2)])
