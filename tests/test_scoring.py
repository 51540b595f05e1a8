import numpy as np
import pytest
from helpers import assert_cost, clockwork, error, single
from scipy import stats

import aoi_gym
import baselines
from aoi_gym import InputError, evaluate, features
from aoi_gym.scenario import Deterministic, Discrete, Exponential


def test_the_interval_holds_the_exact_cost_about_95_times_in_100():
    policy = baselines.make("max-weight", single(Exponential(1), Exponential(1)))
    intervals = [evaluate(policy, seed=seed, precision=0.01).ci95 for seed in range(100)]
    hits = sum(low <= 29 / 12 <= high for low, high in intervals)
    assert stats.binomtest(hits, 100, 0.95).pvalue > 0.002


def test_a_score_is_reproducible_precise_and_adds_up():
    policy, paper = baselines.make("sr"), aoi_gym.load_scenario("paper")
    score = evaluate(policy, "paper", seed=3, precision=0.01)
    assert (
        score
        == evaluate(policy, "paper", seed=3, precision=0.01)
        != evaluate(policy, seed=4, precision=0.01)
    )
    assert error(score) <= 0.01 * score.cost
    assert score.cost == pytest.approx(
        np.mean(paper.weight * score.age + paper.cost * score.tx_rate)
    )
    assert score.ratio == score.cost / aoi_gym.lower_bound("paper")


def test_a_score_agrees_with_the_rewards_of_long_episodes():
    policy = baselines.make("th")
    env = policy.make_env(num_envs=100, horizon=20_000)
    observations, costs = env.reset(seed=1)[0], np.zeros(100)
    while not costs.all():
        observations, _, _, _, info = env.step(policy.predict(observations)[0])
        costs = np.where(costs, costs, info.get("weighted_sum_cost", 0))
    assert_cost(evaluate(policy), costs.mean(), 1.96 * costs.std() / 10)


def test_a_periodic_system_gets_an_interval_that_holds_its_cost():
    assert_cost(evaluate(baselines.make("max-weight", clockwork((1, 70, 7, 1)))), 7 / 2 + 1 + 10)


def test_functions_of_one_observation_and_of_a_batch_score_alike():
    def one(obs):
        gain = features(obs).gain
        return int(gain.argmax()) if gain.any() else 4

    def batch(obs):
        gain = features(obs).gain
        return np.where(gain.any(axis=1), gain.argmax(axis=1), 4)

    assert evaluate(one, precision=0.05, lanes=31) == evaluate(batch, precision=0.05, lanes=31)


def test_predict_gets_its_state_back():
    class Cycle:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            assert episode_start.all() == (state is None)
            state = np.zeros(len(observation), int) if state is None else (state + 1) % 4
            return state, state

    rates = evaluate(Cycle(), precision=0.05).tx_rate
    assert rates[0] == pytest.approx(1 / (4 + 2 + 4 / 3 + 1), rel=0.05)


@pytest.mark.parametrize("preset", ["paper", "slotted"])
@pytest.mark.parametrize("starved", [slice(None), slice(3, 4)], ids=["waits", "starves"])
def test_a_neglectful_policy_finishes_and_is_marked(preset, starved):
    def policy(obs):
        gain = features(obs).gain.copy()
        gain[:, starved] = 0
        return np.where(gain.any(axis=1), gain.argmax(axis=1), 4)

    score = evaluate(policy, preset)
    assert not score.converged
    assert "keeps growing" in score.note
    assert score.age[3] > score.duration / 2


@pytest.mark.parametrize(
    ("steps", "note"),
    [(5, "during the warm-up"), (100, "during the warm-up"), (1000, "precision of")],
)
def test_a_spent_budget_is_reported(steps, note):
    score = evaluate(baselines.make("max-weight"), precision=1e-4, max_steps=steps)
    assert not score.converged
    assert note in score.note


def test_a_system_too_slow_to_score_is_refused_at_once():
    with pytest.raises(InputError, match="max_steps"):
        evaluate(lambda obs: 1 / 0, clockwork((1, 0, 1, 0.1), (1, 0, 1e6, 0.1)))


def test_index_waits_through_a_flood_of_packets():
    scenario = single(Exponential(0.001), Deterministic(0), cost=2)
    assert evaluate(baselines.make("index", scenario), max_steps=20_000).cost == pytest.approx(
        2, rel=0.005
    )


def test_a_service_time_too_rare_to_meet_widens_the_interval():
    service = Discrete([1, 3e4], [1 - 1e-9, 1e-9])
    score = evaluate(
        baselines.make("max-weight", single(Deterministic(2), service)), max_steps=2000
    )
    assert not score.converged
    assert score.ci95[1] > 2 + 1e-9 * 3e4**2 / 4


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        ("sr", {}, "baselines.make"),
        (lambda obs: 9, {}, "action must be"),
        (lambda obs: 0, {"precision": 0}, "precision"),
        (lambda obs: 0, {"seed": -1}, "seed"),
    ],
)
def test_mistakes(policy, settings, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, "paper", **settings)
