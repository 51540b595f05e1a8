"""The compiled step of a batch of lanes of a system: their episodes and observations."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym.engine.kernels import ACT, INVALID, OBSERVE
from aoi_gym.engine.randomness import bits
from aoi_gym.engine.record import FIRST_QUANTITY, TERMINATED
from aoi_gym.engine.state import (
    CHECKPOINTS_PASSED,
    DRAWN,
    DURATION,
    EPISODE,
    EPISODE_COST,
    KEY,
    REWARD,
    SEED,
    TRUNCATED,
)
from aoi_gym.systems.runtime.kernels import STALLED, START, STEP, advance
from aoi_gym.systems.runtime.stepper import MOST_STALLS

FAULTY_STEP, FAULTY_START = -2, -3
NOW, COST, ENDED, STALLS = CLOCKWORK = range(4)
"""A lane's clock, its episode's cost so far, whether that is over, and its run of timeless steps."""


class SystemLanes(NamedTuple):
    """L lanes of a system with W numbers in its state."""

    horizon: float
    most_steps: float  # in an episode
    ranges: np.ndarray  # (2, components) the least and the greatest action
    shown: np.ndarray  # (2, F) the layout's columns and options
    biases: np.ndarray  # (L,) for biased sampling; 0 but in a score's overdispersed start
    forcing: np.ndarray  # (L, ROW) see ``forcing.py``; it has no rows but in a score
    rows: np.ndarray  # (L, W)
    from_start: np.ndarray  # (L, Q) what ``start`` added to the tallies; the first step reports it
    clockwork: np.ndarray  # (CLOCKWORK, L)
    counters: np.ndarray  # (COUNTERS, L); DRAWN counts the steps of the episode


LASTING = "rows", "from_start", "clockwork", "counters"


@inlined
def _observe(args: Any, lanes: Any, observations: np.ndarray) -> None:
    """Write the observations entry by entry, 64 lanes at a time, so that inner loops have no branches."""
    for first in range(0, len(observations), 64):
        words, out = lanes.rows[first : first + 64], observations[first : first + 64]
        for entry in range(observations.shape[1]):
            column, option = np.uint64(lanes.shown[0, entry]), lanes.shown[1, entry]
            if option >= 0:
                for lane in range(len(out)):
                    out[lane, entry] = words[lane, column] == option
            elif args.columns[column].real:
                for lane in range(len(out)):
                    out[lane, entry] = np.int64(words[lane, column]).view(np.float64)
            else:
                for lane in range(len(out)):
                    out[lane, entry] = words[lane, column]


@inlined
def _reaches(horizon: float, now: float, steps: int, duration: float) -> bool:
    """Return whether a clock stands at the horizon, but for rounding in the sum of its steps.

    Each addition errs by at most 2⁻⁵³ of the sum. The margin never exceeds half of the last step.
    """
    return now + min(now * (1e-12 + steps * 2.0**-53), duration / 2) >= horizon


@steady_kernel
def step_lanes(
    args: Any,
    lanes: Any,
    actions: np.ndarray,
    observations: np.ndarray,
    results: np.ndarray,
    mode: int,
) -> int:
    """Do what ``mode`` says in every lane, as the engine's step does. ``results`` must be zeros.

    Returns how many episodes ended, or a negative number for an invalid action or a fault.
    """
    clockwork, counters, rules, ended = lanes.clockwork, lanes.counters, args.rules[0], 0
    for lane in range(len(actions) if mode == ACT else 0):
        for k in range(actions.shape[1]):
            if not lanes.ranges[0, k] <= actions[lane, k] <= lanes.ranges[1, k]:
                return INVALID
    for lane in range(len(actions)):
        row, restarts = lanes.rows[lane], mode != OBSERVE and clockwork[ENDED, lane] != 0
        if restarts:  # on a stream that depends only on the lane's seed and the episode's number
            counters[KEY, lane] = bits(counters[SEED, lane], counters[EPISODE, lane])
            counters[EPISODE, lane] += 1
            counters[DRAWN, lane], counters[CHECKPOINTS_PASSED, lane] = -1, 0
            clockwork[NOW, lane] = clockwork[COST, lane] = clockwork[ENDED, lane] = 0.0
        if restarts or mode == ACT:
            counters[DRAWN, lane] += 1
            args.stream[0].key = bits(counters[KEY, lane], counters[DRAWN, lane])
            args.stream[0].bias = lanes.biases[lane]
            if len(lanes.forcing):
                args.stream[0].forcing = np.int64(lanes.forcing[lane].ctypes.data)
                args.stream[0].starting = restarts
            cost, duration = advance(args, START if restarts else STEP, row, actions[lane])
            args.stream[0].forcing = 0
            now = clockwork[NOW, lane] + duration
            has_stalled = now == clockwork[NOW, lane]
            clockwork[STALLS, lane] = clockwork[STALLS, lane] + 1 if has_stalled else 0
            if clockwork[STALLS, lane] > MOST_STALLS and not restarts:
                rules.fault = STALLED
            clockwork[STALLS, lane] -= restarts
            if rules.fault:
                return FAULTY_START if restarts else FAULTY_STEP
            clockwork[NOW, lane], clockwork[COST, lane] = now, clockwork[COST, lane] + cost
            results[REWARD, lane], results[DURATION, lane] = 0.0 - cost, duration
            for entry in range(args.tallies.size):
                amount = args.tallies[entry].amount
                if restarts:
                    lanes.from_start[lane, entry] = amount
                elif counters[DRAWN, lane] == 1:
                    results[FIRST_QUANTITY + entry, lane] = amount + lanes.from_start[lane, entry]
                else:
                    results[FIRST_QUANTITY + entry, lane] = amount
            is_cut = _reaches(lanes.horizon, now, counters[DRAWN, lane], duration)
            is_cut |= counters[DRAWN, lane] >= lanes.most_steps and now > 0
            if is_cut or rules.is_over:
                clockwork[ENDED, lane] = 1.0
                results[TERMINATED if rules.is_over else TRUNCATED, lane] = 1.0
                results[EPISODE_COST, lane] = clockwork[COST, lane] / (1 if rules.ending else now)
                ended += 1
    _observe(args, lanes, observations)
    return ended
