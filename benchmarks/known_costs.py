"""Systems and policies whose long-run costs are known exactly, by the trap that each one sets."""

from collections.abc import Callable
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import aoi_gym
import baselines
from aoi_gym import Marking, Scenario, Source, features, oracle
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Gamma, LogNormal, Replay, Uniform

INSTANT = Deterministic(0)


class Case(NamedTuple):
    scenario: Scenario
    policy: str | Callable  # a baseline's name, or a function that makes a policy
    ages: list[float]
    charges: float = 0.0  # the part of the cost that is due to transmissions
    settings: dict = MappingProxyType({})

    @property
    def cost(self):
        return float(np.mean(self.scenario.weight * self.ages)) + self.charges

    def score(self, seed):
        named = isinstance(self.policy, str)
        policy = baselines.make(self.policy, self.scenario) if named else self.policy(seed)
        return aoi_gym.evaluate(policy, self.scenario, seed=seed, **self.settings)


def system(*laws, model="nonpreemptive", cost=0):
    return Scenario([Source(arrivals=g, service=d, cost=cost) for g, d in laws], model)


def rarely(usual, long, chance):
    return Discrete([usual, long], [1 - chance, chance])


def sr(*laws, model="nonpreemptive", **settings):
    scenario = system(*laws, model=model)
    return Case(scenario, "sr", oracle.sr_ages(scenario), settings=settings)


def at_once(gaps, cost):
    """With no service time every packet is sent as it comes."""
    scenario = system((gaps, INSTANT), cost=cost)
    return Case(scenario, "max-weight", [gaps.covering_mean / 2], cost / gaps.mean)


def always_preempt(gaps, **settings):
    scenario = system((gaps, Exponential(1.5)), model="preemptive")
    return Case(scenario, "always-preempt", [gaps.covering_mean / 2 + 1.5], settings=settings)


def preempted_poisson(service):
    """Rate 1, and every packet preempts: the age is 1/E[exp(−D)]."""
    values, chances = service.atoms
    scenario = system((Exponential(1), service), model="preemptive")
    return Case(scenario, "always-preempt", [1 / (chances @ np.exp(-values))])


def waiting(name, service, **settings):
    scenario = system((None, service), model="update-or-wait")
    threshold = baselines.make(name, scenario).threshold
    return Case(scenario, name, [oracle.threshold_cost(scenario, threshold)], settings=settings)


def rd(**settings):
    slots = aoi_gym.load_scenario("slotted")
    pick = np.sqrt(slots.weight * slots.mean_service)
    ages = slots.mean_gap - 1 + slots.mean_service * pick.sum() / pick
    return Case(slots, "rd", ages, settings=settings)


def drifting_pair(gaps, service, model="nonpreemptive"):
    """Two sources of mean gap 1, at a uniform phase: each waits service²/2 for the other."""
    scenario = system(*[(gaps, Deterministic(service))] * 2, model=model)
    return Case(scenario, "max-weight", [gaps.covering_mean / 2 + service + service**2 / 2] * 2)


def _threshold(scenario, level, _seed):
    return lambda seen: np.where(features(seen).gain[..., 0] * scenario.time_scale > level, 0, 1)


def every(period, cost=0, slots=False):
    """A packet at every step of time, and a policy that sends one in each period."""
    scenario = system((Deterministic(1), INSTANT), cost=cost)
    if slots:
        source = Source(cost=cost, arrival_probability=1, success_probability=1)
        scenario = Scenario([source], "slotted")
    policy = partial(_threshold, scenario, period - 0.5)
    return Case(scenario, policy, [(period + slots) / 2], cost / period)


QUEUE = system((Exponential(1), Exponential(1)))
CLOCK = system((Deterministic(1), INSTANT))


def queue(policy="max-weight", **settings):
    """Always sending the newest packet of one exponential queue."""
    return Case(QUEUE, policy, [29 / 12], settings=settings)


def for_one_observation(_seed):
    def policy(observation):  # on a batch, the largest gain of all lanes would decide for each
        gain = features(observation).gain
        return np.where(gain.max() > 3.5, gain.argmax(axis=-1), 1)

    return policy


def with_one_coin(seed):
    rng = np.random.default_rng(seed)  # on a batch, all lanes would share each toss
    return lambda seen: np.where(rng.random() < 0.5, 1, 1 - (features(seen).gain[..., 0] > 0))


def with_many_coins(seed):
    rng = np.random.default_rng(seed)
    return lambda seen: rng.integers(2, size=seen.shape[:-1]) | (features(seen).gain[..., 0] == 0)


def network(_seed):
    import torch

    layer = torch.nn.Linear(4, 2, bias=False)  # sending is worth the gain, and waiting almost 0
    layer.weight.data = torch.tensor([[0, 1, 0, 0], [1e-9, 0, 1e-9, 0]])
    return torch.nn.Sequential(layer, torch.nn.Threshold(-1, 0))


def rescaled(env):
    return gym.wrappers.TransformObservation(env, lambda seen: 1 - seen, None)


def on_rescaled(_seed):
    return lambda seen: np.where(seen[..., 1] < 1, 0, 1)


def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 3)


def on_stacked(_seed):
    """Sends on the third step in a row that has a fresh packet."""
    return lambda frames: np.where(features(frames).gain[..., 0].all(axis=-1), 0, 1)


def send_always(_seed):
    return lambda batch: np.zeros(len(batch), int)


def midway(_seed):
    return lambda batch: np.zeros((len(batch), 1), np.float32)


FEW = {"lanes": 11, "precision": 0.05}
SLOW = {"lanes": 61, "precision": 0.02}
KINDS = {
    "ordinary": [
        queue(),
        sr((LogNormal(1, 10), Gamma(1, 4)), (LogNormal(1, 10), Gamma(1, 4))),
        always_preempt(Uniform(0, 3)),
        rd(),
        waiting("optimal-wait", Exponential(1)),
        waiting("zero-wait", Uniform(0, 2)),
    ],
    "wrappers and settings": [
        queue(on_rescaled, wrappers=rescaled, **SLOW),
        Case(CLOCK, on_stacked, [3 / 2], settings={"wrappers": stacked, **SLOW}),
        # Each wait is 1/2, so the gaps are D + 1/2.
        Case(
            system((None, Exponential(1)), model="update-or-wait"),
            midway,
            [1 + 3.25 / 3],
            0,
            {"max_wait": 1},
        ),
        Case(
            system((Exponential(0.05), INSTANT), cost=2),
            send_always,
            [(22.05**2 + 0.05**2) / 2 / 22.05],
            2 / 22.05,
            {"marking": Marking(least_gap=22)},
        ),
    ],
    "functions and networks": [
        Case(CLOCK, for_one_observation, [4 / 2], settings=SLOW),
        # The gaps between sent packets are geometric, of mean 2 and second moment 6.
        Case(CLOCK, with_one_coin, [6 / 4], settings=SLOW),
        Case(CLOCK, with_many_coins, [6 / 4]),
        queue(network),
    ],
    "nearly periodic": [
        drifting_pair(Uniform(0.999, 1.001), 0.4),
        drifting_pair(Discrete([0.999, 1.001], [0.5, 0.5]), 0.3),
        drifting_pair(Gamma(1, 1e-5), 0.45, "preemptive"),
        sr((Uniform(1.99, 2.01), Deterministic(1))),
    ],
    "periodic and replayed": [
        Case(system(*[(Deterministic(1), Deterministic(0.3))] * 2), "max-weight", [0.8, 1.1]),
        Case(system((Replay([0], 10), Deterministic(1))), "sr", [6]),
        Case(
            system(
                (Replay(range(0, 3000, 2), 3000), Deterministic(0.5)),
                (Deterministic(2), Deterministic(0.5)),
            ),
            "max-weight",
            [1.5, 2],
        ),
        at_once(Replay([0, 1, 2, 3, 50], 60), 6),
        sr(
            (Deterministic(4), Deterministic(1)), (Discrete([1.5, 6], [0.5, 0.5]), Deterministic(2))
        ),
    ],
    "periodic policy": [every(11), every(30, cost=5), every(100), every(17, 3, slots=True)],
    "outages": [
        at_once(rarely(1, 1000, 1e-5), 100),
        at_once(rarely(1, 300, 1e-3), 100),
        at_once(rarely(1, 1e6, 1e-6), 1000),
        at_once(LogNormal(1, 100), 50),
        always_preempt(rarely(1, 500, 1e-5)),
        sr((rarely(2, 2000, 1e-5), Exponential(1)), (Exponential(3), Exponential(1))),
    ],
    "few lanes": [
        queue(**FEW),
        always_preempt(Exponential(2), **FEW),
        rd(**FEW),
        waiting("sd", Gamma(1, 4), **FEW),
        sr((LogNormal(1, 4), Gamma(1, 2)), **FEW),
    ],
    "rare long services": [
        sr((Exponential(2), rarely(1, 100, 1e-5)), model="preemptive"),
        sr((Exponential(40), rarely(1, 300, 1e-5))),
        sr((Exponential(1), LogNormal(1, 5)), precision=0.01),
        waiting("zero-wait", rarely(1, 100, 1e-5)),
        preempted_poisson(rarely(1, 3000, 1e-7)),
        preempted_poisson(LogNormal(1, 100)),
    ],
}

PAIRS = [
    (waiting("zero-wait", service), waiting("sd", service))
    for service in (Exponential(1), rarely(1, 100, 1e-5), Gamma(1, 4))
]
"""Two policies on one system, for the interval of their difference."""
