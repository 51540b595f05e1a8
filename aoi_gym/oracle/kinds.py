"""Dispatch a problem to the oracle of its kind."""

from aoi_gym.oracle.built_in import BuiltInOracle
from aoi_gym.oracle.capabilities import Oracle
from aoi_gym.oracle.user_systems import SystemOracle
from aoi_gym.scenario import load_built_in
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems.scenario import SystemScenario


def oracle_for(scenario: Problem) -> Oracle:
    """Make the oracle of a problem. Nothing is solved until it is asked."""
    if isinstance(scenario, SystemScenario):
        return SystemOracle(scenario)
    return BuiltInOracle(load_built_in(scenario))
