"""The compiled loop over a batch of lanes of a system: their episodes, accumulators and observations.

It takes one step with given actions, or many steps with those of a compiled policy.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym._jit.structs import tuple_reader
from aoi_gym.actions import Actions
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
from aoi_gym.systems.runtime import accumulators
from aoi_gym.systems.runtime.accumulators import (
    IS_CLOSED,
    RunTotals,
    enter_step,
    no_totals,
    write_checkpoint,
)
from aoi_gym.systems.runtime.decisions import CompiledPolicy, PolicyArguments, decide
from aoi_gym.systems.runtime.kernels import STALLED, START, STEP, advance
from aoi_gym.systems.runtime.stepper import MOST_STALLS

FAULTY_STEP, FAULTY_START, FAULTY_POLICY = -2, -3, -4
DECIDE = ACT + 1
"""A further mode of a step: a policy acts in the lanes that have not ended, and none restarts."""
GROUP = 8
"""So many lanes decide, and then step. They stay in the cache, and the processor overlaps their work."""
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


class Scoring(NamedTuple):
    """What only a score adds to the lanes. The loop reads it from an address, which costs a step nothing."""

    totals: RunTotals
    deciding: PolicyArguments
    limits: np.ndarray  # under DECIDE: the most steps, and the checkpoint after which a lane stops
    memories: np.ndarray  # (L,) the policy's
    taken: np.ndarray  # (L,) the steps of the last call
    overruled: np.ndarray  # (L,) and in how many of them a mask replaced the action


def new_scoring(lanes: int = 0) -> Scoring:
    """Return a ``Scoring`` with neither accumulators nor a policy."""
    nobody = CompiledPolicy(Actions(spaces.Discrete(1)), []).deciding
    return Scoring(no_totals(), nobody, np.zeros(2, int), *np.zeros((3, lanes), int))


_read_scoring = tuple_reader(new_scoring)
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


@inlined
def _begin_episode(lanes: Any, lane: int) -> None:
    """Clear a lane's clocks, and key a stream that depends only on its seed and the episode's number."""
    clockwork, counters = lanes.clockwork, lanes.counters
    counters[KEY, lane] = bits(counters[SEED, lane], counters[EPISODE, lane])
    counters[EPISODE, lane] += 1
    counters[DRAWN, lane] = -1
    clockwork[NOW, lane] = clockwork[COST, lane] = clockwork[ENDED, lane] = 0.0


@inlined
def _account(args: Any, lanes: Any, run: Any, lane: int, cost: float, duration: float) -> None:
    """Write the checkpoints within a step, and add it to the accumulators."""
    passed, end = lanes.counters[CHECKPOINTS_PASSED], run.running[lane, accumulators.NOW] + duration
    while run.checkpoints[lane, np.uint64(passed[lane])] < end:
        write_checkpoint(args, run, lane, passed[lane], cost, duration)
        passed[lane] += 1
    enter_step(args, run, lane, lanes.rows[lane], cost, duration)


@inlined
def _conclude(args: Any, lanes: Any, lane: int, duration: float, results: np.ndarray) -> bool:
    """End a lane's episode if it is over or is cut off, and return whether it did."""
    rules, now, steps = args.rules[0], lanes.clockwork[NOW, lane], lanes.counters[DRAWN, lane]
    is_cut = now + duration >= lanes.horizon and _reaches(lanes.horizon, now, steps, duration)
    is_cut |= steps >= lanes.most_steps and now > 0
    if is_cut or rules.is_over:
        lanes.clockwork[ENDED, lane] = 1.0
        results[TERMINATED if rules.is_over else TRUNCATED, lane] = 1.0
        results[EPISODE_COST, lane] = lanes.clockwork[COST, lane] / (1 if rules.ending else now)
        return True
    return False


@inlined
def _decide(lanes: Any, scoring: Any, lane: int, action: np.ndarray) -> int:
    """Have the policy write a lane's action, and return the fault."""
    deciding, counters = scoring.deciding, lanes.counters
    settings, step = deciding.settings[0], counters[DRAWN, lane]
    if step == 0:
        scoring.memories[lane] = deciding.first_memories[
            lane % np.uint64(deciding.first_memories.size)
        ]
    settings.memory = scoring.memories[lane]
    key = bits(settings.key ^ np.uint64(counters[KEY, lane]), step)
    fault = decide(deciding, lanes.rows[lane], key, action)
    scoring.memories[lane] = settings.memory
    return fault


@inlined
def _step(
    args: Any,
    lanes: Any,
    scoring: Any,
    lane: int,
    restarts: bool,
    action: np.ndarray,
    results: np.ndarray,
) -> bool:
    """Step a lane or restart it, and add that to ``results``. Return whether its episode has ended.

    On a fault it stops, and ``rules`` says which.
    """
    clockwork, counters, rules, stream = (
        lanes.clockwork,
        lanes.counters,
        args.rules[0],
        args.stream[0],
    )
    row, run = lanes.rows[lane], scoring.totals
    counters[DRAWN, lane] += 1
    stream.key = bits(counters[KEY, lane], counters[DRAWN, lane])
    stream.bias, stream.starting = lanes.biases[lane], restarts
    stream.forcing = np.int64(lanes.forcing[lane].ctypes.data) if len(lanes.forcing) else 0
    cost, duration = advance(args, START if restarts else STEP, row, action)
    now, stream.forcing = clockwork[NOW, lane] + duration, 0
    has_stalled = now == clockwork[NOW, lane]
    clockwork[STALLS, lane] = clockwork[STALLS, lane] + 1 - restarts if has_stalled else 0
    if has_stalled and clockwork[STALLS, lane] > MOST_STALLS and not (restarts or rules.fault):
        rules.fault = STALLED
    if rules.fault:
        return False
    for entry in range(args.tallies.size if restarts else 0):
        lanes.from_start[lane, entry] = args.tallies[entry].amount
    if restarts:
        return False
    for entry in range(args.tallies.size):
        if counters[DRAWN, lane] == 1:
            args.tallies[entry].amount += lanes.from_start[lane, entry]
        results[FIRST_QUANTITY + entry, lane] += args.tallies[entry].amount
    clockwork[NOW, lane], clockwork[COST, lane] = now, clockwork[COST, lane] + cost
    results[REWARD, lane] -= cost
    results[DURATION, lane] += duration
    scoring.taken[lane] += 1
    scoring.overruled[lane] += rules.overruled
    has_ended = _conclude(args, lanes, lane, duration, results)
    if len(run.running) and not run.running[lane, IS_CLOSED]:
        _account(args, lanes, run, lane, cost, duration)
        run.running[lane, IS_CLOSED] = has_ended
    return has_ended


@inlined
def _goes_on(lanes: Any, scoring: Any, lane: int) -> bool:
    """Return whether a policy is to take another step in a lane."""
    has_passed = lanes.counters[CHECKPOINTS_PASSED, lane] > scoring.limits[1]
    return not (has_passed or lanes.clockwork[ENDED, lane])


@inlined
def _step_all(
    args: Any, lanes: Any, scoring: Any, actions: np.ndarray, results: np.ndarray, mode: int
) -> int:
    rules, ended = args.rules[0], 0
    for lane in range(len(actions)):
        scoring.taken[lane] = scoring.overruled[lane] = 0
        for k in range(actions.shape[1] if mode == ACT else 0):
            if not lanes.ranges[0, k] <= actions[lane, k] <= lanes.ranges[1, k]:
                return INVALID
    for first in range(0, len(actions) if mode != OBSERVE else 0, GROUP):
        group = range(np.uint64(first), np.uint64(min(first + GROUP, len(actions))))
        for _ in range(scoring.limits[0] if mode == DECIDE else 1):
            is_idle = True
            for lane in group:
                if mode == DECIDE and _goes_on(lanes, scoring, lane):
                    rules.fault, is_idle = _decide(lanes, scoring, lane, actions[lane]), False
                    if rules.fault:
                        return FAULTY_POLICY
            for lane in group:
                restarts = mode != DECIDE and lanes.clockwork[ENDED, lane] != 0
                if restarts:
                    _begin_episode(lanes, lane)
                if restarts or mode == ACT or (mode == DECIDE and _goes_on(lanes, scoring, lane)):
                    ended += _step(args, lanes, scoring, lane, restarts, actions[lane], results)
                    if rules.fault:
                        return FAULTY_START if restarts else FAULTY_STEP
            if is_idle:
                break
    args.stream[0].used |= scoring.deciding.stream[0].used
    return ended


@steady_kernel
def step_lanes(
    args: Any,
    lanes: Any,
    scoring_address: int,
    actions: np.ndarray,
    observations: np.ndarray,
    results: np.ndarray,
    mode: int,
) -> int:
    """Do what ``mode`` says in every lane, as the engine's step does. ``results`` must be zeros.

    Under ``DECIDE`` they get the sums over each lane's steps. Returns how many episodes ended, or a
    negative number for an invalid action or a fault.
    """
    ended = _step_all(args, lanes, _read_scoring(scoring_address), actions, results, mode)
    _observe(args, lanes, observations)
    return ended


@steady_kernel
def decide_simply(
    args: Any, lanes: Any, scoring_address: int, actions: np.ndarray, results: np.ndarray
) -> int:
    """Do as ``step_lanes`` does under ``DECIDE``, for one member, one part and an action of one number.

    Knowing that, the compiler drops many loops, which would take a good share of a small system's step.
    """
    scoring = _read_scoring(scoring_address)
    if args.members.size != 1 or args.chosen.size != 1 or actions.shape[1] != 1:
        return INVALID
    if scoring.deciding.parts.size != 1 or scoring.deciding.answers.size != 1:
        return INVALID
    return _step_all(args, lanes, scoring, actions, results, np.int64(DECIDE))
