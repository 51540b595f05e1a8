"""Find a scenario's *rhythms*: the periods or lattice spans that its sources or its channel keep to.

A constant or replayed source has its period, and one whose gaps are all multiples of a step has
that step. Sources with rhythms keep their phases to one another for ever; the others drift.
"""

import itertools
from fractions import Fraction
from functools import cached_property

import numpy as np

from aoi_gym.scenario.law import common_step
from aoi_gym.scenario.system import Scenario
from aoi_gym.scenario.tabulated import Replay


class Rhythms:
    """Each source's rhythm (0 for none), and the ``beat`` at which the short ones all recur.

    The channel's rhythm comes first. Those that do not fit, together with the shorter ones, into
    the time ``short`` are left out of the beat, which is 0 if there is nothing to keep to.
    """

    def __init__(self, scenario: Scenario, short: float) -> None:
        tolerance, self.short = scenario.resolution, short
        self.of_sources = [
            law.period if isinstance(law, Replay) else common_step([law], tolerance)
            for law in (source.gap_law for source in scenario.sources)
        ]
        services = {source.service_law for source in scenario.sources}
        self.beat = beat = common_step([law for law in services if law.mean], tolerance)
        for rhythm in sorted(set(self.of_sources) - {0}):
            times = np.arange(1, min(short // rhythm, 10_000) + 1) * rhythm
            if beat:
                times = times[np.abs(times - beat * np.round(times / beat)) <= tolerance]
            if times.size:
                self.beat = beat = float(times[0])

    @cached_property
    def longest_drift(self) -> float:
        """The longest time that two rhythms take to meet in every phase.

        That is long where their ratio is nearly a simple fraction, as for two clocks of one make.
        """
        longest = 0.0
        for short, long in itertools.pairwise(sorted({self.beat, *self.of_sources} - {0})):
            simple = Fraction(long / short).limit_denominator(50)
            if (miss := abs(long - short * simple)) > 1e-9 * long:
                longest = max(longest, long * short / miss / simple.denominator)
        return longest

    def late_moments(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw ``count`` times at which the short rhythms stand as at time 0, and the others anywhere."""
        reach = max(1000 * max(*self.of_sources, self.short), 300 * self.longest_drift)
        moments = rng.uniform(0, reach, count)
        return self.beat * np.round(moments / self.beat) if self.beat else moments
