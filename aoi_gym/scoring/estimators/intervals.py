"""Confidence intervals at 95%, from independent replications, with margins for what those cannot show."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoi_gym.scoring.estimators.accumulators import JITTER, Window

RESOLUTION = 1e-6
"""Instants that differ by this share count as one, so no figure is known better than that."""


def _student(count: int, variance: Any, skew: Any) -> Any:
    """Return Student's t half-width, widened by the first Cornish-Fisher term for skewed samples."""
    quantile = stdtrit(count - 1, 0.975) + 1.45 * np.abs(skew) / np.sqrt(count)
    return quantile * np.sqrt(variance / count)


def half_width(samples: np.ndarray, least_variance: Any = 0.0) -> Any:
    """Return half of a 95% interval for the mean of independent samples, along the first axis."""
    if not samples.size:
        return np.zeros(samples.shape[1:])
    count, deviations = len(samples), samples - samples.mean(axis=0)
    variance = (deviations * deviations).sum(axis=0) / (count - 1)
    standard = deviations / np.sqrt(np.where(variance > 0, variance, 1))
    skew = (standard * standard * standard).sum(axis=0) / count
    return _student(count, np.maximum(variance, least_variance), skew)


class Moments:
    """The running moments of (L, Q) samples that come in batches, and are not kept."""

    def __init__(self, samples: np.ndarray) -> None:
        # The powers are taken about the first mean, so that they lose no digits.
        self.centre, self.count, self.sums = samples.mean(axis=0), 0, np.zeros((3, 1))
        self.least, self.most = samples[0], samples[0]
        self.add(samples)

    def add(self, samples: np.ndarray) -> None:
        """Take in a further batch of samples."""
        first = samples - self.centre
        second = first * first
        powers = first, second, first * second
        self.sums = self.sums + np.array([power.sum(axis=0) for power in powers])
        self.count += len(samples)
        self.least = np.minimum(self.least, samples.min(axis=0))
        self.most = np.maximum(self.most, samples.max(axis=0))

    def mean(self) -> np.ndarray:
        """Return the (Q,) mean of all the samples."""
        return np.clip(self.centre + self.sums[0] / self.count, self.least, self.most)

    def half_width(self) -> np.ndarray:
        """Return half of a 95% interval for the mean of all the samples."""
        first, second, third = self.sums / self.count
        variance = (second - first**2).clip(0) * self.count / (self.count - 1)
        third = third - 3 * first * second + 2 * first**3
        return _student(self.count, variance, third / (variance**1.5).clip(1e-300) * (variance > 0))


def sampling_error(window: Window, values: np.ndarray) -> Any:
    """Return half of a 95% interval for the mean of (L, P, ...) values, from the spread of the lanes.

    A run stops once its interval is narrow, and so favours the moments when a few lanes happen to agree.
    To prevent this, with under 30 lanes the variance is at least what the spread within each part of the
    window implies.
    """
    shares = window.lengths[0] / window.lengths[0].sum()
    by_parts = np.tensordot(shares**2, values.var(axis=0, ddof=1), 1)
    return half_width(window.mean(values), by_parts if len(values) < 30 else 0.0)


def rests_on_few_lanes(samples: np.ndarray) -> bool:
    """Return whether the spread of the samples comes from a handful, as when costly events are rare.

    The spread is then poorly known itself, and most likely too low.
    """
    squares = (samples - samples.mean()) ** 2
    if squares.max() <= 1e-18 * samples.mean() ** 2:
        return False
    squares /= squares.max()
    return bool(squares.sum() ** 2 / np.sum(squares**2) < min(8, len(samples) / 12))


def paired_difference(*scores: tuple[Sequence[float], float]) -> tuple[float, float]:
    """Return the first of two costs less the second, and half of a paired 95% interval for that.

    Each is given as its ``lane_costs`` and its ``unseen_error``, under common random numbers. If they
    have different numbers of lanes, they count as independent.
    """
    (first, first_unseen), (second, second_unseen) = scores
    if len(first) != len(second):
        errors = (half_width(np.array(costs)) for costs in (first, second))
        error = math.hypot(*errors, first_unseen, second_unseen)
        return float(np.mean(first) - np.mean(second)), error
    differences = np.subtract(first, second)
    # Two policies whose lanes all agree may yet differ in a state that the run never met.
    unseen = () if first is second else (first_unseen, second_unseen)
    return float(differences.mean()), math.hypot(half_width(differences), *unseen)


class Margin(NamedTuple):
    """Two kinds of error that the spread of the lanes may not reveal."""

    noise: Any  # the least that the sampling error can be
    unseen: Any  # what the run may have left out altogether

    def plus(self, other: "Margin", times: Any = 1) -> "Margin":
        """Add a multiple of another margin: the noises in quadrature, and the unseen parts directly."""
        return Margin(np.hypot(self.noise, times * other.noise), self.unseen + times * other.unseen)

    def widen(self, sampled: Any) -> Any:
        """Return the half-width of an interval, given its sampling error."""
        return np.hypot(np.maximum(sampled, self.noise), self.unseen)


class Edges(NamedTuple):
    """The errors that a periodic policy leaves at the two ends of a window, which cut its periods short."""

    periods: np.ndarray  # each source's time between updates
    of_counts: np.ndarray  # the error in its count of updates per unit time
    of_ages: np.ndarray  # and in its mean age
    share_of_cost: float


def measure_edges(window: Window, longest_periods: np.ndarray) -> Edges:
    """Estimate the errors at the ends of a window.

    Each is the first harmonic of a saw-tooth, times the share of it that the checkpoints' jitter leaves.
    """
    ages, lags, rates = map(window.overall, (window.ages, window.lags, window.rates))
    periods = np.maximum(lags, 1 / np.maximum(rates, 1 / window.lengths.sum()))
    periods = np.minimum(periods, longest_periods)
    # The jitter's bell leaves at most 15/x³ of a wave, where x is half the phase that it spans.
    phases = np.pi * JITTER * window.start / np.minimum(periods, window.duration)
    of_counts = 15 / np.maximum(phases, 15 ** (1 / 3)) ** 3 / window.duration / np.pi
    swings = np.minimum(np.minimum(periods, window.duration), 2 * lags)
    of_ages = of_counts * swings**2 / (2 * np.pi)
    of_rates = of_counts * periods * (rates > 0) / (2 * np.pi)
    shares = np.maximum(of_ages / np.maximum(ages, 1e-300), of_rates)
    return Edges(periods, of_counts, of_ages, float(np.mean(shares)) if shares.size else 0.0)
