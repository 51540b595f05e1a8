"""Choose the greedy action by running the system's own step on a copy of the state.

The outcomes of a step's discrete draws are listed if they are few. All other draws come from stratified
*samples* of the planner's own random stream, which are the same for every action (common random numbers).
An action's value, or Q-value, is its mean cost plus the value of the next state, so the least is the best.
Looking two steps ahead, the next state's value is the least Q-value of its own actions.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import helper, steady_kernel
from aoi_gym._jit.intrinsics import call_member
from aoi_gym.engine.randomness import bits
from aoi_gym.planning.tables import locate, value
from aoi_gym.systems.chance import next_script
from aoi_gym.systems.runtime.kernels import FINE, STEP, advance

MOST_LISTED = 64
"""The outcomes of one step. With more it is sampled."""
MOST_SAMPLES = 16
MOST_CHANGES = 64
"""Of an action that is searched one component at a time."""
OUTLOOK = np.dtype(
    [
        ("is_listed", "i8"),  # whether to try listing
        ("is_interchangeable", "i8"),  # whether the components are channels
        ("samples", "i8"),
        ("key", "u8"),  # of their random stream
        ("horizon", "f8"),  # a value that is so far off in time is discounted by the factor e
        ("rate", "f8"),  # the usual cost per unit time, which is taken off every step's
        ("looks_twice", "i8"),  # whether ``choose_seen`` looks two steps ahead
        ("deferred", "i8"),  # how many next states ``_q_value`` has set aside
        ("q_value", "f8"),  # of the action that ``choose_seen`` chose
        ("steps", "i8"),  # how many have been run
    ]
)


class Choosing(NamedTuple):
    """The settings and the scratch space of the kernels that choose."""

    outlook: np.ndarray  # (1,) OUTLOOK
    actions: np.ndarray  # (A, components) all of them; or none, if they are searched by component
    ranges: np.ndarray  # (2, components) the least and the greatest of each
    limits: np.ndarray  # (K,) each one's entry of the tallies
    signs: np.ndarray  # (K,)
    limit_values: np.ndarray  # (K,) the limits themselves
    prices: np.ndarray  # (K,)
    row: np.ndarray  # (W,) scratch space
    action: np.ndarray  # (components,) the one that was chosen
    later: np.ndarray  # (MOST_LISTED, W) the next states that were set aside
    later_weights: np.ndarray  # (MOST_LISTED,) their probabilities, discounted


@helper
def excess_of(args: Any, choosing: Any, limit: int, duration: float) -> float:
    """Return by how much the last step exceeded one limit."""
    span = args.rules[0].is_over if args.rules[0].ending else duration
    amount = args.tallies[choosing.limits[limit]].amount
    return choosing.signs[limit] * (amount - choosing.limit_values[limit] * span)


@helper
def _set_aside(choosing: Any, weight: float) -> None:
    """Keep the next state that ``row`` holds, and the weight with which its value is to count."""
    outlook = choosing.outlook[0]
    for column in range(choosing.row.size):
        choosing.later[outlook.deferred, column] = choosing.row[column]
    choosing.later_weights[outlook.deferred] = weight
    outlook.deferred += 1


@helper
def _q_value(
    args: Any, tables: Any, choosing: Any, state: np.ndarray, action: np.ndarray, defers: int
) -> float:
    """Return the mean priced cost of a step, plus the value after it. It is infinite if the action may fail.

    If it ``defers``, it leaves the values out, and sets the next states aside for the caller.
    Callers pass that as ``np.int64``, since Numba would compile this again for each literal.
    """
    stream, rules, outlook, row = args.stream[0], args.rules[0], choosing.outlook[0], choosing.row
    stream.scripted, stream.length, stream.obstacle, stream.key = (
        outlook.is_listed,
        0,
        0,
        outlook.key,
    )
    stream.strata, stream.stratum = outlook.samples, 0
    total, listed, discount, discounted_time = 0.0, 0, 1.0, 0.0
    while stream.stratum < stream.strata:
        for column in range(row.size):
            row[column] = state[column]
        cost, duration = advance(args, STEP, row, action)
        outlook.steps, listed = outlook.steps + 1, listed + 1
        if stream.scripted and (stream.obstacle or listed > MOST_LISTED):
            # The outcomes cannot be listed, so begin again with samples alone.
            stream.scripted, stream.obstacle = False, 0
            stream.stratum, stream.strata, total = 0, MOST_SAMPLES, 0.0
            if defers:
                outlook.deferred = 0
            continue
        if rules.fault or (rules.overruled and len(choosing.actions)):
            return np.inf
        cost -= outlook.rate * duration
        for limit in range(choosing.prices.size):
            cost += choosing.prices[limit] * excess_of(args, choosing, limit, duration)
        if not rules.is_over:
            if duration != discounted_time:
                discount, discounted_time = math.exp(-duration / outlook.horizon), duration
            if defers:
                _set_aside(choosing, discount * stream.probability / stream.strata)
            else:
                locate(args, tables, row)
                cost += discount * value(tables)
        total += cost * stream.probability / stream.strata
        if not (stream.scripted and next_script(stream)):
            stream.stratum, stream.length, listed = stream.stratum + 1, 0, 0
    return total


@helper
def _search_components(args: Any, tables: Any, choosing: Any, state: np.ndarray) -> float:
    """Search greedily from the idle action, always changing the one component that gains most."""
    action = choosing.action
    for component in range(action.size):
        action[component] = choosing.ranges[args.rules[0].joined, component]
    least = _q_value(args, tables, choosing, state, action, np.int64(0))
    best_component, best_option = -1, 0.0
    for _ in range(MOST_CHANGES):
        last_component, best_component = best_component, -1
        for component in range(action.size):
            kept = action[component]
            low, high = int(choosing.ranges[0, component]), int(choosing.ranges[1, component])
            for option in range(low, high + 1):
                if option != kept and component != last_component:
                    action[component] = option
                    q_value = _q_value(args, tables, choosing, state, action, np.int64(0))
                    if q_value < least:
                        least, best_component, best_option = q_value, component, option
            action[component] = kept
            is_unused = kept == choosing.ranges[args.rules[0].joined, component]
            if choosing.outlook[0].is_interchangeable and is_unused:
                break  # one unused channel is like another
        if best_component < 0:
            break
        action[best_component] = best_option
    return least


@helper
def choose(args: Any, tables: Any, choosing: Any, state: np.ndarray) -> float:
    """Set ``action`` to the best one, and return its Q-value."""
    least, best = np.inf, 0
    for number in range(len(choosing.actions)):
        q_value = _q_value(args, tables, choosing, state, choosing.actions[number], np.int64(0))
        if q_value < least:
            least, best = q_value, number
    if len(choosing.actions):
        for component in range(choosing.action.size):
            choosing.action[component] = choosing.actions[best, component]
    else:
        least = _search_components(args, tables, choosing, state)
    args.stream[0].scripted = args.stream[0].strata = 0
    return least


@helper
def _choose_by_two_steps(args: Any, tables: Any, choosing: Any, state: np.ndarray) -> float:
    """Do as ``choose``, two steps ahead. All actions must be listed, and there must be one sample."""
    outlook, least, best = choosing.outlook[0], np.inf, 0
    key = outlook.key
    for number in range(len(choosing.actions)):
        outlook.key, outlook.deferred = key, 0
        q_value = _q_value(args, tables, choosing, state, choosing.actions[number], np.int64(1))
        outlook.key = bits(key, 1)  # the second step has a random stream of its own
        for outcome in range(outlook.deferred):
            next_q_value = choose(args, tables, choosing, choosing.later[outcome])
            q_value += choosing.later_weights[outcome] * next_q_value
        if q_value < least:
            least, best = q_value, number
    for component in range(choosing.action.size):
        choosing.action[component] = choosing.actions[best, component]
    args.stream[0].scripted = args.stream[0].strata = 0
    return least


@helper
def choose_seen(planning: Any, deciding: Any) -> int:
    """Answer with the best action in the state that is seen, and set the outlook's ``q_value``."""
    args, tables, choosing = planning
    outlook, state = choosing.outlook[0], deciding.seen[: choosing.row.size]
    outlook.key = deciding.stream[0].key
    if outlook.looks_twice:
        outlook.q_value = _choose_by_two_steps(args, tables, choosing, state)
    else:
        outlook.q_value = choose(args, tables, choosing, state)
    for component in range(choosing.action.size):
        deciding.answers[component] = choosing.action[component]
    return FINE


@steady_kernel
def choose_each(
    deciding: Any,
    choosing: Any,
    rows: np.ndarray,
    prices: np.ndarray,
    key: int,
    out: np.ndarray,
    q_values: np.ndarray,
) -> None:
    """Write each row's best action at its own prices to ``out``, and its Q-value to ``q_values``.

    ``deciding`` is that of ``choose_seen``, which is thus compiled only once.
    """
    for k in range(len(rows)):
        deciding.stream[0].key = bits(key, k)
        for limit in range(choosing.prices.size):
            choosing.prices[limit] = prices[k, limit]
        for column in range(rows.shape[1]):
            deciding.seen[column] = rows[k, column]
        call_member(deciding.parts[0].entry_point, 0, (deciding.parts[0].block, 0, 0, 0, 0))
        q_values[k] = choosing.outlook[0].q_value
        for component in range(choosing.action.size):
            out[k, component] = choosing.action[component]
