"""The convex program, lower bounds and exact values."""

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
