"""The ``PolicyView`` of a ``System``: that of its one scheduler, or of each of its agents."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.scenario.policy_view import Deadlines, PolicyView, Prospects
from aoi_gym.scenario.problem import Trait
from aoi_gym.systems.layout import Seen
from aoi_gym.systems.member import MASKS

if TYPE_CHECKING:
    from aoi_gym.systems.scenario import SystemScenario


class SchedulerView(PolicyView):
    """The view of a policy that acts for the whole system."""

    scenario: "SystemScenario"  # type: ignore[assignment]

    def __init__(self, scenario: "SystemScenario") -> None:
        self.scenario, self.layout, self.actions = scenario, scenario.layout, scenario.actions

    def read(self, batch: np.ndarray, read_other: Callable) -> Seen:
        return self.scenario.read(batch)

    def as_actions(self, chosen: Any, seen: Seen, preempts: bool) -> np.ndarray:
        return self.actions.typed(np.asarray(chosen))

    def ages(self, seen: Seen) -> np.ndarray:
        assert self.fresh_ages is not None
        return seen._observation[..., self.fresh_ages[0]].astype(float)

    def lanes_in(self, seen: Seen) -> int:
        return len(seen._observation)

    def masks(self, seen: Seen) -> np.ndarray:
        return self.scenario.action_masks(seen._observation)

    def _check_source_actions(self) -> None:
        if Trait.SOURCE_ACTIONS not in self.scenario.offers:
            raise InputError(
                f"{self.scenario.model} has no action for each source, and this policy picks a source; "
                "write one that gives the system's own actions"
            )

    def ready(self, seen: Seen) -> np.ndarray:
        """Return the sources that no mask forbids."""
        self._check_source_actions()
        masks, is_binary = self.masks(seen), self.actions.shape and not self.scenario.is_shared
        return masks[..., 1::2] if is_binary else masks[..., : self.scenario.senders]

    def serving(self, sources: np.ndarray) -> np.ndarray:
        """Return the actions that serve these sources.

        If the system has no action that serves none, the first source is served in its place.
        """
        self._check_source_actions()
        if self.scenario.is_shared:
            return super().serving(sources)
        if self.actions.shape:
            return self.actions.low + (sources == np.arange(self.scenario.senders))
        return self.actions.low + sources[:, 0] % self.actions.mask_size

    @cached_property
    def fresh_ages(self) -> tuple[np.ndarray, np.ndarray] | None:
        scenario = self.scenario
        shown = np.isin(scenario.layout.columns, scenario.reported_ages)
        if np.count_nonzero(shown) != scenario.senders:
            return None
        return np.flatnonzero(shown), scenario.columns["low"][scenario.reported_ages]

    @cached_property
    def deadlines(self) -> Deadlines | None:
        """The deadlines that the pilot run finds; None unless a policy sees one whole age for each source."""
        scenario = self.scenario
        if scenario.agents or self.fresh_ages is None or not scenario.has_slots:
            return None
        each = [source.pilot.deadlines for source in scenario.lone_sources or [scenario]]
        return None if None in each else Deadlines(*map(np.concatenate, zip(*each, strict=True)))

    def prospects(self, seen: Seen) -> Prospects:
        """Return what each attempt would bring, assuming that it works and carries a new packet."""
        return Prospects(ages := self.ages(seen), ages, 1.0)


class AgentView(SchedulerView):
    """The view of one of several agents. ``entries`` has each agent's part of the whole observation."""

    def __init__(self, scenario: "SystemScenario") -> None:
        self.scenario, self.actions = scenario, scenario.members[0].own_actions
        self.layout, self.entries = scenario.layout.for_agents(scenario.agents)
        self.agent_names = [f"source_{number}" for number in range(scenario.agents)]

    def split(self, observations: np.ndarray) -> np.ndarray:
        return observations.take(self.entries, axis=1).reshape(-1, self.layout.size)

    def spaces(self) -> tuple[Any, Any]:
        """Return one agent's observation and action spaces."""
        return self.layout.space(self.scenario.columns), self.scenario.own_space()

    def masks_in(self, observation: np.ndarray) -> np.ndarray:
        """Return the masks that one agent's observation, or a batch of those, shows."""
        if place := self.layout.places.get(MASKS):
            return observation[..., place.entries] > 0
        return np.ones((*observation.shape[:-1], self.actions.mask_size), bool)

    def masks(self, seen: Seen) -> np.ndarray:
        return self.masks_in(seen._observation)
