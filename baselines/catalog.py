"""The baselines, by name."""

import gymnasium as gym

from aoi_gym import InputError, load_scenario
from aoi_gym.errors import unknown
from aoi_gym.scenario import ScenarioLike
from baselines.learning.agent import Learned
from baselines.policies import index, priority, randomized, slotted, waiting
from baselines.policies.base import Policy

POLICIES: dict[str, type[Policy]] = {
    "sr": randomized.StationaryRandomized,
    "sr-tilde": randomized.StationaryRandomizedTilde,
    "sr-wc": randomized.WorkConserving,
    "rd": randomized.RandomizedSlots,
    "th": priority.Threshold,
    "max-weight": priority.MaxWeight,
    "index": index.Index,
    "learned": Learned,
    "always-preempt": priority.AlwaysPreempt,
    "whittle": slotted.Whittle,
    "optimal": slotted.Optimal,
    "sd": waiting.StationaryDeterministic,
    "optimal-wait": waiting.OptimalWait,
    "zero-wait": waiting.ZeroWait,
    "round-robin": priority.RoundRobin,
    "random": randomized.Random,
}


def names(scenario: ScenarioLike = "paper") -> list[str]:
    """The baselines that suit a scenario, without any that would be very slow on it."""
    scenario = load_scenario(scenario)
    return [
        name
        for name, policy in POLICIES.items()
        if policy.suits(scenario) and len(scenario) <= policy.usual_sources
    ]


def lookup(name: str, scenario: ScenarioLike) -> type[Policy]:
    """A baseline's class, if it suits the scenario."""
    scenario = load_scenario(scenario)
    if name not in POLICIES:
        raise unknown("policy", name, POLICIES)
    if why := POLICIES[name].why_not(scenario):
        raise InputError(
            f"policy {name!r} does not suit scenario {scenario.name!r}, which is {why}. "
            f"These do: {', '.join(names(scenario))}"
        )
    return POLICIES[name]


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
    return lookup(name, scenario)(scenario)
