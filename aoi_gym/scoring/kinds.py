"""Which meter reads a problem's runs."""

from aoi_gym.scenario import load_built_in
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.estimators.base import Meter
from aoi_gym.scoring.estimators.built_in import BuiltInMeter
from aoi_gym.scoring.estimators.user_systems import SystemMeter
from aoi_gym.systems.scenario import SystemScenario


def meter_for(scenario: Problem) -> Meter:
    if isinstance(scenario, SystemScenario):
        return SystemMeter(scenario)
    return BuiltInMeter(load_built_in(scenario))
