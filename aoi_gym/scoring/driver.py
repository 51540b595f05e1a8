"""Asking any kind of policy for a batch of actions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.engine.observation import action_masks
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import InputError


def driver(policy: Any, env: AoIVectorEnv, seed: int) -> Callable[[np.ndarray], Any]:
    """A function from each step's (L, F) observations to the policy's actions, for one episode."""
    if hasattr(policy, "check_fit"):
        policy.check_fit(env)
    for name in ("observation_space", "action_space"):
        space, wanted = getattr(policy, name, None), getattr(env, f"single_{name}")
        if space is not None and space != wanted:
            raise InputError(
                f"the policy's {name} is {space}, but scenario {env.scenario.name!r} has {wanted}; "
                "score it on a scenario with the model and number of sources that it was made for"
            )
    if hasattr(policy, "reseed"):
        policy.reseed(seed)
    if hasattr(policy, "predict"):
        return _from_predict(policy.predict, env)
    if callable(policy):
        return _from_function(policy, env)
    hint = f"; for a baseline, pass baselines.make({policy!r}, scenario)" * isinstance(policy, str)
    raise InputError(f"a policy must have predict() or be a function of the observation{hint}")


def _from_predict(predict: Callable[..., Any], env: AoIVectorEnv) -> Callable[[np.ndarray], Any]:
    masked = env.simulator.actions and "action_masks" in inspect.signature(predict).parameters
    state, starting = None, np.ones(env.num_envs, bool)

    def act(observations: np.ndarray) -> Any:
        nonlocal state, starting
        masks = {"action_masks": action_masks(observations)} if masked else {}
        answer = predict(
            observations, state=state, episode_start=starting, deterministic=True, **masks
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise InputError("predict must return the pair (actions, state); state may be None")
        actions, state = answer
        starting = np.zeros(env.num_envs, bool)
        return actions

    return act


def _from_function(function: Callable[..., Any], env: AoIVectorEnv) -> Callable[[np.ndarray], Any]:
    """A function that does not answer a batch with one action for each lane is asked lane by lane."""
    batched = True

    def act(observations: np.ndarray) -> Any:
        nonlocal batched
        if batched:
            try:
                actions = function(observations.copy())
                if np.size(actions) == env.num_envs:
                    return actions
            except Exception:  # a real fault is raised again below
                pass
            batched = False
        return [np.asarray(function(observation)).squeeze() for observation in observations]

    return act
