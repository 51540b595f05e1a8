"""Simulated costs against exact ones."""

import numpy as np
import pytest
from helpers import assert_cost, clockwork, single

import aoi_gym
import baselines
from aoi_gym import Scenario, Source, load_scenario, oracle
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Gamma, LogNormal, Replay, Uniform


def score(name, scenario, **settings):
    return aoi_gym.evaluate(
        baselines.make(name, scenario), scenario, **({"precision": 0.003} | settings)
    )


def test_always_sending_the_newest_packet():
    assert_cost(score("max-weight", single(Exponential(1), Exponential(1))), 29 / 12)


@pytest.mark.parametrize("name", ["th", "index"])
def test_the_optimal_threshold_with_zero_service(name):
    scenario = single(Exponential(2), Deterministic(0), weight=3, cost=50)
    assert_cost(score(name, scenario), 3 * np.sqrt(2**2 + 2 * 50 / 3))


def test_th_marks_only_gaps_that_exceed_its_threshold():
    assert_cost(score("th", clockwork((1, 0, 1, 3))), 4 / 2 + 3)


@pytest.mark.parametrize("gaps", [Exponential(2), Uniform(0, 3), LogNormal(1, 4), Deterministic(1)])
def test_always_preempting_one_source(gaps):
    scenario = single(gaps, Exponential(1.5), "preemptive")
    assert_cost(score("always-preempt", scenario), gaps.second_moment / (2 * gaps.mean) + 1.5)


def test_any_arrival_preempts():
    gaps, service = np.array([1, 2, 5]), 0.7
    sources = [Source(arrivals=Exponential(gap), service=Exponential(service)) for gap in gaps]
    result = score("always-preempt", Scenario(sources, "preemptive"))
    ages = service * (1 + np.sum(service / gaps)) / (service / gaps)
    assert_cost(result, ages.mean())
    assert result.age == pytest.approx(ages, rel=0.01)
    assert result.tx_rate == pytest.approx(1 / gaps, rel=0.01)


@pytest.mark.parametrize(
    ("service", "threshold", "costs"),
    [
        (Exponential(1), 0.901201, {"optimal-wait": 1.901201, "sd": 1.903412, "zero-wait": 2}),
        (Uniform(0, 2), 0.644371, {"optimal-wait": 1.644371, "sd": 5 / 3, "zero-wait": 5 / 3}),
    ],
)
def test_update_or_wait(service, threshold, costs):
    scenario = single(None, service, "update-or-wait")
    assert oracle.optimal_threshold(scenario) == pytest.approx(threshold, abs=1e-6)
    for name, cost in costs.items():
        assert oracle.threshold_cost(
            scenario, baselines.make(name, scenario).threshold
        ) == pytest.approx(cost, abs=2e-6)
        assert_cost(score(name, scenario, precision=0.001), cost)


@pytest.mark.parametrize("service", [Deterministic(0), Discrete([0, 2], [0.5, 0.5]), Gamma(1, 4)])
def test_optimal_wait_for_any_law_and_cost(service):
    scenario = single(None, service, "update-or-wait", weight=2, cost=5)
    best = oracle.optimal_threshold(scenario)
    assert_cost(score("optimal-wait", scenario), 2 * (best + service.mean))
    assert all(
        oracle.threshold_cost(scenario, best * x) > aoi_gym.lower_bound(scenario)
        for x in (0.9, 1.1)
    )


def test_rd_in_slots():
    slots = load_scenario("slotted")
    pick = np.sqrt(slots.weight * slots.mean_service)
    ages = slots.mean_gap - 1 + slots.mean_service * pick.sum() / pick
    assert_cost(score("rd", slots), np.mean(slots.weight * ages))


def test_the_causal_optimum_and_its_policy():
    assert oracle.causal_optimum("slotted-pair").cost == pytest.approx(9.8320, abs=1e-4)
    assert_cost(score("optimal", "slotted-pair", precision=0.001), 9.8320)


@pytest.mark.parametrize(
    "laws",
    [
        [(LogNormal(1, 2), Gamma(2, 9)), (Uniform(0, 6), Deterministic(1))],
        [(Exponential(1), Deterministic(0)), (Exponential(2), Exponential(1))],
        [(Uniform(1, 3), Deterministic(0)), (Exponential(2), Deterministic(0))],
        [(Deterministic(1), Deterministic(1))],
        [(Deterministic(4), Deterministic(1)), (Discrete([1.5, 6], [0.5, 0.5]), Deterministic(2))],
        [(Exponential(1000), Exponential(0.01)), (Uniform(0, 50), Gamma(0.02, 0.001))],
    ],
    ids=["any laws", "some instant", "all instant", "in step", "on a grid", "fast channel"],
)
def test_exact_ages_of_sr(laws):
    scenario = Scenario([Source(arrivals=gaps, service=service) for gaps, service in laws])
    assert_cost(score("sr", scenario), oracle.sr_ages(scenario).mean())


def test_a_replay_is_scored_over_its_whole_loop():
    scenario = single(Replay([0, 1, 2, 3, 50], 60), Deterministic(0.5), cost=6)
    assert_cost(score("max-weight", scenario), (3 + 47**2 + 10**2) / 120 + 0.5 + 6 * 5 / 60)
