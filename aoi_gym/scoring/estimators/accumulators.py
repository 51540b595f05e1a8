"""Reads time averages from the totals that each lane records at set times, its *checkpoints*.

A *window* is the last three quarters of a run or, if the run is long and has been stationary throughout, up
to fifteen sixteenths. What comes before it is discarded as the warm-up.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from aoi_gym.engine.state import CHECKPOINTS_PASSED

PARTS = 4
"""The parts of a window. Checkpoints grow by √2, so it spans the last three quarters of a run."""
JITTER = 0.4
"""Each lane's checkpoints are later by a random share, up to this.

Otherwise all lanes of a periodic system would be measured at the same points of its period, and share one
error.
"""
_CHECKPOINTS = np.r_[0, 16.0 ** np.arange(-5, -1), 2 ** (np.arange(-8, 40) / 2)]
"""The checkpoints' times, in warm-ups. Those within the warm-up serve only if the budget ends first."""
FIRST_WINDOW = int(np.searchsorted(_CHECKPOINTS, 1)) + PARTS
"""The checkpoint that ends the first window after the warm-up."""
EARLIEST_WIDE, WIDEST = FIRST_WINDOW, 2 * PARTS
"""A wide window begins no earlier than this checkpoint, at four warm-ups, and spans at most so many."""


class Window(NamedTuple):
    """The time averages of L lanes of N sources, over P consecutive parts of a run."""

    start: float  # no lane's first part begins earlier
    lengths: np.ndarray  # (L, P)
    starts: np.ndarray  # (L,) each lane's kind of start; 0 is the system's own
    costs: np.ndarray  # (L, P) per unit time
    ages: np.ndarray  # (L, P, N)
    lags: np.ndarray  # (L, P, N) the part of an age that is the policy's doing
    rates: np.ndarray  # (L, P, N) transmissions per unit time
    means: np.ndarray  # (L, P, N, ENTRY) each accumulator's total per unit time
    watched: np.ndarray  # (L, P, M) the lags, and then the means of ages that are not reported
    tallies: np.ndarray  # (L, P, Q) amounts per unit time

    @property
    def duration(self) -> float:
        """The mean time that a lane was measured for."""
        return float(self.lengths.sum(axis=1).mean())

    def mean(self, values: np.ndarray, parts: slice = slice(None)) -> np.ndarray:
        """Return each lane's time average of (L, P, ...) values, over all the parts or some."""
        shares = self.lengths[:, parts] / self.lengths[:, parts].sum(axis=1, keepdims=True)
        return np.einsum("lp,lp...->l...", shares, values[:, parts])

    def overall(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over lanes and time of (L, P, ...) values that cannot be negative."""
        return np.maximum(self.mean(values).mean(axis=0), 0)

    def beside(self, other: Self) -> "Window":
        """Return a window with the lanes of both runs."""
        return Window(self.start, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


class Accumulators:
    """Begins a run, with the score's seed and the run's number, and reads windows from it."""

    def __init__(
        self, estimator: Any, driver: Any, warm_up: float, seed: list[int], deadline: Any
    ) -> None:
        self.estimator, self.times = estimator, warm_up * _CHECKPOINTS
        self.simulator = simulator = driver.simulator
        # A bell-shaped spread evens out a period much sooner than a flat one would.
        jitter_rng = np.random.default_rng([seed[0], 1, seed[1]])
        stretch = 1 + JITTER * jitter_rng.beta(3, 3, (simulator.lanes, 1))
        self.checkpoints = simulator.scenario.round_up(self.times * stretch)
        deadline = np.inf if deadline is None else deadline
        self.starts = estimator.begin(driver, self.checkpoints, deadline, seed)

    def last_checkpoint(self) -> int:
        """Return the number of the last checkpoint that every lane has passed."""
        return int(self.simulator.counter(CHECKPOINTS_PASSED).min()) - 1

    def window(self, last: int, is_wide: bool = False) -> Window:
        """Return the window that ends at this checkpoint. A wide one has a longer first part."""
        checkpoints = np.arange(max(last - PARTS, 0), last + 1)
        if is_wide:
            checkpoints[0] = min(checkpoints[0], max(last - WIDEST, EARLIEST_WIDE))
        # Rounding to slots may have merged early checkpoints.
        if not np.diff(self.checkpoints[:, checkpoints]).all():
            checkpoints = np.array([0, last])
        lengths = np.diff(self.checkpoints[:, checkpoints])
        totals = np.diff(self.simulator.accumulators[:, checkpoints], axis=1)
        means = totals / lengths[..., None, None]
        readings = self.estimator.read(self.simulator, checkpoints, lengths, means)
        return Window(self.times[checkpoints[0]], lengths, self.starts, *readings)
