"""Choose which pairs of a state's numbers get a table, and which of those share their entries."""

import itertools
from enum import StrEnum

import numpy as np

from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.systems.separate import SHARED, places_by_source

MOST_PAIRS, MOST_OPTIONS = 200, 256
"""In all; and of a ``Choice`` that is in any pair."""
Pair = tuple[int, int]
"""Two numbers, by their places in the list of those that have knots."""


class Terms(StrEnum):
    """Which tables a value is the sum of."""

    SINGLES = "singles"  # a table for each number
    PAIRS = "pairs"  # and for pairs
    EXCHANGEABLE = "exchangeable"  # likewise, but all sources share the entries of their pairs


def source_columns(scenario: SystemScenario) -> np.ndarray:
    """Return (N, K) the columns of each of a lone system's N sources."""
    return places_by_source(scenario.likely_sources)


def has_random_instance(scenario: SystemScenario) -> bool:
    """Return whether it is a mission in which each source has several numbers, such as an age and a place."""
    if not scenario.is_mission or scenario.likely_sources.max() < 1:
        return False
    return source_columns(scenario).shape[1] > 1


def counterparts(scenario: SystemScenario, terms: Terms) -> np.ndarray:
    """Return (W,) for each column, the one whose knots and entries it uses: the first source's, or itself."""
    found = np.arange(scenario.columns.size)
    if terms == Terms.EXCHANGEABLE:
        columns = source_columns(scenario)
        found[columns] = columns[0]
    return found


def pairs_of(
    scenario: SystemScenario, terms: Terms, owners: np.ndarray, sizes: np.ndarray
) -> list[Pair]:
    """Return all pairs if they are few; or else those likeliest to act together, as far as they fit.

    ``owners`` gives each number's source, and ``sizes`` its count of knots.
    """
    numbers = np.flatnonzero(sizes <= MOST_OPTIONS).tolist()
    if terms == Terms.SINGLES or len(numbers) > 2 * MOST_PAIRS:
        return []
    pairs = list(itertools.combinations(numbers, 2))
    # With a random instance, the pairs across two sources are too many to learn, and only add noise.
    if len(pairs) <= MOST_PAIRS and not has_random_instance(scenario):
        return pairs
    of_one_source = [(i, j) for i, j in pairs if owners[i] == owners[j]]
    with_shared = [(i, j) for i, j in pairs if (owners[i] == SHARED) != (owners[j] == SHARED)]
    chosen: list[Pair] = []
    for kind in (of_one_source, with_shared):
        if terms == Terms.EXCHANGEABLE or len(chosen) + len(kind) <= MOST_PAIRS:
            chosen += kind
    return chosen
