"""The baselines, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from aoi_gym import InputError, load_scenario
from aoi_gym.errors import unknown
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.problem import Problem
from aoi_gym.scenario.system import MODELS
from baselines.learning.agent import Learned
from baselines.policies import (
    cycles,
    deadlines,
    index,
    priority,
    randomized,
    solved,
    waiting,
)
from baselines.policies.base import Policy
from baselines.policies.debts import within_limits
from baselines.policies.own_rules import OwnRule

FORMS: dict[str, tuple[type[Policy], ...]] = {
    "sr": (randomized.StationaryRandomized,),
    "sr-tilde": (randomized.StationaryRandomizedTilde,),
    "sr-wc": (randomized.WorkConserving,),
    "rd": (randomized.RandomizedSlots,),
    "th": (priority.Threshold,),
    "max-weight": (priority.MaxWeight,),
    "index": (index.Index,),
    "learned": (Learned,),
    "always-preempt": (priority.AlwaysPreempt,),
    "whittle": (solved.Whittle,),
    "earliest-deadline": (deadlines.EarliestDeadline,),
    "cycle": (cycles.Cycle,),
    "optimal": (solved.Optimal,),
    "sd": (waiting.StationaryDeterministic,),
    "optimal-wait": (waiting.OptimalWait,),
    "zero-wait": (waiting.ZeroWait,),
    "round-robin": (priority.RoundRobin, cycles.InTurn),
    "random": (randomized.Random,),
}
"""A scenario gets the first form whose needs it meets. Round robin has two: where packets can be seen
it passes over a source that has none, and elsewhere it keeps a strict order."""
POLICIES = {name: forms[0] for name, forms in FORMS.items()}


def _form(name: str, scenario: Problem) -> type[Policy]:
    return next((form for form in FORMS[name] if not form.lacks(scenario)), POLICIES[name])


def models_of(name: str) -> list[str]:
    """The models whose usual scenario meets a baseline's needs, and "System" if some systems do."""
    presets = {
        model: load_scenario(rules.preset) for model, rules in MODELS.items() if rules.preset
    }
    found = [model for model, preset in presets.items() if not POLICIES[name].lacks(preset)]
    channel = load_scenario("harq")  # a system that has every trait that a system can have
    return found if _form(name, channel).lacks(channel) else [*found, "System"]


def is_baseline(name: str, scenario: Problem) -> bool:
    """Whether it is one of ours, or one of the system's own rules."""
    return name in POLICIES or name in scenario.own_rules


def names(scenario: ScenarioLike = "paper") -> list[str]:
    """The baselines that suit a scenario, without any that would be very slow on it."""
    scenario = load_scenario(scenario)
    forms = {name: _form(name, scenario) for name in FORMS if name not in scenario.own_rules}
    usual = (name for name, form in forms.items() if len(scenario) <= form.usual_sources)
    return [*scenario.own_rules, *(name for name in usual if forms[name].suits(scenario))]


def left_out(scenario: Problem) -> dict[str, str]:
    """Why ``names`` lacks each baseline that is meant for this kind of scenario."""
    found = {}
    for name in (name for name in FORMS if name not in scenario.own_rules):
        if (form := _form(name, scenario)).lacks(scenario):
            continue
        if len(scenario) > form.usual_sources:
            found[name] = (
                f"of over {form.usual_sources} sources, where it is slow; --policy runs it"
            )
        elif why := form.obstacle(scenario):
            found[name] = why
    return found


def lookup(name: str, scenario: ScenarioLike) -> Callable[[Any], Policy]:
    """What makes a baseline from the scenario, if it suits. A system's own rule goes before ours."""
    scenario = load_scenario(scenario)
    if name in scenario.own_rules:
        return partial(OwnRule, name=name)
    if name not in POLICIES:
        raise unknown("policy", name, [*scenario.own_rules, *POLICIES])
    if why := _form(name, scenario).why_not(scenario):
        raise InputError(
            f"policy {name!r} does not suit scenario {scenario.name!r}, which is {why}. "
            f"These do: {', '.join(names(scenario))}"
        )
    return _form(name, scenario)


def make(name: str, scenario: ScenarioLike | gym.Env | gym.vector.VectorEnv = "paper") -> Policy:
    """A baseline for a scenario, or for an environment that has the baseline's marking rule."""
    if isinstance(scenario, gym.Env | gym.vector.VectorEnv):
        env = scenario.unwrapped
        if not hasattr(env, "scenario"):
            raise InputError(f"{env} is not an aoi-gym environment; pass the scenario instead")
        policy = make(name, env.scenario)
        policy.check_fit(env)
        return policy
    scenario = load_scenario(scenario)
    return within_limits(lookup(name, scenario)(scenario))
