"""What the lanes did between set times, called marks."""

from typing import Any, NamedTuple, Self

import numpy as np

from aoi_gym.engine.state import CHECKPOINTS_PASSED

PARTS = 4
"""A window has so many parts. Marks grow by √2, so it spans the last three quarters of a run."""
JITTER = 0.4
"""Each lane's marks are later by a share of its own, up to this. Otherwise all lanes of a periodic
system would be measured at the same points of its period, and share one error."""
_CHECKPOINTS = np.r_[0, 16.0 ** np.arange(-5, -1), 2 ** (np.arange(-8, 40) / 2)]
"""In warm-ups. Those before the warm-up ends serve only if the budget ends first."""
FIRST_WINDOW = int(np.searchsorted(_CHECKPOINTS, 1)) + PARTS
"""The mark that ends the first window after the warm-up."""


class Window(NamedTuple):
    """L lanes of N sources, over P consecutive parts of a run."""

    start: float  # no lane's first part begins earlier
    lengths: np.ndarray  # (L, P)
    starts: np.ndarray  # (L,) each lane's kind of start; 0 is the system's own
    costs: np.ndarray  # (L, P) per unit time
    ages: np.ndarray  # (L, P, N)
    lags: np.ndarray  # (L, P, N) the part of an age that is the policy's doing
    rates: np.ndarray  # (L, P, N) transmissions per unit time
    means: np.ndarray  # (L, P, N, ENTRY) each of the ledger's totals per unit time
    watched: np.ndarray  # (L, P, M) the lags, and then the means of ages that are not reported
    tallies: np.ndarray  # (L, P, Q) amounts per unit time

    @property
    def duration(self) -> float:
        """The mean time that a lane was measured for."""
        return float(self.lengths.sum(axis=1).mean())

    def mean(self, values: np.ndarray, parts: slice = slice(None)) -> np.ndarray:
        """Each lane's time average of (L, P, ...) values, over all the parts or some."""
        shares = self.lengths[:, parts] / self.lengths[:, parts].sum(axis=1, keepdims=True)
        return np.einsum("lp,lp...->l...", shares, values[:, parts])

    def overall(self, values: np.ndarray) -> np.ndarray:
        """The mean over lanes and time of (L, P, ...) values that cannot be negative."""
        return np.maximum(self.mean(values).mean(axis=0), 0)

    def beside(self, other: Self) -> "Window":
        """The lanes of two runs together."""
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
        self.starts = estimator.begin(
            driver, self.checkpoints, np.inf if deadline is None else deadline, seed
        )

    def last_mark(self) -> int:
        """The last mark that every lane has passed."""
        return int(self.simulator.counter(CHECKPOINTS_PASSED).min()) - 1

    def window(self, last: int) -> Window:
        """The window that ends at a mark."""
        checkpoints = np.arange(max(last - PARTS, 0), last + 1)
        if not np.diff(
            self.checkpoints[:, checkpoints]
        ).all():  # rounding to slots has merged early marks
            checkpoints = np.array([0, last])
        lengths = np.diff(self.checkpoints[:, checkpoints])
        means = (
            np.diff(self.simulator.accumulators[:, checkpoints], axis=1) / lengths[..., None, None]
        )
        readings = self.estimator.read(self.simulator, checkpoints, lengths, means)
        return Window(self.times[checkpoints[0]], lengths, self.starts, *readings)
