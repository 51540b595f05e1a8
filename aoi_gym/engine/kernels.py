"""The compiled entry point: a model's decision, applied to every lane."""

from functools import cache
from typing import Any

import numpy as np

from aoi_gym.engine import models
from aoi_gym.engine.clock import draw_ahead, restart
from aoi_gym.engine.compiler import kernel
from aoi_gym.engine.observation import observe

NONPREEMPTIVE, PREEMPTIVE, SLOTTED, UPDATE_OR_WAIT = range(4)
REWARD, DURATION, EPISODE_COST = range(3)
INVALID = -1
OBSERVE, RESTART, ACT = range(3)
"""Only observe; also restart the lanes that stand at the horizon; also step the others."""


@cache
def step_kernel(model: int, types: tuple[Any, ...]) -> Any:
    """One model's ``step``, compiled for the given argument types. It does not check them."""

    def step(
        state: Any, actions: np.ndarray, observations: np.ndarray, results: np.ndarray, mode: int
    ) -> int:
        """Do what ``mode`` says in every lane.

        Writes (L, F) observations and (3, L) results, in which the episode's cost is 0 until it
        ends. Returns how many lanes reached the horizon, or ``INVALID``, with nothing changed, if
        an action is out of range.
        """
        settings = state.settings[0]
        low, high, valid = settings.lowest_action, settings.highest_action, True
        for row in range(actions.size):
            valid &= (actions[row] >= low) & (actions[row] <= high)
        if mode == ACT and not valid:
            return INVALID
        draw_ahead(state)
        ended = 0
        for row in range(0 if mode == OBSERVE else actions.size):
            lane = state.lanes[row]
            start = lane.now
            if start >= settings.horizon:
                restart(state, row)
                start = 0.0
            elif mode == RESTART:
                continue
            elif model == NONPREEMPTIVE:
                models.nonpreemptive(state, row, np.uint32(actions[row]))
            elif model == PREEMPTIVE:
                models.preemptive(state, row, np.uint32(actions[row]))
            elif model == SLOTTED:
                models.slotted(state, row, np.uint32(actions[row]))
            else:
                models.update_or_wait(state, row, actions[row])
            results[REWARD, row], results[DURATION, row] = -lane.step_cost, lane.now - start
            lane.cost += lane.step_cost
            lane.step_cost = 0.0
            results[EPISODE_COST, row] = 0.0
            if lane.now >= settings.horizon:
                results[EPISODE_COST, row] = lane.cost / settings.horizon
                ended += 1
        observe(state, observations)
        return ended

    step.__qualname__ = f"step_{model}"
    return kernel(step).compile(types)
