"""The compiled entry point: a model's decision, applied to every lane."""

from functools import cache
from typing import Any

import numpy as np

from aoi_gym.engine import models
from aoi_gym.engine.channel import deliver
from aoi_gym.engine.clock import pass_time, restart, settle
from aoi_gym.engine.compiler import kernel
from aoi_gym.engine.ledger import keep_ledger
from aoi_gym.engine.observation import observe
from aoi_gym.engine.state import BEFORE, CHARGE, NOW

NONPREEMPTIVE, PREEMPTIVE, SLOTTED, UPDATE_OR_WAIT = range(4)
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

        Writes (L, F) observations and (RESULTS, L) results. Returns how many lanes stand at the
        horizon, or ``INVALID``, with nothing changed, if an action is out of range.
        """
        settings = state.settings[0]
        low, high, valid = settings.lowest_action, settings.highest_action, True
        for row in range(actions.size):
            valid &= (actions[row] >= low) & (actions[row] <= high)
        if mode == ACT and not valid:
            return INVALID
        lanes = state.lanes
        for row in range(actions.size):
            lanes[BEFORE, row], lanes[CHARGE, row] = lanes[NOW, row], 0.0
        if mode == ACT:  # also where the episode has ended, since restarting undoes it
            if model == NONPREEMPTIVE:
                models.nonpreemptive(state, actions)
            elif model == PREEMPTIVE:
                models.preemptive(state, actions)
            elif model == SLOTTED:
                models.slotted(state, actions)
            else:
                models.update_or_wait(state, actions)
            pass_time(state)
            if state.ledger.size:
                keep_ledger(state, actions)
            deliver(state)
        for row in range(0 if mode == OBSERVE else actions.size):
            if lanes[BEFORE, row] >= settings.horizon:
                restart(state, row)
        ended = settle(state, results)
        observe(state, observations)
        return ended

    step.__qualname__ = f"step_{model}"
    return kernel(step).compile(types)
