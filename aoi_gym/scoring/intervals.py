"""How wide a 95% interval must be: for the noise that a run shows, and for what it cannot show."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoi_gym.scenario import Law, Scenario
from aoi_gym.scoring.ledger import JITTER, Window

RARE, UNCOMMON = 4, 100
"""A run may meet none of the events that it expects at most RARE of, and its lanes understate the
spread of those that it expects at most UNCOMMON of."""


def half_width(samples: np.ndarray, least_variance: Any = 0.0) -> Any:
    """Half of a 95% interval for the mean of independent samples, along the first axis.

    It is Student's, widened by the first Cornish-Fisher term for skewed samples.
    """
    count, deviations = len(samples), samples - samples.mean(axis=0)
    variance = np.sum(deviations**2, axis=0) / (count - 1)
    skew = np.mean((deviations / np.sqrt(np.where(variance > 0, variance, 1))) ** 3, axis=0)
    quantile = stdtrit(count - 1, 0.975) + 1.45 * np.abs(skew) / np.sqrt(count)
    return quantile * np.sqrt(np.maximum(variance, least_variance) / count)


def sampling_error(window: Window, values: np.ndarray) -> Any:
    """The half-width for the mean of (L, P, ...) values.

    A run stops once its interval is narrow, and so favours the moments when a few lanes happen
    to agree. The spread within each part of the window is a second opinion that prevents this.
    """
    shares = window.lengths[0] / window.lengths[0].sum()
    by_parts = np.tensordot(shares**2, values.var(axis=0, ddof=1), 1)
    return half_width(window.mean(values), by_parts if len(values) < 30 else 0.0)


def paired_difference(*scores: tuple[Sequence[float], float]) -> tuple[float, float]:
    """The first of two costs under one seed less the second, and half of its 95% interval.

    Each is given as its ``lane_costs`` and its ``unseen_error``.
    """
    (first, first_unseen), (second, second_unseen) = scores
    differences = np.subtract(first, second)
    unseen = (first_unseen, second_unseen) if differences.any() else ()
    return float(differences.mean()), math.hypot(half_width(differences), *unseen)


class Allowance(NamedTuple):
    """Two kinds of error that the spread of the lanes may not reveal."""

    noise: Any  # the least that the sampling error can be
    unseen: Any  # what the run may have left out altogether

    def plus(self, other: "Allowance", times: Any = 1) -> "Allowance":
        return Allowance(
            np.hypot(self.noise, times * other.noise), self.unseen + times * other.unseen
        )

    def widen(self, sampled: Any) -> Any:
        return np.hypot(np.maximum(sampled, self.noise), self.unseen)


def _tail(law: Law) -> np.ndarray:
    """A law as 64 sizes and their probabilities. Each bin holds half of what is left of the tail."""
    values, probabilities = law.atoms
    beyond = np.cumsum(probabilities[::-1])[::-1]
    bins = np.clip(-np.log2(beyond), 0, 63).astype(int)
    mass, squares = (np.bincount(bins, probabilities * x, 64) for x in (1, values**2))
    return np.array([np.sqrt(squares / np.maximum(mass, 1e-300)), mass])


def _allow(effects: np.ndarray, counts: np.ndarray, cut_short: np.ndarray) -> Allowance:
    """The allowance for kinds of events, which lie along the last axis.

    Args:
        effects: how much one event of each kind adds to the estimate.
        counts: how many of them the run expects.
        cut_short: the share of its effect that is lost because an event outlasts the warm-up.
    """
    order = np.argsort(-effects, axis=-1)
    effects, counts, cut_short = (
        np.take_along_axis(array, order, -1) for array in (effects, counts, cut_short)
    )
    as_large = np.cumsum(counts, axis=-1)
    rare, uncommon = as_large <= RARE, (as_large > RARE) & (as_large <= UNCOMMON)
    return Allowance(
        noise=1.96 * np.sqrt(np.sum(counts * effects**2 * uncommon, axis=-1)),
        unseen=np.sum(counts * effects * np.where(rare, 1, cut_short), axis=-1),
    )


class Hazards:
    """The long gaps, services and fades that a scenario allows, and the harm they do a score."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, tail = scenario, cache(_tail)
        self.gaps, self.gap_chances = np.swapaxes([tail(s.gap_law) for s in scenario.sources], 0, 1)
        self.services, self.service_chances = np.swapaxes(
            [tail(source.service_law) for source in scenario.sources], 0, 1
        )

        links = [source.link for source in scenario.sources if source.link]
        leaving = np.concatenate([np.zeros(0), *(1 - np.diag(link.moves) for link in links)])
        success = np.concatenate([np.zeros(0), *(link.success for link in links)])
        self.fades = np.sqrt(2) / np.maximum(leaving + success, 1e-15)  # their root mean square
        self.fade_rates = leaving * np.concatenate(
            [np.zeros(0), *(link.stationary for link in links)]
        )

    def longest_service(self, draws: np.ndarray) -> float:
        """The longest service time that has a chance in 1,000 among each source's ``draws``."""
        possible = self.services[self.service_chances * draws[:, None] > 1e-3]
        return float(max(possible.max(initial=0), 10 * self.fades.max(initial=0)))

    def of_stalls(
        self, start: float, time: float, draw_rates: np.ndarray, power: int = 2
    ) -> Allowance:
        """For any source. A stall of length D adds D²/2 to the area of its age, and D to its lateness."""
        lengths = np.append(self.services, self.fades)
        counts = time * np.append(self.service_chances * draw_rates[:, None], self.fade_rates)
        cut_short = 1 - (start / np.maximum(lengths, max(start, 1e-300))) ** power
        return _allow(lengths**power / power / time, counts, cut_short)

    def of_gaps(self, window: Window, stakes: np.ndarray, pooled: bool = False) -> Allowance:
        """For (N,) quantities that stop during a source's long gap, or if ``pooled`` for their sum.

        The other sources then have more of the channel, which is taken as half as much again.
        """
        time, start = window.lengths.sum(), window.start
        effects = 1.5 * stakes[:, None] * self.gaps / time
        counts = self.gap_chances * time / np.maximum(self.scenario.mean_gap, 1e-300)[:, None]
        cut_short = 1 - start / np.maximum(self.gaps, max(start, 1e-300))
        arrays = effects, counts * (effects > 0), cut_short
        return _allow(*(array.ravel() if pooled else array for array in arrays))


def edge_errors(window: Window, periods: np.ndarray) -> np.ndarray:
    """For each source's count of updates per unit time, if its policy is periodic.

    It is the first harmonic of that count, times what the jitter of the marks leaves of one.
    """
    turns = np.pi * JITTER * window.start / np.minimum(periods, window.duration)
    return 15 / np.maximum(turns, 15 ** (1 / 3)) ** 3 / window.duration / np.pi
