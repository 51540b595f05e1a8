"""All that a training run needs to go on, in one file and without pickle."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from aoi_gym import InputError
from baselines.learning.agent import CHECKPOINT, NO_COST, START, WEIGHTS, read_arrays, write_arrays
from baselines.learning.general.agent import PRICES

SECONDS = 3
"""The time between two checkpoints."""
SAME = 3e-4
"""Under common random numbers, two costs that differ by less than this share are of much the same policy."""


class Evaluation(NamedTuple):
    """One score in a run's history."""

    steps: float
    cost: float
    error: float  # half of its 95% interval
    converged: float
    feasible: float = True


def fresh_seed(seed: int, steps: int) -> int:
    """Derive a training seed that differs from those of scores and, on resuming, from the run's first."""
    return int(np.random.SeedSequence([seed, steps, 4]).generate_state(1)[0])


def keep_start(folder: Path, arrays: Any) -> None:
    """Save the weights that a run starts from, which are also its agent until training finds a better one."""
    for name in (START, WEIGHTS):
        write_arrays(folder / name, arrays)


def read(folder: Path) -> dict[str, np.ndarray]:
    """Return the arrays of the folder's checkpoint, or none if there is no checkpoint yet."""
    return read_arrays(folder / CHECKPOINT) if (folder / CHECKPOINT).exists() else {}


def save(
    folder: Path, network: Any, optimizer: Any, steps: int, history: list, **more: Any
) -> None:
    """Write the weights, the optimiser's state, the steps, the history and any ``more`` arrays."""
    has_limits = PRICES in more  # without, the history keeps its older four columns
    table = np.reshape(history, (-1, len(Evaluation._fields)))
    arrays = {"steps": steps, "history": table[:, : 5 if has_limits else 4], **more}
    for name, parameter in network.named_parameters():
        tensors = {"value": parameter} | optimizer.state.get(parameter, {})
        arrays |= {f"{name}/{key}": tensor.detach().numpy() for key, tensor in tensors.items()}
    write_arrays(folder / CHECKPOINT, arrays)


def restore(folder: Path, network: Any, optimizer: Any) -> tuple[int, list]:
    """Restore the network and optimiser. Return the steps so far, and the history of evaluations."""
    arrays = read(folder)
    try:
        for name, parameter in network.named_parameters():
            parameter.data.copy_(torch.from_numpy(arrays.pop(f"{name}/value")))
            optimizer.state[parameter] = {
                key.partition("/")[2]: torch.from_numpy(array)
                for key, array in arrays.items()
                if key.startswith(f"{name}/")
            }
        return int(arrays["steps"]), [Evaluation(*entry) for entry in arrays["history"].tolist()]
    except (KeyError, RuntimeError) as error:
        raise InputError(
            f"{folder / CHECKPOINT} is not this run's ({error}); train again"
        ) from None


def is_finished(history: list, bound: float) -> bool:
    """Return whether the last cost is within a standard error of a bound, or the last 3 match the best."""
    history = [entry for entry in history if Evaluation(*entry).feasible and entry[1] < NO_COST]
    if not history:
        return False
    _, last_cost, half_width, converged, *_ = history[-1]
    if converged and last_cost - half_width / 2 <= bound:  # a 95% half-width is two standard errors
        return True
    costs = [cost for _, cost, *_ in history]
    return len(costs) >= 3 and max(costs[-3:]) - min(costs) <= SAME * abs(min(costs))
