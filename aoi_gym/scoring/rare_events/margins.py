"""How far an estimate may be off because its run met too few of some rare events.

Every score goes by ``allow_for``, which needs each kind of event's effect and how often it is expected.
A built-in model has those from its distributions (``hazards.py``), and a ``System`` from importance
sampling (``probing.py``).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from aoi_gym.scoring.estimators.intervals import RESOLUTION, Margin

FEW, UNCOMMON = 4, 100
"""A run may meet none of the events that it expects at most FEW of, and its lanes understate the
spread of those that it expects at most UNCOMMON of."""
MARGIN = 2
"""Rates and effects that were sampled are rough, so such events are taken to be so many times as common."""
NOTHING = Margin(0.0, 0.0)


def allow_for(effects: np.ndarray, counts: np.ndarray, cut_short: Any = 0.0) -> Margin:
    """Return the error margin for kinds of events, which lie along the last axis.

    Args:
        effects: how much one event of each kind adds to the estimate.
        counts: how many of them the run expects.
        cut_short: the share of its effect that is lost because an event outlasts the warm-up.
    """
    order = np.argsort(-effects, axis=-1)
    effects, counts, cut_short = (
        np.take_along_axis(array, order, -1)
        for array in np.broadcast_arrays(effects, counts, cut_short)
    )
    as_large = np.cumsum(counts, axis=-1)
    few, uncommon = as_large <= FEW, (as_large > FEW) & (as_large <= UNCOMMON)
    return Margin(
        noise=1.96 * np.sqrt(np.sum(counts * effects**2 * uncommon, axis=-1)),
        unseen=np.sum(counts * effects * np.where(few, 1, cut_short), axis=-1),
    )


class Blind(NamedTuple):
    """Each statistic's error margin for what a run may have missed."""

    cost: Margin = NOTHING
    ages: Margin = NOTHING
    rates: Margin = NOTHING
    peaks: Margin = NOTHING
    lateness: Margin = NOTHING
    tallies: Margin = NOTHING
    length: Margin = NOTHING
    # The margin of the share of time above (N,) ages, given the time over which it is measured.
    tails: Callable[[np.ndarray, float], Margin] = lambda ages, time: NOTHING
    largest_amounts: Any = 0.0  # the most that one step is known to add to each tally
    amount_signs: Any = 0  # for each tally, the one sign of all that rare events add to it, or 0
    longest_stall: float = (
        0.0  # the longest time for which randomness alone could hold up all updates
    )


class Sums(NamedTuple):
    """What E stretches of time add up to, for N sources and Q entries of tallies."""

    spans: Any  # (E,) what costs are divided by: the time or, in a mission, the episodes
    times: Any  # (E,)
    costs: Any  # (E,)
    tallies: Any  # (E, Q)
    areas: Any  # (E, N) under each age
    updates: Any  # (E, N)
    late: Any  # (E, N) the time past the deadline
    peaks: Any  # (E, N) the ages just before the updates

    def plus(self, other: Self, times: Any = 1) -> "Sums":
        """Return these sums and the others, which are taken so many ``times``: one number, or (E,)."""
        return Sums(*(own + (times * part.T).T for own, part in zip(self, other, strict=True)))

    def only(self, chosen: Any) -> "Sums":
        """Return the sums of the ``chosen`` stretches."""
        return Sums(*(part[chosen] for part in self))

    def total(self) -> "Sums":
        """Return the sums of all the stretches as those of one."""
        return Sums(*(part.sum(axis=0, keepdims=True) for part in self))


class Events(NamedTuple):
    """E sampled events.

    An event has ``sums`` over all the time that it was followed. One whose effect may last for ever
    is listed again, with them over the last stretch that was seen, and a ``share`` in place of a rate.
    """

    sums: Sums
    rates: np.ndarray  # (E,) how often each happens, per unit of span
    shares: np.ndarray  # (E,) of all the time, that which may be spent as in its stretch

    @classmethod
    def joined(cls, parts: list["Events"]) -> "Events":
        """Concatenate several samples of events."""
        sums, rates, shares = zip(*parts, strict=True)
        fields = map(np.concatenate, zip(*sums, strict=True))
        return cls(Sums(*fields), np.concatenate(rates), np.concatenate(shares))

    def _allow(self, effects: np.ndarray, spans: float, time: float) -> Margin:
        """Return an estimate's margin, from the events' (..., E) effects and its run's span and time."""
        # A lane that stands for a common event may meet a rare one by chance. So that it cannot make
        # that effect seem common, no lane counts for more than one event.
        noise, unseen = allow_for(effects, np.minimum(MARGIN * self.rates * spans, 1))
        lasting = effects @ (self.shares * time / self.sums.times.clip(1e-300))
        return Margin(noise, unseen + MARGIN * lasting)

    def blind_spots(self, run: Sums) -> Blind:
        """Return the error margins of a run, given the ``total`` of its sums."""
        spans, time = run.spans.item(), run.times.item()

        def extra(above: str, below: str) -> np.ndarray:
            """Return what each event adds to one sum, beyond that sum's usual ratio to another."""
            ratio = getattr(run, above).T / getattr(run, below).T.clip(1e-300)
            return np.abs(getattr(self.sums, above).T - ratio * getattr(self.sums, below).T)

        def of_ratio(above: str, below: str) -> Margin:
            whole = getattr(run, below).T
            return self._allow(extra(above, below) / np.where(whole, whole, np.inf), spans, time)

        def tails(ages: np.ndarray, measured: float) -> Margin:
            # Time above an age adds at least that age to the area.
            ages = np.fmax(ages, run.areas[0] / time).clip(1e-300)[:, None]
            spells = np.minimum(extra("areas", "times") / ages, self.sums.times)
            return self._allow(spells / measured, spans * measured / time, measured)

        amounts = self.sums.tallies
        is_large = np.abs(amounts) > RESOLUTION * np.abs(amounts).max(axis=0, initial=0)
        rises, falls = (np.any(is_large & (sign * amounts > 0), axis=0) for sign in (1, -1))
        with np.errstate(over="ignore", invalid="ignore"):  # without updates there are no peaks
            peaks = of_ratio("peaks", "updates")
        return Blind(
            cost=of_ratio("costs", "spans"),
            ages=of_ratio("areas", "times"),
            rates=of_ratio("updates", "times"),
            peaks=Margin(*map(np.nan_to_num, peaks)),
            lateness=of_ratio("late", "times"),
            tallies=of_ratio("tallies", "spans"),
            length=of_ratio("times", "spans"),
            tails=tails,
            amount_signs=1 * rises - falls,
        )
