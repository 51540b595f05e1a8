"""The systems of peer_systems.py, written for DynaPlex with the same arithmetic."""

from dataclasses import dataclass
from typing import Final

from dynaplex.modelling import (
    Featurizer,
    GlobalStateWriter,
    HorizonType,
    StateCategory,
    TrajectoryContext,
    Validity,
    const_dataclass,
    featurizer,
)
from dynaplex.validation import mdp, policy
from peer_parameters import CHANGES, MISSION_SLOTS, OLDEST, drone_parameters


@dataclass(slots=True)
class Flying:
    age: list[int]
    at: int
    clock: int
    category: StateCategory


@mdp
@const_dataclass(init=False, slots=True)
class Drone:
    """The endless drone or, if its ``last`` slot is above 0, the mission."""

    weight: list[float]
    success: list[float]
    slots: list[int]
    last: int
    num_actions: int
    horizon_type: HorizonType

    def __init__(self, weight, success, slots, last):
        self.weight, self.success, self.slots = (
            weight.tolist(),
            success.tolist(),
            slots.ravel().tolist(),
        )
        self.last, self.num_actions = last, len(weight)
        self.horizon_type = HorizonType.FINITE if last else HorizonType.INFINITE

    def get_initial_state(self, context: TrajectoryContext) -> Flying:
        return Flying([1] * self.num_actions, 0, 0, StateCategory.AWAIT_ACTION)

    def modify_state_with_action(
        self, state: Flying, context: TrajectoryContext, action: int
    ) -> None:
        slots = self.slots[state.at * self.num_actions + action]
        if self.last > 0:
            slots = min(slots, self.last - state.clock)
            state.clock += slots
        cost = 0.0
        for i in range(self.num_actions):
            cost += self.weight[i] * slots * (state.age[i] + (slots - 1) / 2)
            state.age[i] += slots
        context.cumulative_cost += cost / self.num_actions
        context.time_elapsed += slots
        state.at = action
        state.category = StateCategory.AWAIT_EVENT

    def modify_state_with_event(self, state: Flying, context: TrajectoryContext) -> None:
        if context.rng.random() < self.success[state.at]:
            state.age[state.at] = 1
        state.category = StateCategory.AWAIT_ACTION
        if self.last > 0 and state.clock == self.last:
            state.category = StateCategory.FINAL

    def write_action_validity(self, state: Flying, valid: Validity) -> None:
        for i in range(self.num_actions):
            valid.set(i, True)


@policy
@const_dataclass(slots=True)
class MaxWeight:
    mdp: Drone

    def get_action(self, state: Flying) -> int:
        best = 0
        most = -1.0
        for i in range(self.mdp.num_actions):
            slots = self.mdp.slots[state.at * self.mdp.num_actions + i]
            saving = self.mdp.weight[i] * self.mdp.success[i] * state.age[i] * (state.age[i] + 1)
            worth = saving / (slots * slots)
            if worth > most:
                best = i
                most = worth
        return best


@featurizer
@dataclass(slots=True)
class DroneFeatures(Featurizer):
    mdp: Final[Drone]
    v: Final[GlobalStateWriter]

    def write_features(self, state: Flying) -> None:
        for i in range(self.mdp.num_actions):
            self.v.append(1.0 * state.age[i])
        for i in range(self.mdp.num_actions):
            self.v.append(1.0 if i == state.at else 0.0)


@dataclass(slots=True)
class Sharing:
    age: list[int]
    good: list[int]
    sender: int
    category: StateCategory


@mdp
@const_dataclass(init=False, slots=True)
class Channel:
    change: list[float]
    users: int
    num_actions: int
    horizon_type: HorizonType

    def __init__(self, change):
        self.change, self.users, self.num_actions = change, len(change), len(change) + 1
        self.horizon_type = HorizonType.INFINITE

    def get_initial_state(self, context: TrajectoryContext) -> Sharing:
        return Sharing([0] * self.users, [0] * self.users, 0, StateCategory.AWAIT_ACTION)

    def modify_state_with_action(
        self, state: Sharing, context: TrajectoryContext, action: int
    ) -> None:
        state.sender = action
        state.category = StateCategory.AWAIT_EVENT

    def modify_state_with_event(self, state: Sharing, context: TrajectoryContext) -> None:
        cost = 0.0
        for i in range(self.users):
            cost += 1.0 * state.age[i]
            right = state.age[i] == 0
            if not right and i == state.sender:
                right = context.rng.random() < (0.9 if state.good[i] == 1 else 0.1)
            if context.rng.random() < self.change[i]:
                right = not right
            state.age[i] = 0 if right else state.age[i] + 1
            state.good[i] = 1 if context.rng.random() < 0.6 else 0
        context.cumulative_cost += cost / self.users
        context.time_elapsed += 1
        state.category = StateCategory.AWAIT_ACTION

    def write_action_validity(self, state: Sharing, valid: Validity) -> None:
        for i in range(self.num_actions):
            valid.set(i, True)


@policy
@const_dataclass(slots=True)
class Greedy:
    mdp: Channel

    def get_action(self, state: Sharing) -> int:
        best = self.mdp.users
        most = 0
        for i in range(self.mdp.users):
            worth = state.age[i] * state.good[i]
            if worth > most:
                best = i
                most = worth
        return best


@dataclass(slots=True)
class Ageing:
    age: list[int]
    sender: int
    category: StateCategory


@mdp
@const_dataclass(init=False, slots=True)
class Sensors:
    weight: list[float]
    success: list[float]
    oldest: int
    num_actions: int
    horizon_type: HorizonType

    def __init__(self, weight, success):
        self.weight, self.success, self.oldest = weight.tolist(), success.tolist(), OLDEST
        self.num_actions, self.horizon_type = len(weight), HorizonType.INFINITE

    def get_initial_state(self, context: TrajectoryContext) -> Ageing:
        return Ageing([1] * self.num_actions, 0, StateCategory.AWAIT_ACTION)

    def modify_state_with_action(
        self, state: Ageing, context: TrajectoryContext, action: int
    ) -> None:
        for i in range(self.num_actions):
            context.cumulative_cost += self.weight[i] * state.age[i]
            state.age[i] = min(state.age[i] + 1, self.oldest)
        state.sender = action
        state.category = StateCategory.AWAIT_EVENT

    def modify_state_with_event(self, state: Ageing, context: TrajectoryContext) -> None:
        if context.rng.binomial(1, self.success[state.sender]) == 1:
            state.age[state.sender] = 1
        state.sender = 0
        context.time_elapsed += 1
        state.category = StateCategory.AWAIT_ACTION

    def write_action_validity(self, state: Ageing, valid: Validity) -> None:
        for i in range(self.num_actions):
            valid.set(i, True)


def system(name):
    """Return a system and its rule."""
    if name == "shared channel":
        return (channel := Channel(CHANGES)), Greedy(channel)
    if name == "solver":
        return Sensors(*(part[:4] for part in drone_parameters(10)[:2])), None
    drone = Drone(
        *drone_parameters(50 if "50" in name else 10), MISSION_SLOTS * (name == "mission")
    )
    return drone, MaxWeight(drone)
