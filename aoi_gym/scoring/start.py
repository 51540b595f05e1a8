"""Starting each lane's sources as the long run would find them.

An episode starts with every source just having generated a packet. Nearly periodic sources then
stay in step for far longer than any warm-up, and no source is in the middle of an outage. A score
therefore begins at a random late moment instead, with each source somewhere within a gap.
"""

import numpy as np

from aoi_gym.scenario import Law, Replay, Scenario
from aoi_gym.scenario.law import common_step


def _late_moments(
    scenario: Scenario, rhythms: list[float], short: float, lanes: int, rng: np.random.Generator
) -> np.ndarray:
    """A random late moment for each lane, at which the short rhythms stand as they do at time 0.

    A rhythm is a length of time whose multiples something keeps to. The channel's comes first.
    Those too long to fit into ``short`` together with the others are met at a random point.
    """
    services = {source.service_law for source in scenario.sources}
    beat = common_step([law for law in services if law.mean], scenario.resolution)
    for rhythm in sorted(set(rhythms) - {0}):
        times = np.arange(1, min(short / rhythm, 10_000) + 1) * rhythm
        if beat:
            times = times[np.abs(times - beat * np.round(times / beat)) <= scenario.resolution]
        if times.size and times[0] <= short:
            beat = times[0]
    moments = rng.uniform(0, 1000 * max(*rhythms, short), lanes)
    return beat * np.round(moments / beat) if beat else moments


def _rhythm(law: Law, tie: float) -> float:
    return law.period if isinstance(law, Replay) else common_step([law], tie)


def _opening(
    law: Law, rhythm: float, moments: np.ndarray, tie: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The time since a source's last packet at each moment, and how it goes on from there.

    That is the length of the gap under way or, for a replay, the point of its period.
    """
    if rhythm:
        into_rhythm = (moments + tie) % rhythm - tie
        into_rhythm[into_rhythm < tie] = 0
    if isinstance(law, Replay):
        times = np.append(law.times[-1] - law.period, law.times)
        last = times[np.searchsorted(times, into_rhythm, side="right") - 1]
        return into_rhythm - last, into_rhythm
    values, probabilities = law.atoms
    covered = values * probabilities  # a moment falls more often into a long gap
    gaps = rng.choice(values, moments.size, p=covered / covered.sum())
    since = gaps * rng.random(moments.size)
    return (since // rhythm * rhythm + into_rhythm if rhythm else since), gaps


def long_run_openings(
    scenario: Scenario, lanes: int, warm_up: float, seed: list[int]
) -> np.ndarray:
    """The (N, L, 2) openings for ``Simulator.open_with``."""
    rng, tie = np.random.default_rng(seed), scenario.resolution
    laws = [source.gap_law for source in scenario.sources]
    rhythms = [_rhythm(law, tie) for law in laws]
    moments = _late_moments(scenario, rhythms, warm_up, lanes, rng)
    openings = [_opening(*source, moments, tie, rng) for source in zip(laws, rhythms, strict=True)]
    return np.ascontiguousarray(np.swapaxes(openings, 1, 2))
