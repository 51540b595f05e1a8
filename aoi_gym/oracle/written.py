"""What the oracle knows of a system that is written in Python. ``built_in`` has the same functions."""

import math
from numbers import Real
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.oracle.bounds import warn_of_own_bound
from aoi_gym.oracle.optimum import CAP_TOLERANCE, find_optimum, known_optimum
from aoi_gym.oracle.shared import try_to_relax
from aoi_gym.oracle.system_optimum import solve
from aoi_gym.systems.scenario import SystemScenario

__all__ = ["bounds", "facts", "may_be_solved", "solve"]


def may_be_solved(scenario: SystemScenario) -> bool:
    """Only trying tells."""
    return True


def own_bound(scenario: SystemScenario) -> float | None:
    """What the system's ``lower_bound`` claims, if anything."""
    claim = scenario.own("lower_bound") and scenario.own("lower_bound")()
    if claim is not None and not (isinstance(claim, Real) and math.isfinite(claim)):
        raise InputError(
            f"{scenario.model}.lower_bound() must return a number or None, not {claim!r:.60}"
        )
    return None if claim is None else float(claim)


def bounds(scenario: SystemScenario, effort: float, progress: Any) -> list[tuple]:
    finding, claim = find_optimum(scenario), own_bound(scenario)
    if (
        claim is not None
        and finding.high is not None
        and claim > finding.high + _slack(finding.high)
    ):
        warn_of_own_bound(scenario.name, claim, f"the solver's policy costs {finding.high:.6g}")
        claim = None
    found = {"own": claim, _solvers_name(scenario): finding.low}
    if not isinstance(relaxation := try_to_relax(scenario), str):
        found["relaxed"] = relaxation.bound
    return [(name, value, 0) for name, value in found.items() if value is not None]


def known_bounds(scenario: SystemScenario) -> list[tuple]:
    low = known_optimum(scenario).low
    return [] if low is None else [(_solvers_name(scenario), low, 0)]


def _solvers_name(scenario: SystemScenario) -> str:
    """That of the solver's bound. Its scheduler sees every field, and acts for all agents."""
    return "all-seeing" if scenario.agents or scenario.has_hidden_fields else "causal-optimum"


def _slack(cost: float) -> float:
    """By how much the solver's cost may be off."""
    return 2 * CAP_TOLERANCE * abs(cost)


def facts(scenario: SystemScenario) -> dict[str, Any]:
    return {"load": None, "paper_upper_bounds": {}, "guarantees": {}}
