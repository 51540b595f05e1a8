"""The simplest baselines of a ``System``, in the form that its compiled loop calls.

Each acts as the ``predict`` of its class in ``baselines`` does, which also serves the built-in models.
"""

from typing import Any

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym.engine.randomness import uniform
from aoi_gym.systems.policies.seen import SeenField, shown_of
from aoi_gym.systems.policies.views import mask_columns, may_send
from aoi_gym.systems.runtime.decisions import PRIORITIES, SOURCES, CompiledPolicy
from aoi_gym.systems.runtime.kernels import FINE


def columns_shown(system: Any, columns: Any = None) -> np.ndarray:
    """Return the ``SHOWN`` records of some columns of a system's state: by default, of all."""
    columns = np.arange(system.columns.size) if columns is None else columns
    shown = shown_of({"all": SeenField(np.asarray(columns, int), "i8")})
    shown["real"] = system.columns["real"][columns]
    return shown


@inlined
def _seen_value(deciding: Any, place: int) -> float:
    word = deciding.seen[place]
    return np.int64(word).view(np.float64) if deciding.shown[place].real else float(word)


@inlined
def _by_age(_nothing: Any, deciding: Any) -> int:
    for source in range(deciding.answers.size):
        deciding.answers[source] = _seen_value(deciding, source)
    return FINE


def oldest_first(system: Any) -> CompiledPolicy:
    """Return the policy that serves the oldest of the sources that may send."""
    shown = [columns_shown(system, system.reported_ages)]
    made = CompiledPolicy(system.actions, shown, PRIORITIES, may_send(system), least=-np.inf)
    return made.running(_by_age, (0,))


@inlined
def _by_pattern(plans: Any, deciding: Any) -> int:
    (sources, following, retries, freshest), settings = plans, deciding.settings[0]
    place = settings.memory
    if place < 0:  # the episode has just begun
        place = -1 - place
    elif not (retries[place] and freshest.size):
        for _ in range(deciding.answers.size):
            place = following[place]
    elif _seen_value(deciding, sources[place]) <= freshest[sources[place]]:
        place = following[place]
    settings.memory = place
    for channel in range(deciding.answers.size):
        deciding.answers[channel], place = sources[place], following[place]
    return FINE


def in_patterns(
    system: Any, patterns: list[Any], retries: Any, first_places: Any
) -> CompiledPolicy:
    """Return the policy that serves the sources in repeating patterns.

    Args:
        retries: for each pattern, whether an attempt is repeated until the age shows that it has worked.
        first_places: where the lanes begin, in turn, among all the patterns' places.
    """
    lengths, fresh = np.array([len(pattern) for pattern in patterns]), system.policy_view.fresh_ages
    following = np.arange(1, lengths.sum() + 1)
    following[lengths.cumsum() - 1] -= lengths
    needs_ages = fresh is not None and np.any(retries)
    shown = [columns_shown(system, system.reported_ages[: None if needs_ages else 0])]
    memories = -1 - np.asarray(first_places)
    made = CompiledPolicy(system.actions, shown, SOURCES, may_send(system), first_memories=memories)
    freshest = np.array(fresh[1] if needs_ages else [], float)
    sources, retries = np.concatenate(patterns).astype(int), np.repeat(retries, lengths).astype(int)
    return made.running(_by_pattern, (sources, following, retries, freshest))


@inlined
def _at_random(space: Any, deciding: Any) -> int:
    (options, ends), masks, first = space, deciding.seen, 0
    for component in range(deciding.answers.size):
        drawn, low = uniform(deciding.stream[0].key, component), ends[0, component]
        if not options.size:
            deciding.answers[component] = np.float32(low + drawn * (ends[1, component] - low))
            continue
        count, allowed = options[component], 0
        for option in range(count if deciding.shown.size else 0):
            allowed += masks[first + option]
        chosen = int(drawn * (allowed or count))
        for option in range(count if allowed else 0):  # each forbidden option up to it moves it on
            chosen += (option <= chosen) & (masks[first + option] == 0)
        deciding.answers[component], first = low + chosen, first + count
    deciding.stream[0].used = True
    return FINE


def at_random(system: Any) -> CompiledPolicy:
    """Return the policy that draws each component of an action uniformly, among the values allowed."""
    actions = system.actions
    masks = mask_columns(system) if system.has_masks else np.zeros(0, int)
    options = np.array([] if actions.options is None else actions.options, int)
    made = CompiledPolicy(actions, [shown_of({"allowed": SeenField(masks, "?")})])
    return made.running(_at_random, (options, np.array([actions.low, actions.high], float)))
