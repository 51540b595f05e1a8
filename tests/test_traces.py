"""Episodes traced by hand."""

import numpy as np
import pytest
from helpers import clockwork, seen, single

import aoi_gym
from aoi_gym import Marking, Scenario, Source
from aoi_gym.engine.state import AGE_AREA, STARTS
from aoi_gym.scenario import Deterministic, Replay


def follow(env, rows):
    """Each row is an action, then the step's duration, its cost, and the ages and gains after it."""
    env.reset(seed=0)
    for action, duration, cost, ages, gains in rows:
        observation, reward, _, truncated, info = env.step(action)
        assert (info["duration"], -reward) == pytest.approx((duration, cost))
        assert seen(env, observation, "age") == pytest.approx(ages)
        assert seen(env, observation, "gain") == pytest.approx(gains)
    return observation, truncated, info


def test_nonpreemptive():
    env = aoi_gym.make(clockwork((2, 3, 2, 1), (1, 0, 3, 2)), horizon=9)
    rows = [
        (2, 2, 3.0, [2, 2], [2, 0]),
        (0, 1, 5.25, [1, 3], [0, 3]),  # the packet at 3 is visible at 3
        (1, 2, 8.0, [3, 2], [2, 0]),
        (1, 2, 11.0, [5, 4], [4, 3]),  # nothing fresh: idles, free of charge
        (0, 1, 9.25, [2, 5], [2, 3]),
        (1, 1, 5.25, [3, 6], [2, 6]),  # cut off by the horizon
    ]
    observation, truncated, info = follow(env, rows)
    assert truncated
    assert info["weighted_sum_cost"] == pytest.approx(41.75 / 9)
    assert seen(env, observation, "since_packet") == pytest.approx([1, 0])
    assert seen(env, observation, "since_start") == pytest.approx([2, 1])


PAIR = clockwork((1, 1, 2, 3), (1, 1, 3, 1), model="preemptive")
PREEMPTIONS = [
    (2, 2, 2.0, [2, 2], [2, 0]),
    (0, 1, 3.0, [3, 3], [2, 3]),
    (1, 1, 4.0, [4, 1], [4, 0]),  # suspends source 0 with 2 to go
    (3, 2, 7.0, [4, 3], [4, 3]),  # resumes it, free of charge
    (0, 2, 9.5, [6, 5], [6, 3]),
    (5, 1, 6.0, [7, 6], [6, 6]),  # suspends and waits
    (3, 1, 7.0, [4, 7], [4, 6]),
    (4, 2, 13.0, [6, 9], [6, 9]),  # nothing to resume: waits
]


def test_preemptive():
    env = aoi_gym.make(PAIR)
    follow(env, PREEMPTIONS)
    observation, _, _ = follow(env, PREEMPTIONS[:2])
    assert [
        *seen(env, observation, "sending_gain"),
        seen(env, observation, "elapsed"),
    ] == pytest.approx([2, 0, 1])
    assert env.action_masks().tolist() == [True, True, True, False, False, True]
    observation, _, _ = follow(env, PREEMPTIONS[:3])
    assert seen(env, observation, "suspended_gain") == pytest.approx([2, 0])
    assert seen(env, observation, "suspended_elapsed") == pytest.approx([1, 0])
    assert env.action_masks().tolist() == [True, False, True, True, False, False]


def test_an_overtaken_packet_cannot_raise_the_age():
    rows = [
        (1, 2, 2, [2], [2]),
        (0, 2, 6, [4], [4]),
        (0, 2, 10, [6], [6]),  # the packet of time 2 is suspended
        (1, 1, 6.5, [3], [2]),
        (2, 1, 3.5, [4], [4]),  # and is now stale, so resuming it waits
    ]
    follow(aoi_gym.make(clockwork((1, 0, 2, 3), model="preemptive")), rows)


def test_slotted():
    sure = {"cost": 1, "arrival_probability": 1, "success_probability": 1}
    env = aoi_gym.make(Scenario([Source(weight=2, **sure), Source(**sure)], "slotted"), horizon=3)
    rows = [(0, 1, 2, [1, 2], [1, 2]), (2, 1, 2, [2, 3], [2, 3]), (1, 1, 4, [3, 1], [3, 1])]
    assert follow(env, rows)[1]


def test_update_or_wait():
    env = aoi_gym.make(
        single(None, Deterministic(2), "update-or-wait", cost=1), max_wait=4, horizon=9
    )
    rows = [([0], 4, 9, [2], [0]), ([-1], 2, 7, [2], [0]), ([1], 3, 10.5, [5], [0])]
    assert follow(env, rows)[1]  # the last wait reaches the horizon, and so is not charged


def test_zero_service_delivers_at_once_and_idling_for_no_time_waits():
    rows = [(0, 2, 2, [2], [2]), (0, 0, 1, [0], [0]), (0, 2, 2, [2], [2])]
    follow(aoi_gym.make(clockwork((1, 1, 2, 0))), rows)


def test_a_delivery_exactly_at_the_horizon_counts():
    env = aoi_gym.make(clockwork((1, 0, 0.1, 0.2)), horizon=0.3)
    assert follow(env, [(1, 0.1, 0.005, [0.1], [0.1]), (0, 0.2, 0.04, [0.2], [0.2])])[1]


def test_marking_and_max_wait():
    env = aoi_gym.make(clockwork((1, 0, 2, 1)), marking=Marking(least_gap=6), max_wait=5)
    observation, _, _ = follow(env, [(1, 5, 12.5, [5], [0])])
    assert seen(env, observation, "since_packet") == pytest.approx([1])  # discarded, but seen
    follow(env, [(1, 5, 12.5, [5], [0]), (1, 1, 5.5, [6], [6])])


def test_a_replay_keeps_order_and_timing_and_loops():
    sources = [
        Source(arrivals=Replay(times, 10), service=Deterministic(1))
        for times in ([0, 1, 1, 7], [1.5])
    ]
    env = aoi_gym.make(Scenario(sources))
    env.reset(seed=0)
    times = np.cumsum([env.step(2)[4]["duration"] for _ in range(40)])
    assert times == pytest.approx((np.arange(10)[:, None] * 10 + [1, 1.5, 7, 10]).ravel())


def test_the_ledger_counts_a_transmission_from_its_start_and_not_from_the_wait_before_it():
    env = aoi_gym.make(single(None, Deterministic(1), "update-or-wait"), max_wait=1)
    simulator = env.unwrapped.simulator
    simulator.keep_accumulators(np.array([[0.5, 1, 1.5, 2.5, 3.5]]))
    env.reset(seed=0)
    for _ in range(2):  # sends from 1 to 2, and from 3 to 4
        env.step(np.ones(1, np.float32))
    entries = simulator.state.accumulators[0, :, 0]
    assert entries[:, STARTS].tolist() == [0, 0, 1, 1, 2]
    assert entries[:, AGE_AREA] == pytest.approx([0.125, 0.5, 1.125, 2.625, 4.625])
