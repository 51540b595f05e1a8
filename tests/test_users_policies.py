"""The policy that is scored is the one that the user means."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import assert_cost, single
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    SubprocVecEnv,
    VecExtractDictObs,
    VecFrameStack,
    VecNormalize,
)

import aoi_gym
from aoi_gym import InputError, Marking, evaluate, features
from aoi_gym.scenario import Deterministic
from baselines.learning import AoIVecEnv, CostCallback, SharedPolicy, load_model

CLOCK = single(Deterministic(1), Deterministic(0))
"""A packet at every step of time, so that sending every k-th costs k/2."""
QUICK = {"lanes": 31, "precision": 0.03}
SHORT = {"lanes": 13, "max_steps": 300}


def gain(observation):
    return features(observation).gain[..., 0]


def lively(env):
    """An untrained model whose actions depend on what it sees."""
    model = PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)
    torch.nn.init.normal_(model.policy.action_net.weight)
    return model


def through(model, change):
    return lambda seen: model.predict(change(seen), deterministic=True)[0]


def test_a_function_for_one_observation_is_not_handed_the_batch():
    def policy(seen):  # in a batch, a lane would send whenever any other may
        return np.where(features(seen).gain.max() > 1, features(seen).gain.argmax(axis=-1), 4)

    def batched(seen):
        return np.where(features(seen).gain.max(axis=1) > 1, features(seen).gain.argmax(axis=1), 4)

    assert evaluate(policy, "costly", **SHORT) == evaluate(batched, "costly", **SHORT)

    class Wrapped:
        def predict(self, observation, **_):
            return policy(observation), None

    assert evaluate(Wrapped(), "costly", **SHORT) == evaluate(batched, "costly", **SHORT)


@pytest.mark.parametrize("shares_a_coin", [False, True])
def test_a_random_function_is_allowed_and_its_lanes_stay_independent(shares_a_coin):
    rng, calls = np.random.default_rng(0), []

    def policy(seen):
        calls.append(seen.ndim)
        heads = rng.random(() if shares_a_coin else seen.shape[:-1]) < 0.5
        return np.where(heads & (gain(seen) > 0), 0, 1)

    assert_cost(evaluate(policy, CLOCK, **QUICK), 6 / 4)  # geometric gaps: E[T²] = 6, E[T] = 2
    assert (calls.count(2) < 100) == shares_a_coin


def by_turns():
    turns = itertools.cycle(range(4))
    return lambda seen: next(turns)


def now_and_then():
    calls = itertools.count()
    return lambda seen: 4 if next(calls) % 25 else int(features(seen).gain.argmax())


def by_the_last_observation():
    last = [np.zeros(4)]

    def policy(seen):
        last.append(features(seen).age)
        return int(last.pop(0).argmax())

    return policy


def by_debts():
    queues = np.zeros(4)

    def policy(seen):
        queues[:] += [0.4, 0.3, 0.2, 0.1]
        choice = int((queues + features(seen).gain).argmax())
        queues[choice] -= 1
        return choice

    return policy


@pytest.mark.parametrize("make", [by_turns, now_and_then, by_the_last_observation, by_debts])
def test_a_function_with_memory_is_refused(make):
    with pytest.raises(InputError, match="earlier calls"):
        evaluate(make(), "paper", **QUICK)


def test_tensors_and_bare_networks_work_in_batches():
    layer, sizes = torch.nn.Linear(4, 2), []
    layer.weight.data, layer.bias.data = torch.eye(4)[[1, 1]], torch.tensor([0, 2.5])
    layer.weight.data[1] = 0  # sending is worth the gain, and waiting 2.5
    layer.register_forward_hook(lambda _, inputs, __: sizes.append(inputs[0].shape[:-1]))
    network = torch.nn.Sequential(layer, torch.nn.Dropout(0.9))
    for policy in (network, lambda seen: layer(torch.as_tensor(seen)).argmax(dim=1)):
        sizes.clear()
        assert_cost(evaluate(policy, CLOCK), 3 / 2)
        assert sizes.count((509,)) >= 256
    assert network.training


def test_vec_normalize_is_applied_and_saved_and_its_absence_noticed(tmp_path):
    env = VecNormalize(AoIVecEnv("costly", 4))
    model, callback = lively(env), CostCallback("costly", save_path=tmp_path / "best", **SHORT)
    model.learn(128, callback)
    count = env.obs_rms.count
    right = evaluate(through(model, env.normalize_obs), "costly", **callback.settings)
    assert evaluate(model, **callback.settings) == right
    assert (
        callback.best_cost == right.cost != evaluate(model, wrappers=[], **callback.settings).cost
    )
    assert env.obs_rms.count == count
    loaded = PPO.load(tmp_path / "best.zip")
    for wrappers in (tmp_path / "best.vecnormalize.pkl", callback.best_statistics):
        assert evaluate(loaded, "costly", wrappers=wrappers, **callback.settings) == right
    with pytest.raises(InputError, match="holds no statistics"):
        evaluate(loaded, "costly")
    with pytest.raises(InputError, match="cannot load"):
        evaluate(loaded, "costly", wrappers=tmp_path / "best.zip")


def test_gymnasiums_normalisation_is_applied_with_frozen_statistics():
    env = gym.wrappers.NormalizeObservation(aoi_gym.CenteredReward(aoi_gym.make()))
    model, vector = (
        lively(env),
        gym.wrappers.vector.NormalizeObservation(aoi_gym.make_vec("paper", 3)),
    )
    vector.obs_rms, mean = env.obs_rms, env.obs_rms.mean.copy()

    def normalized(seen):
        return np.float32((seen - mean) / np.sqrt(env.obs_rms.var + 1e-8))

    right = evaluate(through(model, normalized), **SHORT)
    assert evaluate(model, **SHORT) == right
    assert evaluate(through(model, np.float32), wrappers=vector, **SHORT) == right
    assert np.array_equal(env.obs_rms.mean, mean)
    with pytest.raises(InputError, match="no statistics"):
        evaluate(model, wrappers=gym.wrappers.NormalizeObservation)


@pytest.mark.parametrize(
    "wrappers",
    [lambda env: gym.wrappers.FrameStackObservation(env, 3), VecFrameStack(AoIVecEnv(CLOCK, 2), 3)],
    ids=["gymnasium", "sb3"],
)
def test_each_lane_stacks_its_own_frames(wrappers):
    def policy(frames):  # sends on the third step in a row that has a packet
        return np.where(gain(frames.reshape(len(frames), 3, 4)).all(axis=1), 0, 1)

    assert_cost(evaluate(policy, CLOCK, wrappers=wrappers, **QUICK), 3 / 2)


def test_wrappers_of_actions_are_applied_and_those_that_cannot_be_are_refused():
    def flipped(env):
        return gym.wrappers.TransformAction(env, lambda action: 1 - action, None)

    score = evaluate(lambda seen: 1 * (gain(seen) > 1.5), CLOCK, wrappers=flipped, **QUICK)
    assert_cost(score, 2 / 2)
    with pytest.raises(InputError, match="repeats actions"):
        evaluate(lambda seen: 0, CLOCK, wrappers=gym.wrappers.MaxAndSkipObservation)
    unknown = VecExtractDictObs.__new__(VecExtractDictObs)
    unknown.venv = AoIVecEnv(CLOCK, 2)
    with pytest.raises(InputError, match="VecExtractDictObs"):
        evaluate(lambda seen: 0, CLOCK, wrappers=unknown)


def test_wrappers_in_other_processes_are_not_passed_over():
    env = make_vec_env(
        "AoI/Scheduling-v0",
        wrapper_class=gym.wrappers.NormalizeObservation,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
        env_kwargs={"scenario": "sparse"},
    )
    try:
        model = PPO("MlpPolicy", env)
        with pytest.raises(InputError, match="other processes"):
            evaluate(model)
        twin = gym.wrappers.NormalizeObservation(aoi_gym.make("sparse"))
        assert evaluate(model, wrappers=twin, **SHORT).scenario.name == "sparse"
    finally:
        env.close()


@pytest.mark.parametrize(
    ("preset", "rules"),
    [("costly", {"marking": Marking(0.2)}), ("update-or-wait", {"max_wait": 1.0})],
)
def test_a_model_is_scored_in_its_own_setting(preset, rules):
    model = lively(aoi_gym.make(preset, **rules))
    bare = through(model, np.asarray)
    right = evaluate(bare, preset, **rules, **SHORT).cost
    assert evaluate(model, **SHORT).cost == evaluate(model, preset, **SHORT).cost == right
    assert evaluate(bare, preset, **SHORT).cost != right


class Shifted(gym.Wrapper):
    """It changes observations, though it is no ObservationWrapper."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return observation + 3, info

    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation + 3, *rest


def test_a_wrapper_of_any_class_is_applied_and_in_a_subprocess_asked_for():
    model = lively(Shifted(aoi_gym.make()))
    right = evaluate(through(model, lambda seen: seen + 3), **SHORT)
    assert evaluate(model, **SHORT) == right != evaluate(model, wrappers=[], **SHORT)
    env = SubprocVecEnv([lambda: Shifted(aoi_gym.make())], "fork")
    try:
        with pytest.raises(InputError, match="wrappers"):
            evaluate(PPO("MlpPolicy", env))
    finally:
        env.close()


def test_predict_stands_for_its_model_and_actions_may_be_drawn():
    model = lively(aoi_gym.make())
    assert evaluate(model.predict, **SHORT) == evaluate(model, **SHORT)
    drawn = evaluate(model, deterministic=False, **SHORT)
    assert evaluate(model, deterministic=False, **SHORT) == drawn != evaluate(model, **SHORT)


def test_the_time_feature_is_not_blamed_on_the_scenario():
    model = lively(TimeFeatureWrapper(aoi_gym.make()))
    with pytest.raises(InputError, match="TimeFeatureWrapper"):
        evaluate(model, **SHORT)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_trained_model_is_not_given_another_runs_statistics(algorithm, tmp_path):
    settings = {"n_steps": 32} if algorithm is PPO else {"learning_starts": 10}
    model = algorithm("MlpPolicy", AoIVecEnv("paper", 2), seed=0, **settings).learn(64)
    model.save(tmp_path / "model")
    other = VecNormalize(AoIVecEnv("paper", 2))
    lively(other)
    other.save(tmp_path / "vecnormalize.pkl")
    assert evaluate(load_model(tmp_path / "model.zip"), "paper", **SHORT) == evaluate(
        model, **SHORT
    )


def test_a_callback_serves_a_second_run_and_the_shared_policy_loads(tmp_path):
    settings = {"policy_kwargs": {"scenario": "paper"}, "n_steps": 32}
    model, callback = (
        PPO(SharedPolicy, AoIVecEnv("paper", 2), **settings),
        CostCallback("paper", 64, **SHORT),
    )
    model.learn(192, callback)
    first = len(callback.history)
    model.learn(192, callback)
    assert len(callback.history) == 2 * first >= 6
    model.policy.save(tmp_path / "policy")
    seen = aoi_gym.make_vec("paper", 9).reset(seed=0)[0]
    assert np.array_equal(
        SharedPolicy.load(tmp_path / "policy").predict(seen, deterministic=True)[0],
        model.predict(seen, deterministic=True)[0],
    )
