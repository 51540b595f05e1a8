"""Make a decorated function ready to be scored: bind it to a scenario, cross-check it, and tune it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym._support.identity import digest
from aoi_gym._support.step_budget import aside
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scoring.tuning.coordinate_search import SEED, rough_pilot, tuned
from aoi_gym.systems.policies.bound import BoundPolicy
from aoi_gym.systems.policies.declaring import declaration_of

WALK_LANES, WALK_STEPS = 4, 96
"""The size of the run whose states the two versions of a policy are first compared on."""


def _own_observations(policy: BoundPolicy) -> np.ndarray:
    """Return the observations of a short run under the policy. That also shows its common slips at once."""
    scenario, met = policy.scenario, []
    options: Any = {
        "marking": policy.marking,
        "max_wait": policy.max_wait,
        "autoreset_mode": "SameStep",
    }
    env = AoIVectorEnv(
        WALK_LANES, scenario, horizon=scenario.round_up(1e9 * scenario.pace), **options
    )
    met.append(env.reset(seed=SEED)[0])
    for _ in range(WALK_STEPS):
        met.append(env.step(policy.predict(met[-1])[0])[0])
    return np.concatenate(met)


def _identity(policy: BoundPolicy, *more: Any) -> list[Any]:
    """Return plain data that changes with the policy's code, its scenario and its environment."""
    codes = sorted({code.digest for code in policy.codes})
    setting = digest([policy.marking, policy.max_wait, policy.central, *more])
    return [policy.scenario.fingerprint, codes, setting]


def _cross_check(policy: BoundPolicy) -> None:
    """Compare the compiled policy with plain Python, in its own states and a ``System``'s varied ones."""
    memo = Memo("checks", _identity(policy, policy.numbers))
    if policy.is_plain or not memo.read():
        pilot = getattr(policy.scenario, "pilot", None)
        policy.check(_own_observations(policy))
        if pilot:
            policy.check(policy.scenario.layout.observe(pilot.varied_values))  # type: ignore[attr-defined]
        if not policy.is_plain:
            memo.write(True)


@aside()
def check_and_tune(policy: BoundPolicy, tune: Callable[[], dict[str, Any]]) -> None:
    """Give a policy the numbers that ``tune`` returns. It is cross-checked before that, and after."""
    _cross_check(policy)
    policy.numbers = tune()
    _cross_check(policy)
    policy.reseed(0)


def _pilot_cost(policy: BoundPolicy, length: float) -> tuple[bool, float]:
    """Rank numbers that keep the limits before all others, since nothing will hold this policy to them."""
    pilot = rough_pilot(policy, length)
    return pilot.breaks_limit, float(pilot.costs[0])


def policy_of(
    function: Any, scenario: ScenarioLike, central: bool | None = None, **setting: Any
) -> BoundPolicy:
    """Return the tuned policy of a function that ``@policy`` marked.

    ``setting`` may have the ``marking`` and ``max_wait`` of its environment.
    """
    scenario = load_scenario(scenario)
    if declaration_of(function)["gives_priority"] and not getattr(scenario, "is_shared", False):
        raise InputError("@priority is for the sources of a SharedChannel; use @policy")
    policy = BoundPolicy([getattr(function, "__func__", function)], scenario, bool(central))
    vars(policy).update(setting)
    memo = Memo("rules", _identity(policy, policy.candidates))
    check_and_tune(policy, lambda: tuned(policy, policy.candidates, _pilot_cost, memo))
    return policy


def with_functions_bound(policy: Any, scenario: ScenarioLike | None, **options: Any) -> Any:
    """Return a policy, or those of the agents, with each decorated function made into a policy.

    A bound method keeps the parameters of its own system. ``options`` are those of ``policy_of``.
    """
    if isinstance(policy, list | tuple | Mapping):
        given = [*policy.values()] if isinstance(policy, Mapping) else policy
        once = {id(each): each for each in given}
        made = {key: with_functions_bound(each, scenario, **options) for key, each in once.items()}
        # Each agent has draws of its own, and so a policy of its own.
        each = [copy.copy(made[id(one)]) if declaration_of(one) else one for one in given]
        return dict(zip(policy, each, strict=True)) if isinstance(policy, Mapping) else each
    if not (declaration := declaration_of(policy)):
        return policy
    own = None if declaration["gives_priority"] else getattr(policy, "__self__", None)
    return policy_of(policy, next(s for s in (own, scenario, "paper") if s is not None), **options)
