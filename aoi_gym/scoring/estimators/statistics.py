"""The figures that a score gives for each source, beside the cost.

``STATISTICS`` lists them. Scores, reports, sweeps and notebooks all go by that list, so a new one
needs a function and an entry here, and a field of its name in ``Score``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.engine.state import DELAYS, DELIVERIES, LATE
from aoi_gym.scoring.estimators.accumulators import Window
from aoi_gym.scoring.estimators.base import Doubts
from aoi_gym.scoring.estimators.intervals import RESOLUTION, Edges, Margin, sampling_error
from aoi_gym.scoring.rare_events.margins import Blind


class Evidence(NamedTuple):
    """All that a statistic may be estimated from."""

    window: Window
    blind: Blind
    edges: Edges
    bias: float  # the share of the cost by which drift, or the start, may have moved it
    given_up: np.ndarray  # (N,) the sources whose ages grow for ever, at no further cost
    cycle: np.ndarray  # (N,) roughly the time between two updates of each source
    deadline: Any


class Estimate(NamedTuple):
    """An estimate for each source, of a quantity from ``least`` to ``most``. It is NaN if there is none."""

    values: np.ndarray
    errors: np.ndarray  # half of each 95% interval; infinite if it has no upper end
    least: float = 0.0
    most: float = np.inf

    def plain_values(self) -> tuple[float | None, ...]:
        """Return the values as a tuple, with None for NaN."""
        return tuple(None if np.isnan(value) else value for value in self.values.tolist())

    def intervals(self) -> tuple[Any, ...]:
        """Return each interval as (low, high), with None for a missing upper end or a missing value."""
        lows = np.maximum(self.values - self.errors, self.least).tolist()
        highs = np.minimum(self.values + self.errors, self.most).tolist()
        return tuple(
            None if np.isnan(low) else (low, high if high < np.inf else None)
            for low, high in zip(lows, highs, strict=True)
        )


def _mean_age(evidence: Evidence) -> Estimate:
    window = evidence.window
    ages = window.overall(window.ages)
    margin = evidence.blind.ages.plus(Margin(0, evidence.edges.of_ages))
    errors = margin.widen(sampling_error(window, window.ages))
    errors += ages * max(RESOLUTION, evidence.bias)
    return Estimate(ages, np.where(evidence.given_up, np.inf, errors))


def _rate(evidence: Evidence) -> Estimate:
    window = evidence.window
    rates = window.overall(window.rates)
    margin = evidence.blind.rates.plus(Margin(0, evidence.edges.of_counts))
    errors = margin.widen(sampling_error(window, window.rates))
    return Estimate(rates, errors + rates * max(RESOLUTION, evidence.bias))


def mean_peaks(window: Window) -> np.ndarray:
    """Return each source's mean peak age. Its peaks sum to the time plus its packets' ages on delivery."""
    rates = window.overall(window.means[..., DELIVERIES])
    return window.mean(1 + window.means[..., DELAYS]).mean(axis=0) / np.maximum(rates, 1e-100)


def _peak_age(evidence: Evidence) -> Estimate:
    """Estimate the mean peak age. It is a ratio of two means, so its error comes from the delta method."""
    window = evidence.window
    deliveries, totals = window.means[..., DELIVERIES], 1 + window.means[..., DELAYS]
    peaks, rates = mean_peaks(window), window.overall(deliveries)
    per_delivery = 1 / np.maximum(rates, 1e-100)
    sampled = sampling_error(window, (totals - peaks * deliveries) * per_delivery * (rates > 0))
    of_edges = Margin(0, evidence.edges.of_counts * peaks * per_delivery)
    errors = evidence.blind.peaks.plus(of_edges).widen(sampled) + RESOLUTION * peaks
    return Estimate(np.where(rates > 0, peaks, np.nan), errors)


def _late_share(evidence: Evidence) -> Estimate | None:
    if evidence.deadline is None:
        return None
    window = evidence.window
    late = window.means[..., LATE]
    # A run that met no late spell allows for three, each as long as a cycle.
    spells = 3 / window.lengths.sum() + evidence.edges.of_counts
    margin = evidence.blind.lateness.plus(Margin(0, spells * evidence.cycle))
    errors = margin.widen(sampling_error(window, late))
    return Estimate(np.minimum(window.overall(late), 1), errors, most=1)


class Statistic(NamedTuple):
    """A figure that is given for each source, and how to estimate it."""

    label: str  # in tables and figures
    estimate: Callable[[Evidence], Estimate | None]  # None if it was not asked for
    needs: tuple[str, ...]  # the ``Doubts`` that leave it without a number


STATISTICS = {
    "age": Statistic("mean age", _mean_age, ("ages", "falls")),
    "tx_rate": Statistic("transmissions per unit time", _rate, ("updates",)),
    "peak_age": Statistic("mean peak age", _peak_age, ("updates", "falls")),
    "late_share": Statistic("share of time past the deadline", _late_share, ("ages", "falls")),
}
"""Each statistic by its name in ``Score``, which also has its intervals as NAME_ci95."""


def score_fields(estimates: dict[str, Estimate | None], doubts: Doubts) -> dict[str, Any]:
    """Return the fields of ``Score`` for some statistics. A source that is in doubt has no number."""
    fields: dict[str, Any] = {"omitted": {}}
    for name, estimate in estimates.items():
        if estimate is None:
            continue
        for sources, reason in (getattr(doubts, need) for need in STATISTICS[name].needs):
            if sources.any():
                estimate = estimate._replace(values=np.where(sources, np.nan, estimate.values))
                fields["omitted"].setdefault(name, reason)
        fields |= {name: estimate.plain_values(), f"{name}_ci95": estimate.intervals()}
    return fields
