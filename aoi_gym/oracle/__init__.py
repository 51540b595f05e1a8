"""Lower bounds, exact optima and Whittle indices.

The files here are the public functions, and the choice of a solver for each kind of problem. Below them:

- ``mdp``: solvers of finite decision processes, over plain arrays.
- ``statespace``: enumerating a system's states, and truncating its ages.
- ``exact``: the optimal causal policy of a small system.
- ``relaxation``: Lagrangian relaxation source by source, and Whittle indices.
- ``groups``: dual decomposition over small groups of sources.
- ``renewal`` and ``offline``: bounds for the paper's models, which hold for offline policies too.
"""

from aoi_gym.oracle.bounds import Bound, limit_prices, lower_bound, lower_bounds
from aoi_gym.oracle.index_tables import Indices
from aoi_gym.oracle.indices import whittle_indices
from aoi_gym.oracle.optimum import causal_optimum
from aoi_gym.oracle.renewal.closed_forms import optimal_threshold, sr_ages, threshold_cost
from aoi_gym.oracle.renewal.program import guarantees, optimal_rates, paper_upper_bounds

__all__ = [
    "Bound",
    "Indices",
    "causal_optimum",
    "guarantees",
    "limit_prices",
    "lower_bound",
    "lower_bounds",
    "optimal_rates",
    "optimal_threshold",
    "paper_upper_bounds",
    "sr_ages",
    "threshold_cost",
    "whittle_indices",
]
