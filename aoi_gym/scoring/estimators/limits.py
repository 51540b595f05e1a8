"""Estimates a run's tallies (auxiliary costs), and tests whether it keeps its limits (constraints)."""

from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from aoi_gym.scoring import checks
from aoi_gym.scoring.estimators.accumulators import Window
from aoi_gym.scoring.estimators.intervals import (
    RESOLUTION,
    Edges,
    Margin,
    Moments,
    sampling_error,
)
from aoi_gym.scoring.rare_events.margins import Blind
from aoi_gym.scoring.status import Fault, Status
from aoi_gym.tallies import Tallies

LEEWAY = 10
"""A tally that is near its limit must be known to so many times ``precision``: by default, to 5%."""


def _nested(values: np.ndarray) -> Any:
    """Convert an array to a number, or to nested tuples of numbers."""
    return tuple(map(_nested, values)) if values.ndim else values.item()


class TallyEstimate:
    """The estimates of Q entries of tallies, and the tests of the K limits on them.

    Attributes:
        amounts: (Q,) per unit time or, in a mission, per episode.
        errors: (Q,) half of their 95% intervals. Those with limits hold all together, or else a
            policy that just keeps sixty limits would mostly seem to break one.
        is_broken: (K,) whether a limit's excess is above its error, or is certain.
    """

    def __init__(
        self,
        tallies: Tallies,
        samples: Moments,
        sampled: Any,
        blind: Blind,
        missed: float,
        bias: Any,
    ) -> None:
        """Estimate from independent samples, whose sampling errors are ``sampled``.

        The run may have ``missed`` so many of the largest steps, per unit of span.
        """
        self.tallies, self.amounts, self.sampled = tallies, samples.mean(), sampled
        self.largest = blind.largest_amounts + np.zeros(tallies.size)
        self.is_signed = samples.least < 0
        margin = blind.tallies.plus(Margin(0, self.largest * missed))
        bias = bias + RESOLUTION * np.abs(self.amounts)
        self.single_errors = margin.widen(sampled) + bias
        quantiles = stdtrit(samples.count - 1, 1 - 0.025 / np.array([max(tallies.limits, 1), 1]))
        together = sampled.copy()
        together[tallies.entries] *= quantiles[0] / quantiles[1]  # Bonferroni's correction
        self.errors = margin.widen(together) + bias
        self.excess = tallies.excess(self.amounts)
        # Where no amount makes up for another, a limit of 0 is broken by any event, however rare.
        lowest = np.minimum(tallies.excess(samples.least), tallies.excess(samples.most))
        self.is_strict = (tallies.values == 0) & (lowest >= 0)
        signs = (blind.amount_signs + np.zeros(tallies.size))[tallies.entries]
        self.is_certain = self.is_strict & (signs == tallies.signs)
        self.is_broken = self.is_certain | (self.excess > self.errors[tallies.entries])

    @classmethod
    def of_window(
        cls, tallies: Tallies, window: Window, blind: Blind, edges: Edges, is_held: bool
    ) -> Self:
        """Estimate the tallies per unit time from a long run, whose policy may be held to the limits."""
        values = window.tallies
        # The run may have missed three of the largest steps, and its ends cut periods short.
        missed = 3 / window.lengths.sum() + edges.of_counts.max(initial=0)
        # A held policy may overspend by the growth of its virtual queue over the window: about one
        # step's amount. That can be the same in every lane, so their spread does not show it.
        missed += is_held / window.duration
        bias = np.maximum(checks.drift_of(window, values), checks.start_gap_of(window, values))
        sampled = sampling_error(window, values)
        return cls(tallies, Moments(window.mean(values)), sampled, blind, missed, bias)

    def clear_breaches(self, share: float = 0.0) -> np.ndarray:
        """Return whether each limit is clearly broken, by more than some ``share`` of its size.

        By chance, one run in 40 of a policy that just keeps a limit seems to break it. So a breach
        is clear only when it is about twice its error.
        """
        doubts = (self.errors + self.sampled)[self.tallies.entries]
        return self.is_certain | (self.excess > doubts + share * np.abs(self.tallies.values))

    def unclear(self, precision: float) -> tuple[str, ...]:
        """Return the limits that are neither clearly broken, nor known well enough to be called kept."""
        tallies, largest = self.tallies, self.largest[self.tallies.entries]
        # A limit of 0 has no size of its own, so a tenth of the largest step serves.
        sizes = np.where(tallies.values, np.abs(tallies.values), largest / 10)
        doubt = self.single_errors[tallies.entries] + np.minimum(self.excess, 0)
        is_kept = ~self.is_broken & (doubt <= LEEWAY * precision * sizes)
        is_kept &= ~(self.is_strict & (self.excess > 1e-12 * largest))
        unclear = np.flatnonzero(~is_kept & ~self.clear_breaches())
        return tuple(tallies.limit_labels[k] for k in unclear)

    def check(self, precision: float) -> Fault | None:
        """Return a fault if some limit is still ``unclear``, and otherwise None."""
        if not (unclear := self.unclear(precision)):
            return None
        words = f"before it was clear whether it keeps {unclear[0]}"
        return Fault(Status.IMPRECISE, words, needs_time=True)

    def _breach(self, limit: int) -> str:
        amount = self.amounts[self.tallies.entries[limit]]
        evidence = f"it has {amount:.4g}" if amount else "in a rare event"
        return f"{self.tallies.limit_labels[limit]} ({evidence})"

    def fields(self, precision: float) -> dict[str, Any]:
        """Return the fields of ``Score`` for the tallies and the limits."""
        tallies, lows = self.tallies, self.amounts - self.errors
        ends = np.array([np.where(self.is_signed, lows, lows.clip(0)), self.amounts + self.errors])
        worst_first = np.argsort(-self.excess / np.maximum(np.abs(tallies.values), 1e-30))
        amounts = tallies.by_name(self.amounts)
        return {
            "tallies": {name: _nested(part) for name, part in amounts.items()},
            "tallies_ci95": {
                name: _nested(np.moveaxis(part, 0, -1))
                for name, part in tallies.by_name(ends).items()
            },
            "broken_limits": tuple(self._breach(k) for k in worst_first if self.is_broken[k]),
            "unclear_limits": self.unclear(precision),
        }
