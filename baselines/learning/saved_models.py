"""Loading what Stable-Baselines3, sb3-contrib and RL Zoo save. Such files are pickles."""

import json
import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3

from aoi_gym import InputError
from aoi_gym.scoring.setting import saw_normalized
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
_ARRAY_MODULES = "numpy", "numpy.core.multiarray", "numpy._core.multiarray", "numpy._core.numeric"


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


class _Inert:
    """Stands in for every class and function that a pickle names, but for NumPy's arrays."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    """Reads the numbers in a pickle, and runs none of its code."""

    def find_class(self, module: str, name: str) -> Any:
        is_array = name in ("_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar")
        return super().find_class(module, name) if is_array and module in _ARRAY_MODULES else _Inert


def _made_last_observation(file: Path, model: Any) -> bool:
    """Return whether a file holds statistics that turn their last observation into the model's."""
    try:
        with file.open("rb") as stream:
            saved = _Reader(stream).load().state
        moments = saved["obs_rms"].state
        seen = (saved["old_obs"] - moments["mean"]) / np.sqrt(moments["var"] + saved["epsilon"])
        clipped = seen.clip(-saved["clip_obs"], saved["clip_obs"])
        return np.allclose(clipped, model._last_obs, atol=1e-4)
    except Exception:  # a file of any other kind
        return False


def _statistics(path: Path, model: Any) -> Path | list[Any]:
    """Find the ``VecNormalize`` file that a model used, or an empty list if it needs none."""
    if (saw := saw_normalized(model)) is False:
        return []
    # These are named after the model: CostCallback's, a checkpoint's, and RL Zoo's.
    checkpoint = re.sub(r"_(\d+_steps)\.zip$", r"_vecnormalize_\1.pkl", path.name)
    zoos = [config.with_name("vecnormalize.pkl") for config in path.parent.glob("*/config.yml")]
    named = [path.with_suffix(STATISTICS), path.with_name(checkpoint)]
    named += zoos if len(zoos) == 1 else []
    others = sorted(path.parent.glob("*.pkl"))
    for file in (*named, *(file for file in others if _made_last_observation(file, model))):
        if file != path and file.is_file():
            return file
    if saw is None and not others and hasattr(model, "replay_buffer"):
        return []
    advice = "Put the file that VecNormalize.save wrote beside it"
    if others:
        advice = f"Nothing shows that {', '.join(file.name for file in others[:3])} belongs to it. "
        advice += "If one does, copy it"
    raise InputError(
        f"{path} {'was' if saw else 'may have been'} trained on normalized observations, and holds no "
        f"statistics. {advice} as {path.with_suffix(STATISTICS).name}"
        + ("" if saw else "; if it needs none, score it in Python with wrappers=[]")
    )


def _check_zoo_settings(path: Path) -> None:
    """Refuse a run of RL Zoo whose environment was changed in a way that its zip does not hold."""
    for file in (*path.parent.glob("*/config.yml"), *path.parent.glob("*/args.yml")):
        text = file.read_text(errors="replace")
        text = re.sub(r"env_wrapper\s+- aoi_gym\.CenteredReward\n", "", text)
        keys = r"\b(marking|max_wait|frame_stack|env_wrapper|vec_env_wrapper)\b"
        if found := re.search(keys, text):
            raise InputError(
                f"{file} sets {found[1]}, which the command cannot rebuild; score this model "
                "with aoi_gym.evaluate(model, wrappers=the_wrapped_environment)"
            )


def load_model(path: Path) -> Any:
    """Load a model, with the statistics that it was trained under as its attribute ``wrappers``."""
    if not path.is_file():
        raise InputError(f"there is no model file {path}; check the path")
    algorithm = _algorithm(path)
    _check_zoo_settings(path)
    # Schedules are of no use here, and often cannot be unpickled by another version of Python.
    unused = {"learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}
    model = algorithm.load(path, device="cpu", custom_objects=unused)
    model.wrappers = _statistics(path, model)
    return model
