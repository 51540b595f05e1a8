"""The systems that peer.py times, as aoi-gym has them. peer_dynaplex.py has the same arithmetic."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces
from peer_parameters import CHANGES, MISSION_SLOTS, OLDEST, drone_parameters

from aoi_gym.systems import Age, Choice, Count, Mission, SharedChannel, System, policy, priority


@dataclass
class Drone(System):
    weight: np.ndarray
    success: np.ndarray
    slots: np.ndarray

    def state(self):
        return {"age": Age(len(self.weight)), "at": Choice(len(self.weight))}

    def actions(self):
        return spaces.Discrete(len(self.weight))

    def fly(self, state, action, slots, chance):
        cost = 0.0
        for i in range(len(state.age)):
            cost += self.weight[i] * slots * (state.age[i] + (slots - 1) / 2)
            state.age[i] += slots
        state.at = action
        if chance.flip(self.success[action]):
            state.age[action] = 1
        return cost / len(state.age), slots

    def step(self, state, action, chance):
        return self.fly(state, action, self.slots[state.at, action], chance)

    @policy
    def rule(self, seen):
        best, most = 0, -1.0
        for i in range(len(seen.age)):
            slots = self.slots[seen.at, i]
            worth = (
                self.weight[i] * self.success[i] * seen.age[i] * (seen.age[i] + 1) / (slots * slots)
            )
            if worth > most:
                best, most = i, worth
        return best


@dataclass
class Flight(Drone, Mission):
    """The drone's first slots, as a mission."""

    def state(self):
        return Drone.state(self) | {"clock": Count(MISSION_SLOTS)}

    def is_over(self, state):
        return state.clock == MISSION_SLOTS

    def step(self, state, action, chance):
        slots = min(self.slots[state.at, action], MISSION_SLOTS - state.clock)
        state.clock += slots
        return self.fly(state, action, slots, chance)


@dataclass
class User(System):
    """A binary source whose channel is only estimated, after Chen and Ephremides, Entropy 2021."""

    change: float

    def state(self):
        return {"age": Age(least=0), "good": Choice(2)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = 1.0 * state.age
        right = state.age == 0 or (action == 1 and chance.flip(0.9 if state.good == 1 else 0.1))
        if chance.flip(self.change):
            right = not right
        state.age = 0 if right else state.age + 1
        state.good = int(chance.flip(0.6))
        return cost, 1

    @priority
    def rule(self, seen):
        return seen.age * seen.good


@dataclass
class Sensors(System):
    """Sensors whose ages stop, so that there are finitely many states for both solvers."""

    weight: np.ndarray
    success: np.ndarray

    def state(self):
        return {"age": Age(len(self.weight), most=OLDEST)}

    def actions(self):
        return spaces.Discrete(len(self.weight))

    def step(self, state, action, chance):
        cost = 0.0
        for i in range(len(state.age)):
            cost += self.weight[i] * state.age[i]
            state.age[i] += 1
        if chance.flip(self.success[action]):
            state.age[action] = 1
        return cost, 1


def system(name):
    if name == "shared channel":
        return SharedChannel([User(change) for change in CHANGES])
    if name == "solver":
        return Sensors(*(part[:4] for part in drone_parameters(10)[:2]))
    return (Flight if name == "mission" else Drone)(*drone_parameters(50 if "50" in name else 10))
