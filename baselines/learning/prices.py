"""The prices under which both learners train where there are limits."""

import numpy as np

from aoi_gym.envs.pricing import AdaptivePrices
from aoi_gym.oracle import limit_prices
from aoi_gym.oracle.patience import solving
from aoi_gym.scenario.problem import Problem

ADAPTATIONS = 15
"""A price can triple about so many times in one run."""


def prices_for(scenario: Problem, steps: int, saved: np.ndarray | None) -> AdaptivePrices:
    """They begin as a checkpoint has them or, if it knows any, as the oracle does."""
    if saved is None:
        with solving(10):
            saved = np.array([*limit_prices(scenario).values()])
    return AdaptivePrices(scenario, max(1, steps / ADAPTATIONS), saved if saved.size else None)
