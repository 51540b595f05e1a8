"""All that a training run needs to go on, in one file and without pickle."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from aoi_gym import InputError
from baselines.learning.agent import CHECKPOINT, read_arrays, write_arrays


def save(folder: Path, model: Any, history: list) -> None:
    centering = model.env.centering
    arrays = {
        "steps": model.num_timesteps,
        "history": np.reshape(history, (-1, 4)),
        "centering": [centering.cost, centering.time],
    }
    for name, parameter in model.policy.named_parameters():
        tensors = {"value": parameter} | model.policy.optimizer.state.get(parameter, {})
        arrays |= {f"{name}/{key}": tensor.detach().numpy() for key, tensor in tensors.items()}
    write_arrays(folder / CHECKPOINT, arrays)


def restore(folder: Path, model: Any) -> list:
    """Put the model back as it was saved. Returns the history of evaluations."""
    arrays, centering = read_arrays(folder / CHECKPOINT), model.env.centering
    try:
        for name, parameter in model.policy.named_parameters():
            parameter.data.copy_(torch.from_numpy(arrays.pop(f"{name}/value")))
            model.policy.optimizer.state[parameter] = {
                key.partition("/")[2]: torch.from_numpy(array)
                for key, array in arrays.items()
                if key.startswith(f"{name}/")
            }
        model.num_timesteps = int(arrays["steps"])
        centering.cost, centering.time = arrays["centering"].tolist()
        return [tuple(entry) for entry in arrays["history"].tolist()]
    except (KeyError, RuntimeError) as error:
        raise InputError(
            f"{folder / CHECKPOINT} is not this run's ({error}); train again"
        ) from None
