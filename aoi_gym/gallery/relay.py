"""Sensors that reach the monitor only through a relay, which shares their channel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, AgeCosts, System, age_cost, age_saving, numbers, policy

EAGERNESS = 2, 0.5, 1, 4, 16, 1000


@dataclass
class Relay(System):
    """In each slot a sensor sends to the relay, or the relay forwards its newest packet of one.

    It follows Song, Gündüz and Choi, *Optimal Scheduling Policy for Minimizing Age of Information
    with a Relay*. Their relay samples and forwards in the same slot; ours must choose.

    ## Action Space

    `Discrete(2N)`: i has sensor i send to the relay, and N + i forwards that sensor's packet.

    ## Observation Space

    `age`, each sensor's at the monitor; and `held`, its age at the relay.

    ## Rewards

    Minus the sensors' mean weight × penalty(age).

    ## Arguments

    - `weight`: one for each sensor.
    - `first_hop`, `second_hop`: the probability that each works; one number, or one for each sensor.
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    """

    weight: Any
    first_hop: Any = 1.0
    second_hop: Any = 1.0
    penalty: Any = None

    def __post_init__(self) -> None:
        self.costs = AgeCosts(self.weight, self.penalty)
        self.table, self.count = self.costs.table, self.costs.weight.size
        self.first_hop = numbers("first_hop", self.first_hop, (self.count,), 1e-9, 1)
        self.second_hop = numbers("second_hop", self.second_hop, (self.count,), 1e-9, 1)

    def state(self) -> dict:
        return {"age": Age(self.count, separate=True), "held": Age(self.count, separate=True)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(2 * self.count)

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        cost = 0.0
        for sensor in range(self.count):
            cost += age_cost(self.table, sensor, state.age[sensor])
        state.age += 1
        state.held += 1
        sensor = action % self.count
        if action < self.count:
            if chance.flip(self.first_hop[sensor]):
                state.held[sensor] = 1
        elif chance.flip(self.second_hop[sensor]):
            state.age[sensor] = state.held[sensor]
        return cost / self.count, 1

    @policy(eagerness=EAGERNESS)
    def max_weight(self, seen: Any, eagerness: float, growth: float = 0, late: float = 0) -> int:
        """Take the best saving: for sampling, a whole update's; for forwarding, what it would gain."""
        savings = np.empty(2 * self.count)
        for sensor in range(self.count):
            at_monitor = age_saving(self.table, sensor, seen.age[sensor], growth, late)
            at_relay = age_saving(self.table, sensor, seen.held[sensor], growth, late)
            gain = max(at_monitor - at_relay, 1e-9 * (seen.age[sensor] > seen.held[sensor]))
            savings[sensor] = at_relay / (1 / self.first_hop[sensor] + 1 / self.second_hop[sensor])
            savings[self.count + sensor] = eagerness * gain * self.second_hop[sensor]
        return int(savings.argmax())

    @policy(when=lambda self: self.costs.has_deadlines, eagerness=EAGERNESS, **AgeCosts.HASTE)
    def earliest_deadline(self, seen: Any, eagerness: float, growth: float, late: float) -> int:
        return self.max_weight(seen, eagerness, growth, late)

    @policy
    def oldest_first(self, seen: Any) -> int:
        """Forward the oldest sensor's packet or, if the relay has no fresher one, fetch one."""
        sensor = seen.age.argmax()
        return sensor + self.count if seen.held[sensor] < seen.age[sensor] else sensor

    def lower_bound(self) -> float:
        """Return a lower bound: an update takes a success on each hop, and is 2 slots old at best."""
        both_hops = 1 / self.first_hop + 1 / self.second_hop
        return self.costs.lower_bound(np.diag(1 / both_hops), least_age=2)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        axes.step(times, states.age[:, 0], where="post", color="#0072b2", label="at the monitor")
        axes.step(times, states.held[:, 0], where="post", color="#d55e00", label="at the relay")
        axes.set(xlabel="slot", ylabel="age of source 0", ylim=(0, 1.4 * states.age[:, 0].max()))
        axes.legend(loc="upper right", ncols=2, fontsize=8)


def relay() -> Relay:
    """Return four sensors behind one relay."""
    return Relay([4, 2, 1, 1], first_hop=[0.9, 0.5, 0.7, 0.9], second_hop=[0.6, 0.9, 0.8, 0.5])
