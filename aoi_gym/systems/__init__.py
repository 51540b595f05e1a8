"""User-defined systems, in plain Python: how to declare one, and what runs it."""

from aoi_gym.errors import InputError
from aoi_gym.systems.chance import Chance
from aoi_gym.systems.costs import AgeCosts, age_cost
from aoi_gym.systems.fields import Age, Choice, Count, Real, Tally
from aoi_gym.systems.parameters import checked, numbers
from aoi_gym.systems.system import Mission, Rule, SharedChannel, System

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
    "checked",
    "numbers",
]
