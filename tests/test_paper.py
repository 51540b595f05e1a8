"""The paper's examples and its lemma on channel time, and the statements that do not hold."""

from functools import partial

import numpy as np
import pytest
from helpers import assert_cost, single

import aoi_gym
import baselines
from aoi_gym import Marking, features, load_scenario, oracle
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Gamma, presets
from aoi_gym.scenario.presets import four, symmetric


def channel_use(scenario, choose, steps, **settings):
    """Channel time and deliveries by lane and source, and the service of each delivered packet."""
    env = aoi_gym.make_vec(scenario, 200, horizon=1e9, **settings)
    observations, _ = env.reset(seed=0)
    time, deliveries, services = np.zeros((200, len(scenario))), np.zeros((200, len(scenario))), []
    for _ in range(steps):
        before = features(observations)
        observations, _, _, _, info = env.step(choose(observations))
        after, duration = features(observations), info["duration"][:, None]
        delivered = after.age < (before.age + duration / scenario.time_scale) * (1 - 1e-6)
        time += duration * (delivered | (after.sending_gain > 0))
        deliveries += delivered
        services += (after.since_start[delivered] * scenario.time_scale).tolist()
    return time, deliveries, services


def assert_time_per_delivery(time, deliveries, means):
    surplus = time - deliveries * means  # 0 on average, in each independent lane
    assert np.all(np.abs(surplus.mean(axis=0)) <= 3.5 * surplus.std(axis=0) / np.sqrt(len(surplus)))
    assert deliveries.mean(axis=0).min() > 50


def test_example_1_discarding_close_packets_gains_nothing():
    scenario = single(Discrete([1e-4, 10], [0.5, 0.5]), Deterministic(0))
    threshold = aoi_gym.evaluate(lambda obs: 0 * obs[:, 0], scenario, marking=Marking(least_gap=10))
    sr = aoi_gym.evaluate(baselines.make("sr", scenario))
    assert [threshold.cost, sr.cost] == pytest.approx([5, 5], abs=1e-3)  # ρμ, up to ε
    assert sr.ratio == pytest.approx(1)
    assert sr.cost / oracle.lower_bounds(scenario)["paper"] == pytest.approx(2, abs=1e-3)


def test_example_2_restarting_makes_channel_time_tiny():
    scenario = single(Deterministic(1), Discrete([0.01, 10], [0.5, 0.5]), "preemptive")

    def restart_after_epsilon(observations):
        seen = features(observations)
        under_way = (seen.busy > 0) & (seen.elapsed * scenario.time_scale < 0.00999)
        return np.where(under_way | (seen.gain[:, 0] == 0), 1, 0)

    time, deliveries, _ = channel_use(scenario, restart_after_epsilon, 6000, max_wait=0.01)
    assert_time_per_delivery(time, deliveries, 2 * 0.01)


def test_example_3_giving_up_makes_delivered_packets_fast():
    scenario = single(Deterministic(1), Exponential(1), "preemptive")

    def one_short_try(observations):
        seen = features(observations)
        return np.where((seen.since_packet[:, 0] < 1e-6) & (seen.gain[:, 0] > 0), 0, 3)

    time, deliveries, services = channel_use(scenario, one_short_try, 8000, max_wait=0.1)
    assert max(services) <= 0.1 + 1e-6
    assert_time_per_delivery(time, deliveries, 1)  # though the channel time stays γ


def test_channel_time_per_delivery_has_mean_gamma_under_random_preemption():
    scenario, rng = load_scenario("preemptive"), np.random.default_rng(0)
    time, deliveries, _ = channel_use(scenario, lambda obs: rng.integers(10, size=len(obs)), 6000)
    assert_time_per_delivery(time, deliveries, scenario.mean_service)


@pytest.mark.parametrize("preset", ["paper", "jittery"])
def test_sr_exceeds_its_stated_upper_bound(preset):
    scenario = load_scenario(preset)
    rates = aoi_gym.evaluate(baselines.make("sr", scenario), precision=0.02).tx_rate
    cost = np.mean(scenario.weight * oracle.sr_ages(scenario) + 0.9 * scenario.cost * rates)
    assert cost > oracle.paper_upper_bounds(scenario)["sr"]


def test_the_ratio_of_sr_to_the_papers_bound_can_pass_4():
    scenario = four(service=partial(Gamma, variance=100))
    assert (
        np.mean(scenario.weight * oracle.sr_ages(scenario))
        > 5.5 * oracle.lower_bounds(scenario, effort=0.01)["paper"]
    )


def test_the_bounds_are_flat_from_one_source_to_two_but_sr_is_not():
    one, two = (oracle.lower_bounds(symmetric(count), effort=0.01) for count in (1, 2))
    assert one["paper"] == two["paper"]
    for count, cost in [(1, 4.33), (2, 5.25), (3, 7.16)]:
        assert_cost(aoi_gym.evaluate(baselines.make("sr", symmetric(count))), cost, 0.005)


def test_the_literal_picks_of_slotted_sr_lose_to_rd_where_ours_win():
    scenario = presets.slotted(0.35)
    ours, literal, rd = (baselines.make(name, scenario) for name in ("sr", "sr", "rd"))
    literal.rate = 1 / scenario.mean_gap
    costs = [aoi_gym.evaluate(policy).cost for policy in (ours, literal, rd)]
    assert costs == pytest.approx([26.9, 29.7, 28.6], rel=0.01)


def test_the_gap_between_sr_and_sr_wc_grows_with_the_mean_gap():
    for mean_gap, difference in [(1, 26.9), (30, 45.9)]:
        scenario = presets.four(mean_gap, 2)
        idling, busy = (aoi_gym.evaluate(baselines.make(n, scenario)) for n in ("sr", "sr-wc"))
        assert idling.cost - busy.cost == pytest.approx(difference, abs=0.01 * idling.cost)
