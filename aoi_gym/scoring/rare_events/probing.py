"""Finding a system's rare events by importance sampling, for the long run and for episodes.

Each lane is made to meet one event, whose probability is known, and its sums show the event's effect.
The events are single rare outcomes of a draw, and then *streaks*: one outcome many times in a row, as when
every attempt fails. ``systems/runtime/forcing.py`` makes them happen.

The events only widen a score's intervals. They never move its estimates.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym._support.importing import describe_failure
from aoi_gym._support.time_limit import seconds_left
from aoi_gym.engine.state import AGE_AREA, DELAYS, DELIVERIES, LATE
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.adapters.functions import WrongBatches
from aoi_gym.scoring.rare_events.margins import Blind, Events, Sums
from aoi_gym.scoring.status import Fault, Status
from aoi_gym.systems.runtime.decisions import NeedsPredict
from aoi_gym.systems.runtime.forcing import IS_OF_START, IS_RARE, KINDS, RARE, Forcing

DEEPEST = 35.0
"""The −log probability of the least likely streak that is tried: about 10⁻¹⁵."""
ENOUGH_HITS, MOST_ROUNDS = 100, 4
"""Rare outcomes are tried again, in up to so many rounds, until each kind has been forced so often."""
LONG_SEGMENT = 256
"""In steps. Up to this, a segment of the long run grows with the run."""
LONGEST_EFFECT = 20_000
"""In steps. In the long run, an effect that lasts longer is taken to last for ever."""
OUT_OF_TIME = Fault(Status.RARE_EVENT, "before its rare events had been tried", needs_time=True)


class GivenUp(Exception):
    """Rare outcomes could not be followed to their end, so the score has this fault."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault


class Followed(NamedTuple):
    """What became of the events of L lanes."""

    sums: Sums  # over all the time that each was followed
    last: Sums  # over the last stretch of that
    # For an effect that lasts, the share of time that it may take per unit of the event's rate. It is
    # infinite if every lane must meet the event at last, and 0 if the effect passed.
    lasting: np.ndarray


class Stage(Protocol):
    """Where events are tried: in whole episodes, or in a long run that goes on.

    Attributes:
        rates: (KINDS,) each kind's opportunities per unit of span.
        reach: (KINDS,) among so many of a lane's next opportunities, one is chosen.
    """

    rates: np.ndarray
    reach: np.ndarray

    def groups(self) -> list[np.ndarray]:
        """Return masks of the kinds that can be tried in one round."""

    def follow(self, kinds: np.ndarray, are_streaks: bool) -> Followed:
        """Run the lanes, which are armed with these kinds."""


class Findings(NamedTuple):
    """What ``probe`` found."""

    events: Events | None = None
    fault: Fault | None = None  # if a rare outcome could not be followed
    remark: str = ""  # if streaks could not

    def blind_spots(self, run: Sums) -> Blind:
        """Return a run's error margins for the events that were found, given the ``total`` of its sums."""
        return self.events.blind_spots(run) if self.events else Blind()


def _streak_weights(reached: np.ndarray, last: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return each streak's importance weight: its true probability over that with which it was sampled.

    A long streak contains shorter ones, and ones that begin later, so it would be counted many times.
    One factor 1 − p corrects for each of the two.
    """
    before = reached + np.log(last)
    drawn = (np.where(reached < depths, DEEPEST, reached.clip(0, DEEPEST)) - before) / DEEPEST
    is_single_and_rare = (before < 1e-9) & (last < RARE)  # those have rounds of their own
    return np.exp(-reached) * (1 - last) ** 2 / drawn.clip(1e-9) * ~is_single_and_rare


def _sample(
    stage: Stage, forcing: Forcing, wanted: np.ndarray, are_streaks: bool, rng: np.random.Generator
) -> list[Events]:
    """Force the kinds of a mask, and return the events."""
    lanes, hits, found = len(forcing.rows), np.zeros(KINDS), []
    for _ in range(1 if are_streaks else MOST_ROUNDS):
        if not (lacking := rng.permutation(np.flatnonzero(wanted & (hits < ENOUGH_HITS)))).size:
            break
        kinds = np.resize(lacking[np.argsort(hits[lacking], kind="stable")], lanes)
        # Each kind's depths are spread evenly.
        depths = DEEPEST * are_streaks * (np.arange(lanes) + rng.random(lanes)) / lanes
        # In turn, its streaks keep to one draw, as for one source, or take in all, as for retries in a step.
        anywhere = (np.arange(lanes) // lacking.size + kinds) % 2 * are_streaks
        forcing.arm(kinds, 1 + rng.integers(stage.reach[kinds]), depths, anywhere)
        sums, ends, lasting = stage.follow(kinds, are_streaks)
        reached, last = forcing.forced()
        is_hit = reached > 0
        reached, last, depths = reached[is_hit], last[is_hit], depths[is_hit]
        # An event may show in only one of the two sorts of streak.
        weights = 2 * _streak_weights(reached, last, depths) if are_streaks else last
        hits += np.bincount(kinds[is_hit], minlength=KINDS)
        found.append(
            (sums.only(is_hit), ends.only(is_hit), kinds[is_hit], weights, lasting[is_hit])
        )
    events = []
    for sums, ends, kinds, weights, lasting in found:
        rates = stage.rates[kinds] * weights
        shares = np.minimum(rates.clip(1e-300) * lasting, 1)
        events.append(Events(sums, rates / hits[kinds], 0 * shares))
        lasts = lasting > 0
        events.append(Events(ends.only(lasts), *np.outer([0, 1], shares / hits[kinds])[:, lasts]))
    return events


def probe(stage: Stage, forcing: Forcing, seed: int) -> Findings:
    """Force each kind of rare outcome that the stage has met, then streaks of every kind.

    Return the findings.
    """
    rng, events, fault, remark = np.random.default_rng([seed, 11]), [], None, ""
    is_met, groups = stage.rates > 0, stage.groups()
    rounds = [(group & is_met & IS_RARE, False) for group in groups]
    rounds.insert(1, (groups[0] & is_met, True))
    for wanted, are_streaks in rounds:
        try:
            with np.errstate(all="ignore"):  # a policy may overflow in states that it never meets
                events += _sample(stage, forcing, wanted, are_streaks, rng)
        except (WrongBatches, NeedsPredict):
            raise
        except GivenUp as stop:
            fault = stop.fault
        except Exception as error:  # the system's or the policy's
            if are_streaks:
                remark = "it makes no allowance for unlikely streaks of one outcome, since one "
                remark += f"leads to an error ({describe_failure(error)})"
            else:
                words = f"a rare outcome leads to an error ({describe_failure(error)})"
                fault = Fault(Status.RARE_EVENT, words, give_up_after=0)
        if fault:
            break
    forcing.stop()
    return Findings(Events.joined(events) if events else None, fault, remark)


def sums_of(times: np.ndarray, costs: np.ndarray, tallies: np.ndarray, entries: np.ndarray) -> Sums:
    """Return the sums of a long run's lanes, given the (L, N, ENTRY) totals of its accumulators."""
    areas, updates, late = (entries[..., entry] for entry in (AGE_AREA, DELIVERIES, LATE))
    peaks = times[:, None] + entries[..., DELAYS]
    return Sums(times, times, costs, tallies, areas, updates, late, peaks)


class LongRunStage:
    """Lets the lanes of a finished run go on, in *segments* of equally many steps.

    A first segment shows the range of ordinary sums. A lane that meets its event is followed until
    it has a segment within that range.
    """

    def __init__(
        self,
        driver: Driver,
        forcing: Forcing,
        steps: int,
        step_time: float,
        warm_up: float,
        watched: np.ndarray,
    ) -> None:
        """Take over a run of ``steps`` steps, each of which lasted ``step_time`` on average.

        Only the ``watched`` ages must come back to normal after an event.
        """
        self.driver, self.forcing, self.watched = driver, forcing, watched
        self.step_time, self.ordinary = step_time, np.zeros(0)
        counts, clocks = forcing.counts, driver.simulator.clocks
        self.rates = counts.sum(axis=0) / np.where(IS_OF_START, len(counts), clocks.sum())
        # A longer segment only adds noise, once it spans a warm-up and some opportunities of every kind.
        rarest = self.rates[~IS_OF_START & (self.rates > 0)].min(initial=np.inf)
        enough = max(LONG_SEGMENT, max(warm_up, 4 / rarest) / step_time)
        self.steps = int(max(24, min(steps // 16, enough)))
        in_segment = np.ceil(self.rates * self.step_time * self.steps)
        self.reach = np.where(IS_OF_START, counts.max(axis=0), in_segment).astype(int)

    def groups(self) -> list[np.ndarray]:
        return [~IS_OF_START, IS_OF_START]

    def _segment(self) -> Sums:
        """Run one segment, and return each lane's sums over it."""
        simulator: Any = self.driver.simulator
        totals = simulator.totals
        began = totals.running[:, 0].copy()
        # After a huge effect, a difference of totals would be all rounding.
        totals.running[:, 1] = totals.tallied[:] = totals.totals[:] = 0
        stride = self.driver.stride(self.steps)
        for step in range(0, self.steps, stride):
            if not seconds_left():
                raise GivenUp(OUT_OF_TIME)
            self.driver.advance(min(stride, self.steps - step))
        now, costs, _ = totals.running.T.copy()
        entries = totals.of_ages()[:, : len(simulator.scenario)]
        return sums_of(now - began, costs, totals.tallied.copy(), entries)

    def _outline(self, sums: Sums) -> np.ndarray:
        """Return (4, L) numbers by which a segment is judged."""
        tallies = np.abs(sums.tallies) @ self.tally_scales
        return np.array([sums.times, sums.costs, sums.areas[:, self.watched].sum(axis=1), tallies])

    def _learn_range(self) -> None:
        """Run a segment in which nothing is forced. The lanes stay armed."""
        rows = self.forcing.rows.copy()
        self.forcing.stop()
        simulator: Any = self.driver.simulator
        self.tally_scales = 1 / simulator.totals.largest.clip(1e-100)
        found = self._outline(self._segment())
        self.forcing.rows[:] = rows
        # All the lanes of a periodic system may agree in one segment, and differ in the next.
        slack = np.maximum(np.ptp(found, axis=1), np.abs(found).mean(axis=1) / 4)
        self.ordinary = np.array([found.min(axis=1) - slack, found.max(axis=1) + slack])[..., None]

    def follow(self, kinds: np.ndarray, are_streaks: bool) -> Followed:
        if not self.ordinary.size:
            self._learn_range()
        if is_start := IS_OF_START[kinds[0]]:
            self.driver.reset(None)
        sums = self._segment()
        sums = sums.plus(last := self._segment())
        self.forcing.stop()
        reached = self.forcing.forced()[0]
        # A streak is followed only if, by lasting as long as any can, it would take some share of the time.
        share = self.rates[kinds] * np.exp(-reached) * self.step_time * LONGEST_EFFECT
        is_open, steps = (reached > 0) & ((share > 1e-4) | (not are_streaks)), 2 * self.steps
        while True:
            outline = self._outline(last)
            is_open &= np.any((outline < self.ordinary[0]) | (outline > self.ordinary[1]), axis=0)
            if not is_open.any() or steps >= LONGEST_EFFECT:
                break
            sums, steps = sums.plus(last := self._segment(), is_open), steps + self.steps
        if is_start:  # the long run forgets it, unless it lasts
            return Followed(sums.plus(sums, -1), last, 1.0 * is_open)
        return Followed(sums, last, np.where(is_open, np.inf, 0))
