"""Gymnasium environments, scoring and lower bounds for Age-of-Information scheduling."""

from aoi_gym.engine.observation import action_masks, features
from aoi_gym.envs.registry import make, make_vec
from aoi_gym.envs.registry import register as _register
from aoi_gym.errors import InputError
from aoi_gym.oracle import lower_bound
from aoi_gym.scenario import Marking, Scenario, Source, load_scenario, save_scenario
from aoi_gym.scoring import Score, evaluate

__all__ = [
    "InputError",
    "Marking",
    "Scenario",
    "Score",
    "Source",
    "action_masks",
    "evaluate",
    "features",
    "load_scenario",
    "lower_bound",
    "make",
    "make_vec",
    "save_scenario",
]

_register()
