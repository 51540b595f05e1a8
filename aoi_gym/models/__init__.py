"""The built-in models, and the functions that read their observations.

Each module holds one model: its dynamics, and all that the rest of the package needs to know of it.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.models.nonpreemptive import NonPreemptive
from aoi_gym.models.preemptive import Preemptive
from aoi_gym.models.slotted import Slotted
from aoi_gym.models.update_or_wait import UpdateOrWait
from aoi_gym.observations import COMMON_FIELDS, Layout
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.files import is_blueprint
from aoi_gym.scenario.model import Model
from aoi_gym.scenario.problem import Problem

__all__ = ["Model"]

BUILT_IN = NonPreemptive(), Preemptive(), Slotted(), UpdateOrWait()

Owner = ScenarioLike | gym.Env | gym.vector.VectorEnv
"""What an observation belongs to."""

_read_lately: dict[int, tuple[Any, Any]] = {}
"""Systems and their scenarios, by id, since a policy may ask for features at every step."""


def _whose(observation: np.ndarray, owner: Any) -> Problem:
    """Return the scenario of an environment, or of anything that stands for a scenario."""
    if hasattr(owner, "unwrapped"):
        env = owner.unwrapped
        return env.scenario if hasattr(env, "scenario") else env.get_attr("scenario")[0]
    if not (is_blueprint(owner) or ":" in str(owner if isinstance(owner, str) else "")):
        return load_scenario(owner)
    _, scenario = _read_lately.get(id(owner), (None, None))
    if scenario is None or np.shape(observation)[-1:] != (scenario.layout.size,):
        if len(_read_lately) > 16:
            _read_lately.clear()
        _read_lately[id(owner)] = owner, (scenario := load_scenario(owner))
    return scenario


def _plain_layout(observation: np.ndarray) -> tuple[Model, Layout]:
    # The plain layouts of the built-in models all differ in size, whatever the number of sources.
    size = np.shape(observation)[-1] if np.ndim(observation) else 0
    for model in BUILT_IN:
        fields = (*COMMON_FIELDS, *model.source_fields)
        count, rest = divmod(size - len(model.channel_fields), len(fields))
        if count > 0 and not rest:
            return model, Layout(count, fields, model.channel_fields)
    raise InputError(
        f"an observation of shape {np.shape(observation)} has no plain layout; say whose it is, "
        "as in features(observation, scenario)"
    )


def features(observation: np.ndarray, scenario: Owner | None = None) -> Any:
    """Return named views of the fields of one observation or a batch.

    Args:
        scenario: its scenario, its system or its environment. The four plain models do without.
    """
    if scenario is None:
        return _plain_layout(observation)[1].read(observation)
    return _whose(observation, scenario).read(observation)


def action_masks(observation: np.ndarray, scenario: Owner | None = None) -> np.ndarray:
    """Return the useful discrete actions for one observation or a batch, repeated for each channel.

    Args:
        scenario: as for ``features``.
    """
    if scenario is None:
        model, layout = _plain_layout(observation)
        return model.useful_actions(layout.read(observation))
    return _whose(observation, scenario).action_masks(observation)
