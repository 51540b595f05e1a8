"""Chooses the estimator for each kind of problem."""

from aoi_gym.scenario import load_built_in
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.estimators.base import Estimator
from aoi_gym.scoring.estimators.built_in import BuiltInEstimator
from aoi_gym.scoring.estimators.user_systems import SystemEstimator
from aoi_gym.systems.scenario import SystemScenario


def estimator_for(scenario: Problem) -> Estimator:
    """Make the estimator for a built-in model or for a user-defined system."""
    if isinstance(scenario, SystemScenario):
        return SystemEstimator(scenario)
    return BuiltInEstimator(load_built_in(scenario))
