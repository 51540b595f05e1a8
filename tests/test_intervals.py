"""Systems that tempt a score to be wrong and sure of itself."""

import numpy as np
import pytest
from helpers import assert_cost, error, single
from scipy import stats

import baselines
from aoi_gym import Scenario, Source, evaluate, features, lower_bound, oracle
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Replay, Uniform
from aoi_gym.scoring.estimators.intervals import paired_difference

INSTANT = Deterministic(0)


def score(name, scenario, **settings):
    return evaluate(baselines.make(name, scenario), **settings)


def rarely(usual, long, chance):
    return Discrete([usual, long], [1 - chance, chance])


def pair(first, second, service):
    return Scenario([Source(arrivals=g, service=Deterministic(service)) for g in (first, second)])


@pytest.mark.parametrize("gaps", [Uniform(0.999, 1.001), Discrete([0.999, 1.001], [0.5, 0.5])])
def test_nearly_periodic_sources_meet_at_every_phase(gaps):
    """At a uniform phase each waits D²/2 for the other. In step, they would average D/2."""
    assert_cost(score("max-weight", pair(gaps, gaps, 0.4), precision=0.003), 0.5 + 0.4 + 0.08)


@pytest.mark.parametrize(
    "other", [Deterministic(2), Replay([0], 2), Replay(range(0, 3000, 2), 3000)]
)
def test_periodic_and_replayed_sources_stay_in_step(other):
    result = score("max-weight", pair(Deterministic(2), other, 0.5))
    assert_cost(result, 1 + 0.5 + 0.25)
    assert result.age == pytest.approx([1.5, 2], abs=0.01)


@pytest.mark.parametrize("gaps", [Replay([0], 10), Replay(range(0, 5000, 10), 5000)])
def test_a_replay_stays_in_step_with_the_channel(gaps):
    assert_cost(score("sr", single(gaps, Deterministic(1))), 10 / 2 + 1)


@pytest.mark.parametrize("period", [11, 30, 250])
def test_a_policy_with_a_long_period(period):
    def policy(seen):
        return np.where(features(seen).gain[:, 0] * clock.time_scale > period - 0.5, 0, 1)

    clock = single(Deterministic(1), INSTANT, cost=0.4)
    assert_cost(evaluate(policy, clock), period / 2 + 0.4 / period)


@pytest.mark.parametrize("gaps", [rarely(1, 1000, 1e-5), rarely(1, 1e6, 1e-7)])
def test_rare_outages(gaps):
    exact = gaps.covering_mean / 2 + 100 / gaps.mean
    assert_cost(score("max-weight", single(gaps, INSTANT, cost=100), precision=0.01), exact)


@pytest.mark.parametrize(
    "scenario",
    [
        single(Exponential(2), rarely(1, 3000, 1e-7), "preemptive"),
        single(Exponential(200), rarely(1, 30_000, 1e-8)),  # it is met in idle spells
    ],
    ids=["preemptive", "idling"],
)
def test_services_too_rare_to_meet_are_within_the_interval(scenario):
    result = score("sr", scenario, max_steps=10_000, lanes=61)
    assert not result.converged
    assert result.ci95[0] < oracle.sr_ages(scenario)[0] < result.ci95[1]
    assert result.age_ci95[0][0] < oracle.sr_ages(scenario)[0] < result.age_ci95[0][1]


def test_a_policy_that_cuts_long_services_short_is_not_blamed_for_them():
    scenario = single(Exponential(1), rarely(1, 3000, 1e-7), "preemptive")
    assert_cost(score("always-preempt", scenario, max_steps=5000), np.e)


def test_a_paired_difference_keeps_what_the_lanes_cannot_show():
    scenario = single(Exponential(200), rarely(1, 30_000, 1e-8))
    idling, eager = (score(n, scenario, max_steps=10_000, lanes=61) for n in ("sr", "max-weight"))
    mean, half = paired_difference(*((s.lane_costs, s.unseen_error) for s in (idling, eager)))
    assert abs(mean - (oracle.sr_ages(scenario)[0] - 201.02)) < half


@pytest.mark.slow
def test_few_lanes_hold_the_cost_95_times_in_100():
    policy = baselines.make("max-weight", single(Exponential(1), Exponential(1)))
    scores = [evaluate(policy, seed=seed, lanes=11, precision=0.04) for seed in range(150)]
    hits = sum(abs(each.cost - 29 / 12) <= error(each) for each in scores)
    assert stats.binomtest(hits, 150, 0.95).pvalue > 0.01


def test_a_policy_that_locks_up_in_a_few_lanes_has_not_converged():
    sources = [
        Source(weight=w, arrivals=Exponential(1), service=Exponential(0.1)) for w in (1, 0.01)
    ]
    scenario = Scenario(sources)

    def policy(observations):  # gives up the light source for good, once it is old
        seen = features(observations)
        gain = seen.gain * ([np.inf, 8] > seen.age * scenario.time_scale)
        return np.where(gain.any(axis=1), gain.argmax(axis=1), 2)

    result = evaluate(policy, scenario)
    assert not result.converged
    assert "source 1 keeps growing" in result.note


def test_each_age_and_the_ratio_have_an_interval():
    result, bound = score("sr", "bursty"), lower_bound("bursty")
    low, high = np.transpose(result.age_ci95)
    assert np.all(np.abs(result.age - oracle.sr_ages("bursty")) < 3.5 / 1.96 * (high - low) / 2)
    assert np.all(high / low < 1.04)
    assert (
        result.ratio_ci95[0]
        < result.ci95[0] / bound
        < result.ci95[1] / bound
        < result.ratio_ci95[1]
    )


def test_a_time_limit_marks_a_score_and_never_changes_one_that_converges():
    assert score("th", "paper", max_seconds=1e6) == score("th", "paper")
    late = score("th", "paper", max_seconds=0)
    assert not late.converged
    assert late.note.startswith("time ran out")


@pytest.mark.parametrize(("chance", "long", "cost"), [(1e-6, 2e5, 5e7), (1e-6, 1e5, 1e4)])
def test_path_stays_below_a_known_policy_when_its_sample_misses_an_outage(chance, long, cost):
    gaps = Discrete([0.5, 1.5, long], [(1 - chance) / 2, (1 - chance) / 2, chance])
    every = np.arange(1, 100_000)  # send every m-th packet, and those on both sides of an outage
    usual = np.min((every + 0.25) / 2 + cost / every)
    achieved = ((1 - chance) * usual + chance * (long**2 / 2 + 2 * cost)) / gaps.mean
    bound = oracle.lower_bounds(single(gaps, INSTANT, cost=cost))["path"]
    assert 0.99 * achieved < bound < achieved + 2 * bound.error
