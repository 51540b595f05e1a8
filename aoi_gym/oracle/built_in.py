"""What the oracle knows of a scenario of a built-in model. ``written`` has the same functions."""

from typing import Any

import numpy as np

from aoi_gym.oracle.bounds import bounds_memo, claimed_bounds
from aoi_gym.oracle.exact import sr_ages
from aoi_gym.oracle.network_optimum import is_small, solve
from aoi_gym.oracle.optimum import find_optimum, known_optimum
from aoi_gym.oracle.program import guarantees, paper_lower_bound, paper_upper_bounds
from aoi_gym.scenario import Scenario

__all__ = ["bounds", "facts", "may_be_solved", "solve"]

may_be_solved = is_small


def bounds(scenario: Scenario, effort: float, progress: Any) -> list[tuple]:
    """The name, value and error of each."""
    found = claimed_bounds(scenario, effort, progress)
    is_solvable = scenario.is_network and is_small(scenario)
    if is_solvable and (low := find_optimum(scenario).low) is not None:
        return [*found, ("causal-optimum", low, 0)]
    return found


def known_bounds(scenario: Scenario) -> list[tuple]:
    found = {"paper": paper_lower_bound(scenario), "causal-optimum": known_optimum(scenario).low}
    sure = [(name, value, 0) for name, value in found.items() if value is not None]
    return [*sure, *(bounds_memo(scenario, 1).read() or ())]


def facts(scenario: Scenario) -> dict[str, Any]:
    """The rest of a report, as plain data."""
    found: dict[str, Any] = {
        "load": None if scenario.rules.at_will else scenario.load,
        "paper_upper_bounds": paper_upper_bounds(scenario),
        "guarantees": guarantees(scenario),
    }
    if (ages := sr_ages(scenario)) is not None:
        found["sr_exact_age"] = ages.tolist()
        found["sr_exact_age_cost"] = float(np.mean(scenario.weight * ages))
    return found
