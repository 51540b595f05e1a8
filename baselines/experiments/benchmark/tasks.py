"""The challenge's systems that are not presets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.gallery import Drone
from aoi_gym.systems import Age, Count, Mission, Real, policy

SENSORS, SLOTS = 6, 100


@dataclass
class Tour(Mission):
    """The gallery's drone, for 100 slots on one of several maps. It starts at sensor 0.

    The observation shows the map, so one policy can serve maps that it has never met. For each sensor
    it has the age, weight, success probability and place, and the slots that a visit would take now.
    Each parameter has a row for each map.
    """

    weights: np.ndarray
    successes: np.ndarray
    places: np.ndarray

    def state(self) -> dict:
        return {
            "age": Age(SENSORS),
            "weight": Real(SENSORS),
            "success": Real(SENSORS),
            "place": Real((SENSORS, 2)),
            "slots": Real(SENSORS, start=1),
            "clock": Count(SLOTS),
        }

    def actions(self) -> spaces.Space:
        return spaces.Discrete(SENSORS)

    def arrive(self, state: Any, at: int) -> None:
        for sensor in range(SENSORS):
            across = state.place[sensor, 0] - state.place[at, 0]
            along = state.place[sensor, 1] - state.place[at, 1]
            state.slots[sensor] = np.ceil(np.sqrt(across * across + along * along)) + 1

    def start(self, state: Any, chance: Any) -> None:
        number = chance.integers(len(self.weights))
        state.weight = self.weights[number]
        state.success = self.successes[number]
        state.place = self.places[number]
        self.arrive(state, 0)

    def is_over(self, state: Any) -> bool:
        return state.clock == SLOTS

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        slots, cost = min(int(state.slots[action]), SLOTS - state.clock), 0.0
        for sensor in range(SENSORS):
            cost += state.weight[sensor] * slots * (state.age[sensor] + (slots - 1) / 2)
            state.age[sensor] += slots
        state.clock += slots
        self.arrive(state, action)
        if chance.flip(state.success[action]):
            state.age[action] = 1
        return cost / SENSORS, slots

    @policy(of_age=(2, 1, 1.5, 2.5, 3), of_slots=(2, 1, 1.5, 3, 4))
    def max_weight(self, seen: Any, of_age: float, of_slots: float) -> int:
        best, most = 0, -1.0
        for sensor in range(SENSORS):
            saving = seen.weight[sensor] * seen.success[sensor] * seen.age[sensor] ** of_age
            if saving / seen.slots[sensor] ** of_slots > most:
                best, most = sensor, saving / seen.slots[sensor] ** of_slots
        return best


def _sensors(seed: int, shape: tuple[int, ...], side: int) -> tuple[np.ndarray, ...]:
    """Draw random weights, success probabilities, and places on a grid."""
    rng = np.random.RandomState(seed)  # NumPy promises never to change this one's numbers
    weights = rng.choice([1.0, 1.0, 2.0, 4.0, 8.0, 16.0], shape)
    return weights, rng.randint(5, 10, shape) / 10, rng.randint(side, size=(*shape, 2)) * 1.0


def known_maps() -> Tour:
    """Return the mission on the 32 maps on which a learner trains."""
    return Tour(*_sensors(1, (32, SENSORS), 5))


def new_maps() -> Tour:
    """Return the mission on the 256 held-out maps on which a learner is scored."""
    return Tour(*_sensors(2, (256, SENSORS), 5))


def drone_50() -> Drone:
    """Return the gallery's drone with 50 random sensors."""
    return Drone(*_sensors(3, (50,), 10))
