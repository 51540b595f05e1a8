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
    """The long gaps and long services that a scenario's laws allow, and the harm they do a score."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, tail = scenario, cache(_tail)
        self.gaps, self.gap_chances = np.swapaxes([tail(s.gap_law) for s in scenario.sources], 0, 1)
        self.services, self.service_chances = np.swapaxes(
            [tail(source.service_law) for source in scenario.sources], 0, 1
        )

    def longest_service(self, draws: np.ndarray) -> float:
        """The longest service time that has a chance in 1,000 among each source's ``draws``."""
        return float(self.services[self.service_chances * draws[:, None] > 1e-3].max(initial=0))

    def of_services(self, start: float, time: float, draw_rates: np.ndarray) -> Allowance:
        """For any source's age. While the channel is held for D, every age gains an area of D²/2."""
        services = self.services.ravel()
        counts = (self.service_chances * draw_rates[:, None] * time).ravel()
        cut_short = 1 - (start / np.maximum(services, max(start, 1e-300))) ** 2
        return _allow(services**2 / 2 / time, counts, cut_short)

    def allowances(self, window: Window, draw_rates: np.ndarray) -> tuple[Allowance, Allowance]:
        """For the cost, and for the (N,) ages. ``draw_rates`` counts the services sat through."""
        scenario, time = self.scenario, window.lengths.sum()
        lags = np.maximum(window.mean(window.lags).mean(axis=0), 0)
        rates = window.mean(window.rates).mean(axis=0)
        stakes = (scenario.weight * lags + scenario.cost * rates) / len(scenario)

        # During a long gap a source's lag and charges stop, and the others have more of the
        # channel: half as much again. Without arrivals the gaps are 0 and have no effect.
        effects = 1.5 * self.gaps / time
        counts = self.gap_chances * time / np.maximum(scenario.mean_gap, 1e-300)[:, None]
        counts *= effects > 0
        cut_short = 1 - window.start / np.maximum(self.gaps, max(window.start, 1e-300))
        cost_gaps = _allow((stakes[:, None] * effects).ravel(), counts.ravel(), cut_short.ravel())
        age_gaps = _allow(lags[:, None] * effects, counts, cut_short)
        services = self.of_services(window.start, time, draw_rates)

        # A policy may be periodic. This is the first harmonic of its sawtooth of age and of its
        # charges, times what is left of a harmonic once the marks are jittered.
        periods = np.minimum(update_periods(window), window.duration)
        turns = np.pi * JITTER * window.start / periods
        left = 15 / np.maximum(turns, 15 ** (1 / 3)) ** 3 / window.duration
        age_edges = left * np.minimum(periods, 2 * lags) ** 2 / (2 * np.pi**2)
        cost_edges = np.mean(scenario.weight * age_edges + left * scenario.cost / np.pi)

        def total(gaps: Allowance, weight: float, edges: Any) -> Allowance:
            unseen = gaps.unseen + weight * services.unseen + edges
            return Allowance(np.hypot(gaps.noise, weight * services.noise), unseen)

        return total(cost_gaps, scenario.weight.mean(), cost_edges), total(age_gaps, 1, age_edges)


def update_periods(window: Window) -> np.ndarray:
    """Roughly the time between two updates of each source, under the policy that was run."""
    lags, rates = (window.mean(values).mean(axis=0) for values in (window.lags, window.rates))
    return np.maximum(lags, 1 / np.maximum(rates, 1 / window.lengths.sum()))
