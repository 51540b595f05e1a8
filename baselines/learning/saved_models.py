"""Loading what Stable-Baselines3, sb3-contrib and RL Zoo save. Such files are pickles."""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3

from aoi_gym import InputError
from baselines.learning.callback import STATISTICS

_BY_POLICY = {
    "maskable": sb3_contrib.MaskablePPO,
    "recurrent": sb3_contrib.RecurrentPPO,
    "qrdqn": sb3_contrib.QRDQN,
    "tqc": sb3_contrib.TQC,
    "crossq": sb3_contrib.CrossQ,
    "ars": sb3_contrib.ARS,
    "dqn": stable_baselines3.DQN,
    "sac": stable_baselines3.SAC,
    "td3": stable_baselines3.TD3,
}
"""A save does not name its algorithm, but it names the module of its policy."""
_BY_SETTING = {
    "clip_range": stable_baselines3.PPO,
    "cg_max_steps": sb3_contrib.TRPO,
    "ent_coef": stable_baselines3.A2C,
}
"""These share a policy, and differ in their settings."""


def _algorithm(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        modules = data["policy_class"]["__module__"].split(".")
        found = [_BY_POLICY[name] for name in modules if name in _BY_POLICY]
        return (found or [_BY_SETTING[key] for key in _BY_SETTING if key in data])[0]
    except (zipfile.BadZipFile, LookupError, ValueError, TypeError):
        raise InputError(
            f"{path} is not a model that Stable-Baselines3 or sb3-contrib saved with a stock "
            "policy; load it in a function of your own, and give that as FILE.py:NAME"
        ) from None


def _statistics(path: Path) -> Path | None:
    """The ``VecNormalize`` file beside a model: ``CostCallback``'s, a checkpoint's, or RL Zoo's."""
    checkpoint = re.sub(r"_(\d+_steps)\.zip$", r"_vecnormalize_\1.pkl", path.name)
    own = (
        path.with_suffix(STATISTICS),
        path.with_name(checkpoint),
        path.with_name("vecnormalize.pkl"),
    )
    zoos = [config.with_name("vecnormalize.pkl") for config in path.parent.glob("*/config.yml")]
    candidates = [*own, *zoos * (len(zoos) == 1)]
    return next((file for file in candidates if file != path and file.is_file()), None)


def _check_zoo_settings(path: Path) -> None:
    """Refuse a run of RL Zoo whose environment was changed in a way that its zip does not hold."""
    for file in (*path.parent.glob("*/config.yml"), *path.parent.glob("*/args.yml")):
        text = re.sub(
            r"env_wrapper\s+- aoi_gym\.CenteredReward\n", "", file.read_text(errors="replace")
        )
        if found := re.search(
            r"\b(marking|max_wait|frame_stack|env_wrapper|vec_env_wrapper)\b", text
        ):
            raise InputError(
                f"{file} sets {found[1]}, which the command cannot rebuild; score this model "
                "with aoi_gym.evaluate(model, wrappers=the_wrapped_environment)"
            )


def load_model(path: Path) -> Any:
    """The model, with the statistics that it was trained under as its attribute ``wrappers``."""
    if not path.is_file():
        raise InputError(f"there is no model file {path}; check the path")
    algorithm = _algorithm(path)
    _check_zoo_settings(path)
    # Schedules are of no use here, and often cannot be unpickled by another version of Python.
    unused = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    model = algorithm.load(path, device="cpu", custom_objects=unused)
    if model._last_original_obs is not None:  # only VecNormalize sets this
        model.wrappers = _statistics(path)
    return model
