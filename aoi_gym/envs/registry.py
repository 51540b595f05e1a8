"""Register the environments' ids with Gymnasium, and make the environment that suits a scenario."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs.single import checked_scenarios, draw_scenario
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.model import Model
from aoi_gym.scenario.system import MODELS


def register_model(model: Model) -> None:
    """Make a model known to scenarios, by its name, and to Gymnasium, by its id."""
    for other in MODELS.values():
        is_redefinition = str(type(other)) == str(type(model))  # a notebook's cell has run again
        if (other.name == model.name or other.env_id == model.env_id) and not is_redefinition:
            raise InputError(f"the model {other.name} has that name or env_id; choose another")
    MODELS[model.name] = model
    preset = {"scenario": model.preset} if model.preset else {}
    register_id(model.env_id, model=model.name, **preset)


def register_id(env_id: str, **kwargs: Any) -> None:
    """Register an id for both the single and the vector environment, replacing any earlier one."""
    gym.registry.pop(env_id, None)
    gym.register(
        env_id,
        entry_point="aoi_gym.envs.single:AoIEnv",
        vector_entry_point="aoi_gym.envs.vector:AoIVectorEnv",
        kwargs=kwargs,
        # The environments check actions and order themselves, without a wrapper's overhead.
        order_enforce=False,
        disable_env_checker=True,
    )


def _id_and_arguments(scenario: ScenarioLike, kwargs: dict[str, Any]) -> dict[str, Any]:
    if (scenarios := kwargs.get("scenarios")) is not None:
        scenario = draw_scenario(checked_scenarios(scenarios), np.random.default_rng(0))
    scenario = load_scenario(scenario)
    return {"id": scenario.env_id, "scenario": scenario} | kwargs


def make(scenario: ScenarioLike = "paper", **kwargs: Any) -> gym.Env:
    """Make the Gymnasium environment of a scenario. See ``AoIEnv`` for the arguments."""
    return gym.make(**_id_and_arguments(scenario, kwargs))


def make_vec(
    scenario: ScenarioLike = "paper", num_envs: int = 1, **kwargs: Any
) -> gym.vector.VectorEnv:
    """Make the native vector environment of a scenario. See ``AoIVectorEnv`` for the arguments."""
    return gym.make_vec(num_envs=num_envs, **_id_and_arguments(scenario, kwargs))


def make_parallel(scenario: ScenarioLike = "random-access", **kwargs: Any) -> Any:
    """Make PettingZoo's ``ParallelEnv`` for a system with agents. See ``AoIParallelEnv`` for arguments."""
    try:
        from aoi_gym.envs.parallel import AoIParallelEnv
    except ModuleNotFoundError as error:
        if error.name != "pettingzoo":
            raise
        raise InputError(
            "make_parallel needs PettingZoo. Install aoi-gym[agents]: in the project's folder, run "
            'pip install ".[agents]"'
        ) from None
    return AoIParallelEnv(scenario, **kwargs)
