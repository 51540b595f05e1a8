"""User-defined systems, in plain Python: how to declare one, and what runs it."""

from aoi_gym.errors import InputError
from aoi_gym.systems.chance import Chance
from aoi_gym.systems.costs import AgeCosts, age_cost, age_saving
from aoi_gym.systems.fields import Age, Choice, Count, Real, Tally
from aoi_gym.systems.parameters import checked, numbers
from aoi_gym.systems.policies.declaring import Rule, policy, priority
from aoi_gym.systems.system import Mission, SharedChannel, System

__all__ = [
    "Age",
    "AgeCosts",
    "Chance",
    "Choice",
    "Count",
    "InputError",
    "Mission",
    "Real",
    "Rule",
    "SharedChannel",
    "System",
    "Tally",
    "age_cost",
    "age_saving",
    "checked",
    "numbers",
    "policy",
    "priority",
]
