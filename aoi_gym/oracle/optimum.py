"""The causal optimum of a small slotted system, by relative value iteration over all its sources."""

import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.oracle.chains import Chain, state_count, usual_caps
from aoi_gym.oracle.relaxed import excess_size, relax
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario

MAX_WORK = 5e7
"""The most states times the largest age cap, which sets the number of sweeps."""
_RARITY = 1e-5


class Optimum(NamedTuple):
    """The least cost of any causal policy, and the action that reaches it in each state."""

    cost: float
    caps: np.ndarray  # ages are not told apart beyond these, (N,)
    actions: np.ndarray  # an axis for each source's ``Chain``; with several channels, one for those


def _work(scenario: Scenario, caps: np.ndarray) -> float:
    sources = zip(scenario.sources, caps.tolist(), strict=True)
    return math.prod(float(state_count(s, scenario.polled, cap)) for s, cap in sources) * caps.max()


def is_small(scenario: Scenario) -> bool:
    """Whether ``causal_optimum`` takes the scenario. An unseen link's belief has no end of states."""
    if "causal-optimum" not in scenario.rules.bounds(scenario) or len(scenario) > 6:
        return False
    if not all(source.link_chain.seen for source in scenario.sources):
        return False
    return _work(scenario, usual_caps(scenario, _RARITY)) <= MAX_WORK and not excess_size(scenario)


def causal_optimum(scenario: ScenarioLike) -> Optimum:
    """The best that any causal policy can do. An offline policy may do better."""
    scenario = load_scenario(scenario)
    if not is_small(scenario):
        raise InputError(
            "the causal optimum needs a small slotted system with no unseen link, such as two "
            f"sources whose ages stay below about 45 slots. {scenario.name!r} is too large, or not "
            "of that kind; use whittle or index"
        )
    return _solve(scenario)


def _action_values(
    chains: list[Chain], values: np.ndarray, channels: int
) -> dict[tuple, np.ndarray]:
    """For each set of sources that may attempt: their charges plus the next slot's mean value."""
    found: dict[tuple, np.ndarray] = {(): values}
    for index, chain in enumerate(chains):  # its axis is the first, and then moves to the end
        later = {}
        for senders, ahead in found.items():
            waiting, attempting = chain.outcomes(
                np.ascontiguousarray(ahead).reshape(chain.charges.size, -1)
            )
            later[senders] = waiting.T
            if len(senders) < channels:  # an infinite charge would turn into NaN further on
                later[*senders, index] = attempting.T + np.minimum(chain.charges, 1e100)
        found = later
    return {senders: ahead.reshape(values.shape) for senders, ahead in found.items()}


@functools.lru_cache(maxsize=4)
def _solve(scenario: Scenario) -> Optimum:
    count, caps = len(scenario), usual_caps(scenario, _RARITY)
    if any(source.penalty for source in scenario.sources):  # the usual caps may then be far too low
        caps = np.maximum(caps, relax(scenario).caps)
        if _work(scenario, caps) > 10 * MAX_WORK:
            raise InputError(
                f"the ages in {scenario.name!r} grow too large to solve it exactly; use whittle"
            )
    sources = zip(scenario.sources, caps.tolist(), strict=True)
    chains = [Chain(source, scenario.polled, cap) for source, cap in sources]
    slot_costs = functools.reduce(np.add.outer, [chain.slot_costs for chain in chains])
    values = np.zeros(slot_costs.shape)
    for _ in range(100_000):
        options = _action_values(chains, values, scenario.channels)
        step = slot_costs + functools.reduce(np.minimum, options.values()) - values
        low, high = step.min(), step.max()  # the optimum lies between these
        if high - low < 1e-6 * (high + 1e-3 * scenario.weight.min()) + 1e-14 * slot_costs.max():
            break
        values += 0.8 * (step - step.flat[0])  # damped, since the optimal chain may be periodic
    choices = sorted(options, key=lambda senders: (len(senders), senders))  # ties go to the fewest
    actions = np.array(
        [[*senders, *[count] * (scenario.channels - len(senders))] for senders in choices]
    )
    best = actions[np.argmin([options[senders] for senders in choices], axis=0)]
    return Optimum(
        float(low + high) / 2 / count * (low > 0),
        caps,
        best if scenario.channels > 1 else best[..., 0],
    )
