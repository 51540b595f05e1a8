"""The prices (Lagrange multipliers) under which both learners train where there are limits."""

from typing import Any

import numpy as np

from aoi_gym.envs.pricing import AdaptivePrices
from aoi_gym.oracle import limit_prices
from aoi_gym.scenario.problem import Problem

ADAPTATIONS = 15
"""A price can triple about so many times in one run."""
FROM_ZERO = "prices_from_zero"
"""The setting of a run whose time limit stopped the solver."""


def prices_for(
    scenario: Problem, plan: dict[str, Any], saved: np.ndarray | None, asks_solver: bool = True
) -> AdaptivePrices:
    """Make a run's Lagrange multipliers. They begin as saved, or as the solver has them, or at 0."""
    if saved is None and (not asks_solver or plan["settings"].get(FROM_ZERO)):
        saved = np.zeros(scenario.tallies.limits)
    elif saved is None:
        saved = np.array([*limit_prices(scenario).values()])
    return AdaptivePrices(
        scenario, max(1, plan["steps"] / ADAPTATIONS), saved if saved.size else None
    )
