"""The models. Each module holds one: its dynamics, and all that the rest needs to know of it."""

from typing import Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.models.nonpreemptive import NonPreemptive
from aoi_gym.models.preemptive import Preemptive
from aoi_gym.models.slotted import Slotted
from aoi_gym.models.update_or_wait import UpdateOrWait
from aoi_gym.observations import COMMON_FIELDS, Features, Layout
from aoi_gym.scenario import load_scenario
from aoi_gym.scenario.model import Model

__all__ = ["Model"]

BUILT_IN = NonPreemptive(), Preemptive(), Slotted(), UpdateOrWait()


def _reader(observation: np.ndarray, scenario: Any) -> tuple[Model, Layout, int]:
    """The model, the layout and the number of channels."""
    if scenario is not None:
        if hasattr(scenario, "unwrapped"):
            env = scenario.unwrapped
            scenario = env.scenario if hasattr(env, "scenario") else env.get_attr("scenario")[0]
        scenario = load_scenario(scenario)
        return scenario.rules, scenario.layout, scenario.channels
    # The plain layouts of the built-in models all differ in size, whatever the number of sources.
    size = np.shape(observation)[-1] if np.ndim(observation) else 0
    for model in BUILT_IN:
        fields = (*COMMON_FIELDS, *model.source_fields)
        count, rest = divmod(size - len(model.channel_fields), len(fields))
        if count > 0 and not rest:
            return model, Layout(count, fields, model.channel_fields), 1
    raise InputError(
        f"an observation of shape {np.shape(observation)} has no plain layout; say whose it is, "
        "as in features(observation, scenario)"
    )


def features(observation: np.ndarray, scenario: Any = None) -> Features:
    """Named views of one observation or a batch.

    Args:
        scenario: its scenario or its environment. The four plain models do without.
    """
    return _reader(observation, scenario)[1].read(observation)


def action_masks(observation: np.ndarray, scenario: Any = None) -> np.ndarray:
    """The useful discrete actions for one observation or a batch, repeated for each channel.

    Args:
        scenario: as for ``features``.
    """
    model, layout, channels = _reader(observation, scenario)
    masks = model.useful_actions(layout.read(observation))
    return np.tile(masks, channels) if channels > 1 else masks
