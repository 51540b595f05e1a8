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
    catch_up,
    enter_step,
    no_totals,
    note_longest_step,
    write_checkpoint,
)
from aoi_gym.systems.runtime.decisions import CompiledPolicy, PolicyArguments, decide
from aoi_gym.systems.runtime.kernels import STALLED, START, STEP, advance
from aoi_gym.systems.runtime.stepper import MOST_STALLS

FAULTY_STEP, FAULTY_START, FAULTY_POLICY = -2, -3, -4
DECIDE = ACT + 1
"""A further mode of a step: a policy acts in the lanes that have not ended, and none restarts."""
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
def _begin_episode(args: Any, lanes: Any, run: Any, lane: int) -> None:
    """Clear a lane's clocks, and key a stream that depends only on its seed and the episode's number."""
    clockwork, counters = lanes.clockwork, lanes.counters
    if len(run.running) and not run.running[lane, IS_CLOSED]:
        catch_up(args, run, lane, lanes.rows[lane])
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
    is_cut = _reaches(lanes.horizon, now, steps, duration) or (
        steps >= lanes.most_steps and now > 0
    )
    if is_cut or rules.is_over:
        lanes.clockwork[ENDED, lane] = 1.0
        results[TERMINATED if rules.is_over else TRUNCATED, lane] = 1.0
        results[EPISODE_COST, lane] = lanes.clockwork[COST, lane] / (1 if rules.ending else now)
        return True
    return False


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
    run, deciding, limits, memories, taken, overruled = _read_scoring(scoring_address)
    clockwork, counters, rules, stream = (
        lanes.clockwork,
        lanes.counters,
        args.rules[0],
        args.stream[0],
    )
    policy, ended, longest = deciding.settings[0], 0, 0.0
    for lane in range(len(actions) if mode == ACT else 0):
        for k in range(actions.shape[1]):
            if not lanes.ranges[0, k] <= actions[lane, k] <= lanes.ranges[1, k]:
                return INVALID
    for lane in range(len(actions) if mode != OBSERVE else 0):
        row, has_ended = lanes.rows[lane], clockwork[ENDED, lane] != 0
        restarts, steps = has_ended and mode != DECIDE, int(has_ended or mode == ACT)
        action, policy_key = actions[lane], np.uint64(0)
        if restarts:
            _begin_episode(args, lanes, run, lane)
        elif mode == DECIDE:
            action, steps = deciding.action, 0 if has_ended else limits[0]
            first_memory = deciding.first_memories[lane % deciding.first_memories.size]
            policy.memory = memories[lane] if counters[DRAWN, lane] else first_memory
            policy_key = bits(policy.key, counters[KEY, lane])
        is_counted = len(run.running) > 0 and not (restarts or run.running[lane, IS_CLOSED])
        stream.bias, stream.starting = lanes.biases[lane], restarts
        taken[lane] = overruled[lane] = 0
        stream.forcing = np.int64(lanes.forcing[lane].ctypes.data) if len(lanes.forcing) else 0
        for _ in range(steps):
            if mode == DECIDE:
                if counters[CHECKPOINTS_PASSED, lane] > limits[1]:
                    break
                rules.fault = decide(deciding, row, bits(policy_key, counters[DRAWN, lane]))
                if rules.fault:
                    stream.forcing = 0
                    return FAULTY_POLICY
            counters[DRAWN, lane] += 1
            stream.key = bits(counters[KEY, lane], counters[DRAWN, lane])
            cost, duration = advance(args, START if restarts else STEP, row, action)
            now = clockwork[NOW, lane] + duration
            has_stalled = now == clockwork[NOW, lane]
            clockwork[STALLS, lane] = clockwork[STALLS, lane] + 1 - restarts if has_stalled else 0
            if rules.fault or (clockwork[STALLS, lane] > MOST_STALLS and not restarts):
                rules.fault, stream.forcing = rules.fault or STALLED, 0
                return FAULTY_START if restarts else FAULTY_STEP
            for entry in range(args.tallies.size):
                if restarts:
                    lanes.from_start[lane, entry] = args.tallies[entry].amount
                    continue
                if counters[DRAWN, lane] == 1:
                    args.tallies[entry].amount += lanes.from_start[lane, entry]
                results[FIRST_QUANTITY + entry, lane] += args.tallies[entry].amount
            clockwork[NOW, lane], clockwork[COST, lane] = now, clockwork[COST, lane] + cost
            results[REWARD, lane] -= cost
            results[DURATION, lane] += duration
            taken[lane] += not restarts
            overruled[lane] += rules.overruled
            if is_counted:
                _account(args, lanes, run, lane, cost, duration)
                longest = max(longest, duration)
            if _conclude(args, lanes, lane, duration, results):
                ended += 1
                if is_counted:
                    catch_up(args, run, lane, row)
                    run.running[lane, IS_CLOSED] = True
                break
        if mode == DECIDE:
            memories[lane] = policy.memory
            for k in range(action.size):
                actions[lane, k] = action[k]
    stream.forcing = 0
    stream.used |= deciding.stream[0].used
    note_longest_step(run, longest)
    _observe(args, lanes, observations)
    return ended
