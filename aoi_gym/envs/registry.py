"""The environment ids, and making the one that suits a scenario."""

from typing import Any

import gymnasium as gym

from aoi_gym.scenario import ScenarioLike, load_scenario

ENVIRONMENTS = {
    "nonpreemptive": ("AoI/Scheduling-v0", "paper"),
    "preemptive": ("AoI/Preemptive-v0", "preemptive"),
    "slotted": ("AoI/Slotted-v0", "slotted"),
    "update-or-wait": ("AoI/UpdateOrWait-v0", "update-or-wait"),
}
"""Each model's id and default scenario."""


def register() -> None:
    for model, (env_id, preset) in ENVIRONMENTS.items():
        gym.register(
            env_id,
            entry_point="aoi_gym.envs.single:AoIEnv",
            vector_entry_point="aoi_gym.envs.vector:AoIVectorEnv",
            kwargs={"scenario": preset, "model": model},
            # The environments check actions and order themselves, without a wrapper's overhead.
            order_enforce=False,
            disable_env_checker=True,
        )


def make(scenario: ScenarioLike = "paper", **kwargs: Any) -> gym.Env:
    """The environment of a scenario's model. See ``AoIEnv`` for the arguments."""
    scenario = load_scenario(scenario)
    return gym.make(ENVIRONMENTS[scenario.model][0], scenario=scenario, **kwargs)


def make_vec(
    scenario: ScenarioLike = "paper", num_envs: int = 1, **kwargs: Any
) -> gym.vector.VectorEnv:
    """The native vector environment of a scenario's model."""
    scenario = load_scenario(scenario)
    return gym.make_vec(ENVIRONMENTS[scenario.model][0], num_envs, scenario=scenario, **kwargs)
