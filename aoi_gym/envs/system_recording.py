"""Record the recent states of a user-defined system, so that they can be drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.engine.state import EPISODE
from aoi_gym.envs.recording import Memory
from aoi_gym.envs.strips import Strips
from aoi_gym.systems.scenario import SystemScenario


@dataclass(frozen=True)
class SystemTimeline:
    """K consecutive steps of one lane."""

    scenario: SystemScenario
    times: np.ndarray  # (K + 1,) the start, then the end of each step
    cost: float  # of the episode so far
    values: np.ndarray  # (K + 1, W) the state at those moments

    @property
    def stamps(self) -> np.ndarray:
        """(K + 1, N) the moments from which the reported ages count."""
        return self.times[:, None] - self.values[:, self.scenario.reported_ages]

    @property
    def updates(self) -> np.ndarray:
        """(K, N) which steps updated each reported age."""
        ages, times = self.values[:, self.scenario.reported_ages], self.times[:, None]
        behaviour, ceilings = self.scenario.pilot.behaviour, self.scenario.age_ceilings
        return behaviour.updates(ages[:-1], ages[1:], np.diff(times, axis=0), times[1:], ceilings)

    @property
    def states(self) -> Any:
        """All fields, the hidden ones too, with a first axis for the moments."""
        layout = self.scenario.whole_layout
        return layout.read(layout.observe(self.values))

    def as_text(self, start: float, span: float) -> str:
        """Return a stretch of the timeline as text: the ages, and then the other fields' last values."""
        lines = Strips(self.times, start, span).ages(self.stamps, self.scenario.names)
        states = self.states
        names = [name for name in dir(states) if name != "age"]
        with np.printoptions(threshold=20, precision=3):
            lines += [f"{name} {getattr(states, name)[-1]}" for name in names]
        return "\n".join(lines)


class SystemRecorder(Memory):
    """The recorder of a user-defined system."""

    def now(self) -> np.ndarray:
        simulator = self.simulator
        values = simulator.scenario.values(simulator.state.rows)
        episodes = simulator.counter(EPISODE)
        return np.vstack([episodes, simulator.clocks, simulator.episode_costs, values.T])

    def timeline(self, row: int, span: float) -> SystemTimeline:
        steps = self.recent(row, span)
        return SystemTimeline(self.simulator.scenario, steps[:, 0], steps[-1, 1], steps[:, 2:])
