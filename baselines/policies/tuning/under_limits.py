"""Tunes a baseline's numbers as it will be scored: held to the limits wherever it would break one."""

from typing import Any

from aoi_gym._support.cache import Memo
from aoi_gym.scoring.tuning import coordinate_search
from aoi_gym.systems.policies.declaring import Candidates
from baselines.policies.base import CODE
from baselines.policies.constraints.virtual_queues import needs_holding, within_limits


def pilot_cost(policy: Any, length: float = 1) -> float:
    """Return a rough cost of the policy, run as in a score: unconstrained, unless it breaks a limit."""
    pilot = coordinate_search.rough_pilot(policy, length)
    if pilot.breaks_limit and needs_holding(policy):
        pilot = coordinate_search.rough_pilot(within_limits(policy), length)
    return float(pilot.costs[0])


def tuned(policy: Any, name: str, candidates: Candidates) -> dict[str, Any]:
    """Return the best ``numbers`` for the baseline of this name. They are cached on disk."""
    memo = Memo("rules", [policy.scenario.rules_key, name], CODE)
    return coordinate_search.tuned(policy, candidates, pilot_cost, memo)
