"""A source with hybrid ARQ: a receiver that keeps failed copies decodes a repeat more easily."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import (
    Age,
    AgeCosts,
    Count,
    SharedChannel,
    System,
    age_cost,
    age_saving,
    checked,
    numbers,
    policy,
    priority,
)

REST, SEND, REPEAT = range(3)


@dataclass
class Harq(System):
    """One source, which sends a new sample or repeats the one that has just failed.

    It follows Ceran, Gündüz and György, *Average Age of Information with Hybrid ARQ under a Resource
    Constraint*. We charge for attempts where they limit their rate. Resting drops a failed packet.

    ## Action Space

    With `choose`, `Discrete(3)`: rest, send a new sample, or repeat. Otherwise `Discrete(2)`, as a
    `SharedChannel` needs: rest or send, and it repeats if that leaves the lower age on average.

    ## Observation Space

    `age`; and `failures`, how often the packet at hand has been sent, or 0 with none.

    ## Rewards

    Minus weight × penalty(age), and minus the charge for an attempt.

    ## Arguments

    - `failure`, `decay`: the r-th repeat fails with probability failure × decay^r.
    - `repeats`: the most for one packet.
    - `choose`: whether the scheduler chooses between a new sample and a repeat.
    - `weight`, `charge`, `penalty`: as for a source of a network.
    """

    failure: float
    decay: float
    repeats: int = 3
    choose: bool = False
    weight: float = 1.0
    charge: float = 0.0
    penalty: Any = None

    def __post_init__(self) -> None:
        self.failure = numbers("failure", self.failure, (), 0, 1 - 1e-9)
        self.decay = numbers("decay", self.decay, (), 0, 1)
        self.repeats = numbers("repeats", self.repeats, (), 0, 100, whole=True)
        self.choose = checked("choose", self.choose, bool)
        self.weight, self.charge = numbers("weight", self.weight), numbers("charge", self.charge)
        self.costs = AgeCosts([self.weight], self.penalty)
        self.table = self.costs.table
        self.works = 1 - self.failure * self.decay ** np.arange(self.repeats + 1)

    def state(self) -> dict:
        return {"age": Age(), "failures": Count(self.repeats)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(3 if self.choose else 2)

    def repeat_is_better(self, age: Any, failures: Any) -> Any:
        return self.works[failures] * (age - failures) > self.works[0] * age

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        cost = age_cost(self.table, 0, state.age) + (self.charge if action != REST else 0.0)
        if self.choose:
            repeats = action == REPEAT
        else:
            repeats = self.repeat_is_better(state.age, state.failures)
        copies = state.failures if repeats else 0
        state.age, state.failures = state.age + 1, 0
        if action != REST:
            if chance.flip(self.works[copies]):
                state.age = min(state.age, copies + 1)
            elif copies < self.repeats:
                state.failures = copies + 1
        return cost, 1

    @priority
    def max_weight(self, seen: Any) -> float:
        copies = seen.failures if self.repeat_is_better(seen.age, seen.failures) else 0
        saving = age_saving(self.table, 0, seen.age) - age_saving(self.table, 0, copies)
        return self.works[copies] * saving / 2 - self.charge

    @priority
    def oldest_first(self, seen: Any) -> int:
        return seen.age

    @policy(age=np.unique(np.geomspace(1, 200, 24).round()).tolist())
    def threshold(self, seen: Any, age: float) -> int:
        """Rest until the age is so high."""
        if seen.age < age:
            return REST
        return REPEAT if self.choose and self.repeat_is_better(seen.age, seen.failures) else SEND

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        copies = np.reshape(states.failures[1:], (len(times) - 1, -1))
        edges = np.arange(copies.shape[1] + 1) - 0.5
        axes.pcolormesh(times, edges, copies.T, cmap="Oranges", vmin=0, vmax=3)
        axes.set(title="failed copies; darker is more", xlabel="slot", ylabel="source")
        axes.invert_yaxis()


def harq() -> SharedChannel:
    """Return two each of four kinds of source, on one channel."""
    kinds = (0.7, 0.3, 4.0), (0.5, 0.5, 2.0), (0.8, 0.2, 1.0), (0.3, 0.8, 1.0)
    sources = [Harq(p, decay, weight=w, charge=2.0) for p, decay, w in kinds for _ in range(2)]
    return SharedChannel(sources)
