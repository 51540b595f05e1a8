"""Tell from a system's cost whether an age falls before the end of its step.

Run the same steps from a younger and an older age. Where the cost is a penalty on the age over time, the
difference is in proportion to the time until that age falls. So per unit of duration it is less in a
step where the age falls early. That is exact for a linear penalty. For another, it holds if the older
age is very high and the younger costs next to nothing.
"""

from collections.abc import Callable

import numpy as np

from aoi_gym.scenario.stepping import Steps
from aoi_gym.systems.runtime.compiled_system import CompiledSystem

FAR = 1e7
"""How much higher the very old age is, in steps' durations."""
TOLERANCE = 1e-3


def _varies(numbers: np.ndarray) -> bool:
    return numbers.size > 0 and np.ptp(numbers) > TOLERANCE * np.abs(numbers).max()


def _shows_it(
    differences: np.ndarray, durations: np.ndarray, grows: np.ndarray, falls: np.ndarray
) -> bool:
    """Judge the steps from one state: those in which the age grows on, and those in which it falls."""
    rates = differences / durations.clip(1e-300)
    if not _varies(differences[grows | falls]) or _varies(rates[grows]):
        return False  # the cost is no penalty over time
    if grows.any():
        return bool(np.any(rates[falls] < (1 - 2 * TOLERANCE) * rates[grows].min()))
    return _varies(rates[falls]) and _varies(durations[falls])


def falls_early(
    step_from: Callable[[np.ndarray], tuple[Steps, np.ndarray]],
    values: np.ndarray,
    tries: int,
    system: CompiledSystem,
    column: int,
    step_time: float,
) -> bool:
    """Return whether the age in a column is seen to fall early.

    Args:
        step_from: from (K, W) states to their steps and next states, with the same draws at each call.
        values: some states, each of them in ``tries`` rows.
    """
    slot = 1 - system.columns["real"][column]
    ages = system.columns["low"][column] + np.array([0, 1, 2, FAR]) * (slot or step_time)
    runs = [step_from(np.where(np.arange(values.shape[1]) == column, age, values)) for age in ages]
    costs, durations, faults = np.swapaxes([steps[:3] for steps, _ in runs], 0, 1)
    after, differences = np.array([each[:, column] for _, each in runs]), costs - costs[0]
    is_linear = np.isclose(2 * differences[1], differences[2], rtol=1e-7, atol=0)
    is_cheap = (differences[2] == 0) | (np.abs(differences[2]) < 1e-5 * differences[3])
    for older, is_usable in ((2, is_linear), (3, is_cheap)):
        is_usable = is_usable & ~faults[[0, older]].any(axis=0) & (durations[older] == durations[0])
        is_usable &= (durations[0] > 0) & (ages[older] + durations[0] < system.ceilings[column])
        grows = is_usable & np.isclose(after[0], ages[0] + durations[0]) & (after[older] > after[0])
        falls = is_usable & (after[older] == after[0]) & (durations[0] > slot)
        parts = differences[older], durations[0], grows, falls
        if any(map(_shows_it, *(part.reshape(-1, tries) for part in parts))):
            return True
    return False
