import numpy as np
import pytest
from helpers import ONE_OF_EACH_MODEL, error

import aoi_gym
import baselines
from aoi_gym import InputError
from aoi_gym.engine.choosing import highest, in_proportion
from aoi_gym.scenario.presets import symmetric
from baselines.policies.heuristics.index import Index
from baselines.systems import random_scenario


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "most"),
    [
        ("paper", 22.7),
        ("symmetric-10", 7.72),
        ("sparse", 83.9),
        ("bursty", 28.6),
        ("costly", 88.4),
        ("jittery", 30.4),
        ("preemptive", 0.9 * 22.4),
        ("slotted-pair", 1.003 * 9.832),
    ],
)
def test_index_meets_its_targets(preset, most):
    precision = 0.0005 if preset == "slotted-pair" else 0.003
    assert aoi_gym.evaluate(baselines.make("index", preset), precision=precision).cost <= most


def test_index_keeps_a_crowded_channel_busy():
    policy = baselines.make("index", symmetric(1000))
    env = policy.make_env()
    observation, _ = env.reset(seed=0)
    for _ in range(2000):
        observation = env.step(policy.predict(observation)[0])[0]
    assert (
        aoi_gym.features(observation).since_start.min()
        < aoi_gym.features(observation).age.max() / 100
    )


@pytest.mark.slow
def test_learned_is_close_to_index_on_unseen_systems_without_calling_it(monkeypatch):
    scenarios = [random_scenario(seed, fewest=2, most=12) for seed in range(20, 25)]
    index = [aoi_gym.evaluate(baselines.make("index", scenario)).cost for scenario in scenarios]
    monkeypatch.delattr(Index, "act")
    learned = [aoi_gym.evaluate(baselines.make("learned", scenario)).cost for scenario in scenarios]
    ratios = np.divide(learned, index)
    assert ratios.max() < 1.1
    assert np.exp(np.log(ratios).mean()) < 1.02


@pytest.mark.parametrize("preset", ONE_OF_EACH_MODEL)
def test_every_baseline_acts_on_one_observation(preset):
    for name in baselines.names(preset):
        policy = baselines.make(name, preset)
        env = policy.make_env()
        observation, _ = env.reset(seed=0)
        for _ in range(20):
            action, _ = policy.predict(observation, deterministic=True)
            assert action in env.action_space
            observation = env.step(action)[0]


def test_deterministic_does_not_take_the_randomness_out_of_sr():
    actions, _ = baselines.make("sr").predict(np.ones((10_000, 16), np.float32), deterministic=True)
    rate = aoi_gym.oracle.optimal_rates("paper", 2).rate
    assert np.bincount(actions) / 10_000 == pytest.approx(rate / rate.sum(), abs=4 * 0.005)


def test_ties_go_to_the_lowest_index():
    observation = np.zeros(40, np.float32)
    policy = baselines.make("max-weight", "symmetric-10")
    assert policy.predict(observation)[0] == 10
    aoi_gym.features(observation).gain[[3, 7]] = 1
    assert policy.predict(observation)[0] == 3


@pytest.mark.parametrize("name", ["th", "max-weight", "sr"])
def test_never_preempting_costs_the_same_with_preemption_allowed(name):
    plain, preemptive = (
        aoi_gym.evaluate(baselines.make(name, s), s) for s in ("paper", "preemptive")
    )
    tolerance = 2 * np.hypot(error(plain), error(preemptive)) if name == "sr" else 1e-9
    assert preemptive.cost == pytest.approx(plain.cost, abs=tolerance)


def test_a_policy_is_refused_where_it_would_be_another():
    with pytest.raises(InputError, match=r"policy.make_env\(\)"):
        baselines.make("sr", aoi_gym.make("paper"))
    marked = baselines.make("th", "paper").make_env(num_envs=2)
    assert baselines.make("th", marked).scenario.name == "paper"
    with pytest.raises(InputError, match="marking"):
        baselines.make("max-weight", marked)
    with pytest.raises(InputError, match="made for scenario 'paper'"):
        aoi_gym.evaluate(baselines.make("max-weight", "paper"), "symmetric-10")
    with pytest.raises(InputError, match="These do: sr, rd, max-weight"):
        baselines.make("th", "slotted")
    with pytest.raises(InputError, match="too large"):
        baselines.make("optimal", "slotted")
    with pytest.raises(InputError, match="Did you mean 'max-weight'"):
        baselines.make("maxweight")


def test_choosing_agrees_with_sorting_through_ties_and_infinities():
    rng = np.random.default_rng(0)
    priority, eligible = (
        rng.choice([-np.inf, -1, 0, 2, np.inf], (500, 4)),
        rng.random((500, 4)) < 0.6,
    )
    order = np.lexsort((-priority, ~eligible))[:, :3]
    expected = np.where(np.take_along_axis(eligible, order, 1), order, 4)
    assert np.array_equal(highest(priority, eligible, 3), expected)
    odds = np.array([[0, 1, 0, 3]] * 3 + [[0, 0, 0, 0]])
    assert in_proportion(odds, np.array([0, 0.24, 0.25, 0.5])).tolist() == [1, 1, 3, 4]
