"""Tunes a rule's numbers by grid or coordinate search, on pilot runs with seeds of their own."""

import itertools
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym.scoring.budget import plan
from aoi_gym.scoring.tuning.pilot_runs import PilotScore, run_pilot
from aoi_gym.systems.policies.declaring import Candidates

SEED = 2**41
"""Far from any seed that a policy is scored on."""
MOST_TOGETHER = 24
"""With more combinations than this, the numbers are tuned one at a time."""
PilotCost = Callable[[Any, float], Any]
"""From a policy and the length of a pilot run, in usual lengths, to a value of which the least is best."""


def rough_pilot(policy: Any, length: float = 1) -> PilotScore:
    """Return the score of one policy's pilot run. Its cost is high if it hangs after some starts."""
    budget = plan(policy.scenario, None, 1)
    # A little over half of the steps of a first score, and at most 80 of its lanes.
    steps = int(length * np.clip(0.6 * budget.needed, 400, 10_000))
    lanes = min(budget.lanes, 80)
    if policy.scenario.is_mission:  # as much work, in whole episodes
        lanes = int(np.clip(lanes * steps / policy.scenario.episode_length.steps, lanes, 4096))
    seeds = list(range(SEED, SEED + lanes))
    return run_pilot(policy, policy.scenario, seeds, 1, steps, far_starts=True)


def _numbers(candidates: Candidates, places: Any) -> dict[str, Any]:
    return {key: candidates[key][place] for key, place in zip(candidates, places, strict=True)}


def _beside(values: list[Any], place: int) -> list[int]:
    """Return a place, and those of the next lower and higher value.

    Other values than numbers keep their order.
    """
    is_numbers = all(isinstance(value, Real) for value in values)
    order = sorted(range(len(values)), key=values.__getitem__ if is_numbers else None)
    return order[max(0, order.index(place) - 1) : order.index(place) + 2]


def _search(policy: Any, candidates: Candidates, pilot_cost: PilotCost) -> list[int]:
    """Return the place of the best candidate for each number."""
    sizes, costs = [len(values) for values in candidates.values()], {}

    def cost(places: tuple[int, ...], length: float = 1) -> Any:
        if (places, length) not in costs:
            policy.numbers = _numbers(candidates, places)
            costs[places, length] = pilot_cost(policy, length)
        return costs[places, length]

    best, earlier = (0,) * len(sizes), None
    if math.prod(sizes) <= MOST_TOGETHER:
        best = min(itertools.product(*map(range, sizes)), key=cost)
    while best != earlier:
        earlier = best
        for axis, size in enumerate(sizes):
            others = ((*best[:axis], k, *best[axis + 1 :]) for k in range(size))
            best = min([best, *others], key=cost)
    # Longer runs then climb among the neighbours, the diagonal ones too, along any ridge.
    finalists, earlier = sorted((places for places, _ in costs), key=cost)[:3], None
    best = min(finalists, key=lambda places: cost(places, 4))
    while best != earlier and len(sizes) > 1 and math.prod(sizes) > MOST_TOGETHER:
        near = (
            _beside(values, place) for values, place in zip(candidates.values(), best, strict=True)
        )
        promising = sorted(itertools.product(*near), key=cost)[:4] if len(sizes) <= 3 else []
        earlier, best = best, min([best, *promising], key=lambda places: cost(places, 4))
    return list(best)


def tuned(policy: Any, candidates: Candidates, pilot_cost: PilotCost, memo: Memo) -> dict[str, Any]:
    """Return the best ``numbers`` for a policy. The search may take seconds, so ``memo`` keeps its result."""
    if math.prod(map(len, candidates.values())) == 1:
        return _numbers(candidates, [0] * len(candidates))
    return _numbers(candidates, memo.answer(lambda: _search(policy, candidates, pilot_cost)))
