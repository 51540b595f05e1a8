"""What the scorer asks of a kind of system: how to start its lanes, and how to read them."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.estimators.accumulators import Window
from aoi_gym.scoring.rare_events.margins import Blind, Sums
from aoi_gym.scoring.status import Fault

UNKNOWN_UPDATES = "the age does not always grow with time, so an update cannot be told from a pause"
UNKNOWN_COURSE = "the age does not always grow with time, so its course within a step is unknown"
EARLY_FALL = (
    "the cost shows that the age falls before its step ends; end the step there, and make the rest "
    "a step of its own"
)


class Demands(NamedTuple):
    """The time scales of a system, which decide how much work a score takes."""

    memory: float  # roughly its mixing time
    steps: float  # per unit time
    events: float  # per unit time, with the packets that need no step
    most_lanes: float = np.inf


class Doubt(NamedTuple):
    """Why some figures of some sources are not certain, and so are not given."""

    sources: np.ndarray = np.zeros((), bool)
    reason: str = ""


class Doubts(NamedTuple):
    """The ``Doubt`` about each group of figures."""

    updates: Doubt = Doubt()  # of the figures that count updates
    ages: Doubt = Doubt()  # of those that follow an age through a step
    falls: Doubt = Doubt()  # of those that need to know when in its step an age fell


class Estimator:
    """Starts and reads the runs of one policy. Each kind of system has a subclass.

    Attributes:
        watched_names: a label for each age that is watched for starvation. The sources' come first.
        age_limits: for each of those, the age from which being older costs no more, or infinity.
        resolution: instants this close are one.
        may_widen: whether a long run may have a wide window. Not if its margins need a long warm-up.
        horizon: a time that no run reaches.
        is_cut_short: whether a time limit stopped its ``study``, so that the score lacks a safeguard.
        fault: why the policy's rare events could not be measured, if they could not.
        remark: what the score's note must say of them, even if it converges.
    """

    age_limits: np.ndarray
    resolution = 0.0
    may_widen = False
    horizon: float
    is_cut_short = False
    fault: Fault | None = None
    remark = ""

    def __init__(self, scenario: Problem) -> None:
        self.scenario, self.watched_names = scenario, scenario.names

    def limits_of(self, neglected: np.ndarray) -> np.ndarray:
        """Return ``age_limits``, after checking again those of the ages that a run has ``neglected``."""
        return self.age_limits

    def longest_periods(self) -> np.ndarray:
        """Return, for each source, the value at which its estimated time between updates is clipped."""
        has_limit = self.age_limits[: len(self.scenario)] < np.inf
        return np.where(has_limit, self.scenario.cycle, np.inf)

    def doubts(self, anomalies: np.ndarray | None = None) -> Doubts:
        """Return which figures are not certain, given the ages' anomalies (by default, the last run's)."""
        return Doubts()

    def attach(self, simulator: Any) -> Any:
        """Bind to a simulator. Return its ``Forcing``, if rare events are found by forcing them."""
        self.simulator = simulator

    def probe(self, stage: Any, seed: int) -> None:
        """Find the rare events that ``blind_spots`` is to allow for, if ``attach`` gave a ``Forcing``."""
        raise NotImplementedError

    def finish(self, simulator: Any) -> None:
        """Raise an ``InputError`` if what the runs met shows that there can be no score."""

    def demands(self) -> Demands:
        """Return the system's time scales, from which the budget is planned."""
        raise NotImplementedError

    def study(self, driver: Any, warm_up: float, precision: float, seed: int) -> None:
        """Learn, before the first run, whatever ``blind_spots`` needs to know of the policy."""

    def begin(
        self, driver: Any, checkpoints: np.ndarray, deadline: Any, seed: list[int]
    ) -> np.ndarray:
        """Start a run that records its totals at the checkpoints.

        ``seed`` is the score's and the run's number.

        Returns a number for each lane's kind of start. 0 is the system's own.
        """
        raise NotImplementedError

    def scatter(self, driver: Any, rng: np.random.Generator) -> np.ndarray:
        """Give some lanes of a new episode overdispersed starts, and return each lane's kind of start."""
        raise NotImplementedError

    def advance(self, driver: Any, steps: int, checkpoint: int) -> int:
        """Take so many steps in every lane, and note whatever ``blind_spots`` needs of them.

        A lane may stop once it has passed the checkpoint of this number. Returns the mean steps taken.
        """
        raise NotImplementedError

    def read(
        self, simulator: Any, checkpoints: np.ndarray, lengths: np.ndarray, means: np.ndarray
    ) -> tuple:
        """Return a ``Window``'s fields from ``costs`` on, given the mean of each total in each part."""
        raise NotImplementedError

    def blind_spots(self, window: Window, sampled_error: float, peaks: np.ndarray) -> Blind:
        """Return each statistic's error margin for the rare events that a window may have missed."""
        raise NotImplementedError

    def blind_spots_of_episodes(self, run: Sums, horizon: float) -> Blind:
        """Return the margins for rare events that episodes may have missed, given their total ``Sums``."""
        raise NotImplementedError

    def has_used_chance(self) -> bool:
        """Return whether the run was random: whether the same actions could have led elsewhere."""
        return True
