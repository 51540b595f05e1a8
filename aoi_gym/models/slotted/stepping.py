"""Express a slotted scenario as a ``System``, so that a step can be taken from any of its states."""

from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.observations import Features
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.stepping import Steps
from aoi_gym.systems import Age, AgeCosts, Choice, Count, System, Tally, age_cost
from aoi_gym.systems.runtime.stepper import Stepper
from aoi_gym.systems.scenario import SystemScenario


class SlottedSystem(System):
    """A slotted scenario as a ``System``.

    ``packet`` is the age of a source's fresh packet, or its own age if it has none.

    On each channel, action i + 1 attempts source i. A field that no source needs has one value only.
    """

    def __init__(self, scenario: Scenario) -> None:
        sources, links = scenario.sources, [source.link_chain for source in scenario.sources]
        self.count, self.channels = len(sources), scenario.channels
        self.table = AgeCosts(scenario.weight, [source.penalty for source in sources]).table
        self.charge = scenario.cost
        self.arrival = np.array([source.arrival_probability for source in sources], float)
        self.keeps = np.array([source.buffer != "none" for source in sources])
        self.always_fresh = bool(np.all(self.arrival == 1))
        batteries = [source.battery for source in sources]
        self.capacity = np.array([each.capacity if each else 0 for each in batteries])
        self.harvest = np.array([each.harvest_probability if each else 0.0 for each in batteries])
        self.rates = [source.max_rate for source in sources]
        states = max(len(link.success) for link in links)
        self.success = np.zeros((self.count, states))
        self.moves = np.tile(np.eye(states), (self.count, 1, 1))
        for number, link in enumerate(links):
            own = len(link.success)
            self.success[number, :own], self.moves[number, :own, :own] = link.success, link.moves
        # Only attempts bear on the choice. Other draws, if many, are continuous, and so are sampled.
        others = np.sum(self.arrival < 1) + np.sum(self.capacity > 0) + (states - 1) * self.count
        self.lists_all = bool(others <= 3)

    def state(self) -> dict:
        oldest_packet = 0 if self.always_fresh else None
        return {
            "age": Age(self.count, separate=True),
            "packet": Age(self.count, least=0, most=oldest_packet, separate=True),
            "link": Choice(self.success.shape[1], self.count, separate=True),
            "energy": Count(self.capacity.max(), self.count, start=self.capacity, separate=True),
            "sent": Tally(self.count, at_most=self.rates),
        }

    def actions(self) -> spaces.Space:
        return spaces.MultiDiscrete([self.count + 1] * self.channels)

    def happens(self, probability: float, chance: Any) -> bool:
        """Return True with this probability: by a discrete draw if ``lists_all``, or else a uniform one."""
        return chance.flip(probability) if self.lists_all else chance.uniform() < probability

    def next_link(self, probabilities: np.ndarray, chance: Any) -> int:
        """Draw a link's next state, by the same kind of draw as ``happens``."""
        if self.lists_all:
            return chance.pick(probabilities)
        link, left = 0, chance.uniform()
        while link < probabilities.size - 1 and left >= probabilities[link]:
            link, left = link + 1, left - probabilities[link]
        return link

    def step(self, state: Any, action: np.ndarray, chance: Any) -> tuple[float, int]:
        ages, packets, links, energy, cost = state.age, state.packet, state.link, state.energy, 0.0
        for source in range(self.count):
            cost += age_cost(self.table, source, ages[source])
            is_named = False
            for channel in range(self.channels):
                is_named |= action[channel] == source + 1
            has_energy = energy[source] > 0 or self.capacity[source] == 0
            sends = is_named and has_energy and packets[source] < ages[source]
            if sends:
                cost += self.charge[source]
                state.sent[source] += 1
                if chance.flip(self.success[source, links[source]]):
                    ages[source] = packets[source]
            ages[source] += 1
            if not self.always_fresh:
                older = packets[source] + 1 if self.keeps[source] else ages[source]
                packets[source] = 0 if self.happens(self.arrival[source], chance) else older
            if self.capacity[source]:
                gained = self.happens(self.harvest[source], chance)
                energy[source] = min(energy[source] - sends + gained, self.capacity[source])
            if self.success.shape[1] > 1:
                links[source] = self.next_link(self.moves[source, links[source]], chance)
        return cost / self.count, 1


@lru_cache(maxsize=8)
def _as_system(scenario: Scenario) -> SystemScenario:
    return SystemScenario(SlottedSystem(scenario))


class SlottedStepper(Stepper):
    """The ``Stepping`` of a slotted scenario. Its starts have new packets, and links in their state 0."""

    most_samples: float = 2  # its sampled draws hardly bear on the choice of an action

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(_as_system(scenario))
        self.scenario, self.has_channels = scenario, True

    def step(self, rows: np.ndarray, actions: Any, key: int, streams: Any = None) -> Steps:
        shifted = (np.asarray(actions) + 1) % (len(self.scenario) + 1)
        return super().step(rows, shifted, key, streams)

    def values_of(self, seen: Features) -> np.ndarray:
        ages, gains, _ = self.scenario.policy_view.prospects(seen)
        links = energy = np.zeros(ages.shape)
        if seen.link is not None:
            links = seen.link.argmax(axis=2)
        if seen.battery is not None:
            energy = np.minimum(seen.battery, self.system.system.capacity)
        return np.hstack([ages, ages - gains, links, energy])

    def own_actions(self, actions: np.ndarray, seen: Features) -> np.ndarray:
        """Translate the system's actions into the scenario's. An attempt that cannot be made is a wait."""
        view, wait = self.scenario.policy_view, len(self.scenario)
        sources, ready = (actions - 1) % (wait + 1), np.pad(view.ready(seen), [(0, 0), (0, 1)])
        return view.serving(np.where(np.take_along_axis(ready, sources, 1), sources, wait))
