"""Finding the setting that a policy was made for: its scenario, its rules and its wrappers.

Stable-Baselines3's classes are known here by their attributes, so that nothing imports torch.
"""

import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym._support.identity import package_of
from aoi_gym.envs.base import Lanes
from aoi_gym.envs.registry import make
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_built_in, load_scenario
from aoi_gym.scenario.marking import MarkingLike, resolve_marking
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.changed import check_same_shape

_HARMLESS = {
    *("Autoreset", "CenteredReward", "DictInfoToList", "HumanRendering", "Monitor"),
    *("NormalizeReward", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "TimeLimit", "VecCheckNan", "VecMonitor"),
    *("VecVideoRecorder", "VectorCenteredReward", "PricedTallies", "VectorPricedTallies"),
    "SB3VecEnvWrapper",
}
"""The wrappers, besides those of rewards, that change neither observations nor actions."""
_LIBRARIES = "aoi_gym", "gymnasium", "stable_baselines3", "rl_zoo3", "supersuit"
_HIDDEN = (
    "the model's environments run in other processes, where their wrappers cannot be read ({}). "
    "Pass one environment that is wrapped in the same way, with any statistics, as wrappers="
)


class Setting(NamedTuple):
    """The environment in which a policy is to be scored."""

    scenario: Problem
    marking: MarkingLike
    max_wait: float | None
    wrappers: list[Any]  # innermost first
    made_for: Problem | None  # if that is another system than the scenario


def _is_harmless(kind: type) -> bool:
    """Return whether a class of wrapper surely changes neither observations nor actions nor masks."""
    if kind.__name__ in _HARMLESS and package_of(kind) in _LIBRARIES:
        return True
    for of_rewards in (gym.RewardWrapper, gym.vector.VectorRewardWrapper):
        if issubclass(kind, of_rewards):
            is_plain = kind.step is of_rewards.step and kind.reset is of_rewards.reset
            return is_plain and not hasattr(kind, "action_masks")
    return False


def _subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(each for child in children for each in _subclasses(child))]


def _check_remote_wrappers(env: Any) -> None:
    """Refuse a ``SubprocVecEnv`` unless all its wrappers are harmless.

    Only their names can be had safely: an environment that will not pickle kills its process.
    """
    known = _subclasses(gym.Wrapper)
    for chain in set(env.env_method("__str__")):  # as in <Monitor<CenteredReward<AoIEnv...>>>
        for name in chain.partition("<AoIEnv")[0].split("<")[1:]:
            kinds = [kind for kind in known if kind.__name__ == name.partition(",")[0]]
            if not (kinds and all(map(_is_harmless, kinds))):
                raise InputError(_HIDDEN.format(name))


def _inner(env: Any) -> Any:
    """Return the environment inside a wrapper, or the first of those inside a vector; else None."""
    inside = vars(env)
    if "remotes" in inside:  # SubprocVecEnv
        _check_remote_wrappers(env)
        return env.get_attr("unwrapped", [0])[0]
    if "vec_envs" in inside:  # SuperSuit's, which makes a lane of each agent
        return inside["vec_envs"][0]
    if "par_env" in inside:
        parallel = inside["par_env"]
        if not hasattr(parallel, "central") or parallel.unwrapped is not parallel:
            raise InputError(
                "the PettingZoo environment has wrappers, which cannot be applied here. Make them a "
                "part of the policy, and pass the scenario and wrappers=[]"
            )
        return inside["par_env"].central
    if "envs" in inside:
        return inside["envs"][0]
    if isinstance(env, gym.vector.AsyncVectorEnv):
        if (twin := env.env_fns[0]()).has_wrapper_attr("obs_rms"):
            raise InputError(_HIDDEN.format("NormalizeObservation"))
        return twin
    return inside.get("venv", inside.get("env"))


def _unwrap(env: Any) -> tuple[Lanes | None, list[Any]]:
    """Return our environment at the core, if there is one, and the wrappers that matter around it."""
    wrappers: list[Any] = []
    while env is not None and not isinstance(env, Lanes):
        wraps = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) or "venv" in vars(env)
        if wraps and not _is_harmless(type(env)):
            wrappers.insert(0, env)
        env = _inner(env)
    return env, wrappers


def _load_statistics(path: Path) -> Any:
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"wrappers: cannot load {path} ({error}); check the file") from None
    if not hasattr(type(statistics), "normalize_obs"):
        raise InputError(f"wrappers: {path} is not a file that VecNormalize.save wrote")
    return statistics


def _is_environment(thing: Any) -> bool:
    is_vec_env = hasattr(type(thing), "step_wait")
    return is_vec_env or isinstance(thing, gym.Env | gym.vector.VectorEnv)


def saw_normalized(model: Any) -> bool | None:
    """Infer from a loaded model's last observations whether they were normalised; None if unsure.

    Normalising puts about half of all numbers below 0, where ours never are.
    """
    last = getattr(model, "_last_obs", None)
    if not isinstance(last, np.ndarray):
        return False
    if np.any(last < np.minimum(model.observation_space.low, 0)):
        return True
    # Stable-Baselines3 keeps the original observation under VecNormalize, and in off-policy learning.
    may_have = getattr(model, "_last_original_obs", None) is not None
    is_plain = np.count_nonzero(last[..., model.observation_space.low >= 0]) >= 12
    return None if may_have and not is_plain else False


def _check_statistics(model: Any) -> None:
    if (saw := saw_normalized(model)) or (saw is None and not hasattr(model, "replay_buffer")):
        raise InputError(
            f"this model {'was' if saw else 'may have been'} trained on normalized observations, and "
            "its zip file holds no statistics. Pass the file that VecNormalize.save wrote, as in "
            'wrappers="statistics.pkl", or wrappers=[] if it needs none'
        )


def _made_for(policy: Any, home: Lanes | None, scenario: Problem, given: Any) -> Problem | None:
    """Return the other scenario, of the same shape, that the caller, the policy or its environment names."""
    if given is not None:
        check_same_shape(found := load_scenario(given), scenario)
    else:
        policies = [*policy.values()] if isinstance(policy, Mapping) else policy
        first = policies[0] if isinstance(policies, list | tuple) and policies else policy
        of_env = home.scenario if home and home.scenarios is None else None
        found = getattr(first, "scenario", of_env)  # type: ignore[assignment]
    is_same = isinstance(found, Problem) and found.outline == scenario.outline
    return found if is_same and found.makeup != scenario.makeup else None


def setting_of(
    policy: Any,
    scenario: ScenarioLike | None = None,
    marking: MarkingLike = None,
    max_wait: float | None = None,
    wrappers: Any = None,
    made_for: ScenarioLike | None = None,
) -> Setting:
    """Resolve a policy's setting: from the arguments, or else the policy, or else its environment."""
    own_env = policy.get_env() if hasattr(policy, "get_env") else None
    wrappers = getattr(policy, "wrappers", None) if wrappers is None else wrappers
    given = [own_env] if wrappers is None else wrappers
    given = [
        _load_statistics(Path(item).expanduser()) if isinstance(item, str | os.PathLike) else item
        for item in (given if isinstance(given, list | tuple) else [given])
        if item is not None
    ]
    cores = [_unwrap(item)[0] for item in given if _is_environment(item)]
    home = next(filter(None, cores), None) or _core_of(own_env)
    if scenario is None and home and home.scenarios is not None:
        raise InputError("this policy was trained on many scenarios; say which one to score it on")
    if scenario is None:
        scenario = getattr(policy, "scenario", home.scenario if home else "paper")
    scenario = load_scenario(scenario)
    if marking is None:
        marking = getattr(policy, "marking", None)
    if marking is None and home and home.marking:
        is_usual = home.marking == resolve_marking(None, load_built_in(home.scenario))
        marking = None if is_usual else home.marking
    if max_wait is None:
        max_wait = getattr(policy, "max_wait", None)
    if max_wait is None and home and home.max_wait:
        built_in = load_built_in(home.scenario)
        is_usual = home.max_wait == built_in.rules.default_max_wait(built_in)
        max_wait = None if is_usual else home.max_wait
    made_for = _made_for(policy, home, scenario, made_for)
    if max_wait is None and made_for and made_for.built_in:  # it gives an action its meaning
        max_wait = made_for.built_in.rules.default_max_wait(made_for)

    found: list[Any] = []
    for item in given:
        if not _is_environment(item):
            if not callable(item):
                raise InputError(
                    "wrappers must be a wrapped environment, a function that wraps one, or a "
                    f"VecNormalize file, not {item!r:.60}"
                )
            item = item(make(scenario, marking=marking, max_wait=max_wait))
            if item.has_wrapper_attr("obs_rms") and item.get_wrapper_attr("obs_rms").count < 1:
                raise InputError(
                    "wrappers: a new NormalizeObservation has no statistics; pass the environment "
                    "that the policy was trained on"
                )
        found += _unwrap(item)[1]
    if wrappers is None and own_env is None:
        _check_statistics(policy)
    return Setting(scenario, marking, max_wait, found, made_for)


def _core_of(env: Any) -> Lanes | None:
    """Return our environment at the core of a model's, whether or not its wrappers can be read."""
    if env is None:
        return None
    while "venv" in vars(env):
        env = env.venv
    while "vec_envs" in vars(env):
        env = env.vec_envs[0]
    if "par_env" in vars(env):
        return getattr(env.par_env.unwrapped, "central", None)
    core = env.get_attr("unwrapped", [0])[0] if hasattr(type(env), "get_attr") else None
    return core if isinstance(core, Lanes) else None
