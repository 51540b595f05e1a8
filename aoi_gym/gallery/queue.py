"""Sources with buffers in continuous time, whose packets may be lost, or made at will."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from aoi_gym.scenario import Deterministic, Replay, Source
from aoi_gym.systems import Age, Count, InputError, Real, System, checked, numbers, policy


@dataclass
class Queue(System):
    """Each source has a buffer, and the scheduler picks whose next packet the one channel carries.

    It follows Yates and Kaul, *The Age of Information: Real-Time Status Updating by Multiple
    Sources*. Their sources share one endless queue; ours have one each, of limited size. The rule
    `first-come` gives their closed forms only with `order="oldest"` and a large `room`, such as 40.
    No transmission is interrupted. Each source starts at a random phase.

    ## Action Space

    `Discrete(N + 1)`: i sends source i's next packet. N, or a source with none, waits for the next
    arrival; where a source samples at will, for at most `pause`.

    ## Observation Space

    For each source: `age`; `waiting`, its number of packets; and `head`, the age of the next one.

    ## Rewards

    Minus (Σ weight × ∫ age dt + the cost of a transmission)/N.

    ## Arguments

    - `sources`: as in any scenario, with `weight`, `cost`, `arrivals`, `service` and `count`. One
      without `arrivals` samples at will.
    - `room`: how many packets of a source can wait. With 0, one is lost unless it is sent at once.
    - `order`: "oldest" is first come first served, and a full buffer loses the new packet. With
      "newest" a full buffer loses its oldest, and a delivery drops the staler ones.
    - `success`: the probability that a packet that is sent arrives; one number, or one for each source.
    - `pause`: by default a tenth of the mean service time.
    """

    sources: Any
    room: int = 1
    order: str = "newest"
    success: Any = 1.0
    pause: float | None = None

    def __post_init__(self) -> None:
        self.sources = checked("sources", self.sources, list[Source])
        keys = "name", "count", "weight", "cost", "arrivals"
        for index, source in enumerate(self.sources):
            known = {key: getattr(source, key) for key in keys}
            usable = Source(**known, service=source.service or Deterministic(1))
            if source != usable or not source.service_law.mean:
                raise InputError(
                    f"sources[{index}].service: give one above 0, and no keys of slots"
                )
            if isinstance(source.arrivals, Replay):
                raise InputError(
                    f"sources[{index}].arrivals: a queue takes no replay; fit without --replay"
                )
        total = sum(source.count for source in self.sources)
        self.count = numbers("the number of sources", total, (), 1, 2000, whole=True)
        each = [dataclasses.replace(s, count=1) for s in self.sources for _ in range(s.count)]
        self.weight, self.cost = np.array([(s.weight, s.cost) for s in each]).T
        self.gaps, self.services = [s.gap_law for s in each], [s.service_law for s in each]
        self.at_will = np.array([s.arrivals is None for s in each])
        self.room = numbers("room", self.room, (), 0, 10_000, whole=True)
        self.oldest_first = checked("order", self.order, Literal["oldest", "newest"]) == "oldest"
        self.success = numbers("success", self.success, (self.count,), 1e-9, 1)
        self.service_time = np.array([law.mean for law in self.services])
        pause = self.service_time.mean() / 10
        if self.pause is not None:
            pause = numbers("pause", self.pause, (), 1e-30)
        self.longest_wait = pause if self.at_will.any() else np.inf

    def state(self) -> dict:
        places = max(self.room, 1)
        return {
            "age": Age(self.count, slots=False),
            "waiting": Count(places, self.count),
            "head": Real(self.count),
            "packets": Real((self.count, places), seen="none"),  # their ages, the oldest first
            "due": Real(self.count, seen="none"),  # the time until the next arrival
        }

    def actions(self) -> spaces.Space:
        return spaces.Discrete(self.count + 1)

    def start(self, state: Any, chance: Any) -> None:
        for source in range(self.count):
            if self.at_will[source]:
                state.due[source] = 1e29
            else:
                state.due[source] = chance.uniform() * chance.draw(self.gaps[source])

    def drop_oldest(self, state: Any, source: int) -> None:
        state.waiting[source] -= 1
        for place in range(state.waiting[source]):
            state.packets[source, place] = state.packets[source, place + 1]

    def pass_time(self, state: Any, source: int, time: float, is_busy: bool, chance: Any) -> None:
        state.age[source] += time
        state.due[source] -= time
        if self.room == 0:
            state.waiting[source] = 0
        for place in range(state.waiting[source]):
            state.packets[source, place] += time
        while state.due[source] <= 0:
            if state.waiting[source] == max(self.room, 1) and not self.oldest_first:
                self.drop_oldest(state, source)
            if state.waiting[source] < (self.room if is_busy else max(self.room, 1)):
                state.packets[source, state.waiting[source]] = -state.due[source]
                state.waiting[source] += 1
            state.due[source] += chance.draw(self.gaps[source])

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, float]:
        sends = action < self.count and (self.at_will[action] or state.waiting[action] > 0)
        time, cost, packet, arrives = min(state.due.min(), self.longest_wait), 0.0, 0.0, False
        if sends:
            time = chance.draw(self.services[action])
            cost, packet = self.cost[action], state.head[action]
            arrives = chance.flip(self.success[action])
            if self.oldest_first and state.waiting[action]:
                self.drop_oldest(state, action)
            elif state.waiting[action]:
                state.waiting[action] = 0 if arrives else state.waiting[action] - 1
        for source in range(self.count):
            cost += self.weight[source] * time * (state.age[source] + time / 2)
            self.pass_time(state, source, time, sends, chance)
            place = 0 if self.oldest_first else state.waiting[source] - 1
            state.head[source] = state.packets[source, place] if state.waiting[source] else 0.0
        if arrives:
            state.age[action] = min(state.age[action], packet + time)
        return cost / self.count, time

    def _highest(self, seen: Any, priorities: np.ndarray, least: float) -> int:
        """Return the source with a packet whose priority is highest, if that is above ``least``; or wait."""
        best = self.count
        for source in range(self.count):
            if (seen.waiting[source] or self.at_will[source]) and priorities[source] > least:
                best, least = source, priorities[source]
        return best

    @policy(patience=(0, 0.25, 0.5, 0.75, 1, 1.5), backlog=(0, 0.5, 1))
    def max_weight(self, seen: Any, patience: float, backlog: float) -> int:
        """Serve the best saving per unit of channel time, unless it is too small for ``patience``.

        Behind a stale packet may wait a fresh one, so the share ``backlog`` of its own age counts too.
        """
        savings, usual = np.empty(self.count), 0.0
        for source in range(self.count):
            gain = seen.age[source] - (1 - backlog) * seen.head[source]
            time = self.service_time[source] / self.success[source]
            charge = self.cost[source] / self.success[source]
            savings[source] = (self.weight[source] * gain**2 / 2 - charge) / time
            usual += self.weight[source] * time / self.count
        return self._highest(seen, savings, patience**2 * usual)

    @policy
    def first_come(self, seen: Any) -> int:
        return self._highest(seen, seen.head, -np.inf)

    @policy
    def oldest_first(self, seen: Any) -> int:
        return self._highest(seen, seen.age, -np.inf)

    def lower_bound(self) -> float:
        """Return Saurav and Vaze's lower bound, with losses, at the best price of the channel's time."""
        usual_price = np.sum(self.weight * self.service_time)
        prices = np.append(0, usual_price * np.geomspace(1e-6, 1e6, 2000))[:, None]
        per_update = (self.cost + prices * self.service_time) / self.success
        shortest = np.array([law.mean for law in self.gaps]) / self.success
        gaps = np.maximum(np.sqrt(2 * per_update / self.weight), np.maximum(shortest, 1e-300))
        totals = (self.weight * (gaps / 2 + self.service_time) + per_update / gaps).sum(axis=1)
        return float((totals - prices[:, 0]).max() / self.count)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        colours = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
        axes.stackplot(times, states.waiting.T, step="post", colors=colours)
        axes.set(title="packets waiting at each decision", xlabel="time")


def queue() -> Queue:
    """Return three sources with lossy first-come-first-served buffers."""
    rows = (4.0, 5.0, 1.0), (2.0, 4.0, 0.8), (1.0, 2.0, 0.6)
    sources = [
        {"weight": weight, "cost": 0.5, "arrivals": {"family": "exponential", "mean": gap}}
        | {"service": {"family": "gamma", "mean": service, "variance": service**2 / 2}}
        for weight, gap, service in rows
    ]
    return Queue(sources, room=5, order="oldest", success=0.9)
