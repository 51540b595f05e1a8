import json
import pickle
import signal
import subprocess
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import COMMAND, ONE_OF_EACH_MODEL, assert_cost, play
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

import aoi_gym
import baselines
from aoi_gym import CenteredReward, InputError, Scenario, load_scenario
from baselines.learning import (
    AoIVecEnv,
    CostCallback,
    DurationBuffer,
    DurationCallback,
    load_agent,
    train,
)
from baselines.learning.agent import Learned, read_arrays
from baselines.learning.imitation import imitate
from baselines.learning.run.checkpoint import is_finished
from baselines.learning.shared.training import SETTINGS, make_model


def test_centering_subtracts_the_running_cost_rate():
    _, plain, infos = zip(*play(aoi_gym.make(), 0)[1:], strict=True)
    centered = [
        step[1] for step in play(CenteredReward(aoi_gym.make(), 1e15, normalize=False), 0)[1:]
    ]
    durations = np.array([info["duration"] for info in infos])
    assert centered == pytest.approx(plain - np.cumsum(plain) / np.cumsum(durations) * durations)


def test_vector_centering_has_mean_zero_and_leaves_restarts_at_zero():
    env = CenteredReward(aoi_gym.make_vec("paper", 64, horizon=200))
    assert isinstance(env, aoi_gym.VectorCenteredReward)
    policy, observations, steps = baselines.make("max-weight", env), env.reset(seed=0)[0], []
    for _ in range(2000):
        observations, rewards, _, _, info = env.step(policy.predict(observations)[0])
        steps.append((rewards, info["duration"]))
    rewards, durations = np.swapaxes(steps[500:], 0, 1)
    assert not rewards[durations == 0].any()
    assert abs(rewards.mean()) < 3.5 * rewards.mean(axis=0).std() / 8
    assert env.action_masks().shape == (64, 5)


def test_a_centered_environment_pickles_and_remakes():
    env = CenteredReward(aoi_gym.make(), memory=5)
    for twin in (pickle.loads(pickle.dumps(env)), gym.make(env.spec)):
        assert twin.centering.memory == env.centering.memory


def test_the_vec_env_restarts_in_the_same_step():
    ours, single = AoIVecEnv("paper", 3, centered=False, horizon=20), aoi_gym.make(horizon=20)
    ours.seed(5)
    assert np.array_equal(ours.reset()[0], single.reset(seed=5)[0])
    endings = 0
    for action in np.random.default_rng(0).integers(5, size=100):
        observations, rewards, dones, infos = ours.step(np.full(3, action))
        observation, reward, _, truncated, _ = single.step(action)
        assert (rewards[0], dones[0]) == (np.float32(reward), truncated)
        if truncated:
            endings += infos[0]["TimeLimit.truncated"]
            assert np.array_equal(infos[0]["terminal_observation"], observation)
            observation, _ = single.reset()
        assert np.array_equal(observations[0], observation)
        assert np.array_equal(ours.env_method("action_masks")[0], single.action_masks())
    assert endings > 2
    assert ours.has_attr("action_masks")
    assert not ours.has_attr("nonsense")


def test_returns_are_discounted_by_duration_and_bootstrapped_at_truncation():
    space = gym.spaces.Box(0, 1, (1,))
    buffer = DurationBuffer(3, space, space, gamma=0.5, gae_lambda=0.5, time_unit=2, device="cpu")
    # reward, duration, value, whether an episode starts, and the value at a truncation
    for reward, duration, value, start, terminal in [
        (1, 2, 4, 1, 0),
        (2, 4, 8, 0, 16),
        (3, 6, 2, 1, 0),
    ]:
        buffer.announce(np.array([reward], float), np.array([duration]))
        with_bootstrap = np.array([reward + 0.5 * terminal])  # as SB3 passes it
        buffer.add(
            np.zeros(1),
            np.zeros(1),
            with_bootstrap,
            np.array([start]),
            torch.tensor([value]),
            torch.zeros(1),
        )
    buffer.compute_returns_and_advantage(torch.tensor([[32.0]]), np.array([False]))
    last, middle = 3 + 32 / 8, 2 + 16 / 4
    first = 1 + 0.5 * (0.5 * 8 + 0.5 * middle)
    assert buffer.returns.ravel() == pytest.approx([first, middle, last])


def test_sb3_passes_the_bootstrap_as_the_buffer_expects():
    env = AoIVecEnv("paper", 2, centered=False, horizon=0.01)  # every step is truncated
    model = PPO(
        "MlpPolicy", env, lambda _: 0, 4, 8, gamma=0.5, rollout_buffer_class=DurationBuffer, seed=0
    )
    with pytest.raises(InputError, match="DurationCallback"):
        model.learn(8)
    torch.nn.init.zeros_(model.policy.value_net.weight)
    torch.nn.init.constant_(model.policy.value_net.bias, 100)
    model.learn(8, DurationCallback())
    assert model.rollout_buffer.returns.ravel() == pytest.approx([100 * 0.5**0.01] * 8, abs=0.51)
    assert np.median(model.rollout_buffer.returns) == pytest.approx(100 * 0.5**0.01, abs=1e-3)


def test_the_callback_keeps_the_best_maskable_model(tmp_path):
    settings = {"precision": 0.05, "lanes": 31, "max_steps": 200}
    callback = CostCallback("paper", every=512, save_path=tmp_path / "best", **settings)
    model = MaskablePPO("MlpPolicy", AoIVecEnv("paper", 8), n_steps=64, n_epochs=2, seed=0)
    model.learn(2048, callback)
    assert len(callback.history) == 4
    best = MaskablePPO.load(tmp_path / "best.zip")
    assert aoi_gym.evaluate(best, "paper", **callback.settings).cost == callback.best_cost
    with pytest.raises(InputError, match="observation_space"):
        aoi_gym.evaluate(best, "symmetric-10")


@pytest.mark.parametrize("preset", ONE_OF_EACH_MODEL)
def test_numpy_and_torch_choose_alike(preset):
    model = make_model(load_scenario(preset), 0, SETTINGS | {"lanes": 32}).learn(
        2048, DurationCallback()
    )
    observations = np.array([step[0] for step in play(aoi_gym.make(preset), 0, steps=200)])
    assert model.policy.agent().predict(observations)[0] == pytest.approx(
        model.predict(observations, deterministic=True)[0], abs=1e-5
    )


@pytest.mark.slow
def test_a_short_training_beats_th_and_serves_other_sizes(cli):
    report = json.loads(
        cli("train", "paper", "--out", "agent", "--steps", 100_000, "--json").stdout
    )
    results = {result["policy"]: result for result in report["results"]}
    assert results["agent"]["ci95"][1] < results["th"]["ci95"][0]
    assert results["agent"]["cost"] < results["round-robin"]["cost"]
    assert Path("agent/learning_curve.png").stat().st_size > 10_000
    assert "agent" in cli("compare", "symmetric-10", "--policy", "agent", "--precision", 0.1).stdout
    assert (
        "trained on the nonpreemptive model"
        in cli("compare", "slotted", "--policy", "agent", status=2).stderr
    )
    assert (
        "another scenario" in cli("train", "sparse", "--out", "agent", "--resume", status=2).stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_training_resumes_after_an_interruption(tmp_path, how):
    arguments = [
        "train",
        "update-or-wait",
        "--out",
        tmp_path,
        "--steps",
        "100000000",
        "--seed",
        "3",
    ]
    checkpoint, deadline = tmp_path / "checkpoint.npz", time.monotonic() + 200
    with subprocess.Popen(
        [*COMMAND, *arguments],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            while not (checkpoint.exists() and read_arrays(checkpoint)["steps"]):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            process.send_signal(how)
            assert process.wait(60) == (130 if how == signal.SIGINT else -how)
        finally:
            process.kill()
    before = read_arrays(checkpoint)
    train("update-or-wait", tmp_path, steps=int(before["steps"]) + 1, resume=True)
    after = read_arrays(checkpoint)
    assert after["steps"] == before["steps"] + SETTINGS["lanes"] * SETTINGS["n_steps"]
    assert after["log_std/step"] > before["log_std/step"] > 0
    assert json.loads((tmp_path / "agent.json").read_text())["seed"] == 3


def test_the_order_of_sources_does_not_matter_to_an_agent():
    backwards = Scenario(load_scenario("paper").sources[::-1])
    scores = [
        aoi_gym.evaluate(baselines.make("learned", s), precision=0.01) for s in ("paper", backwards)
    ]
    assert_cost(scores[0], scores[1].cost, 0.01 * scores[1].cost)


@pytest.mark.slow
def test_the_shipped_agent_is_small_and_can_be_retrained(tmp_path):
    assert sum(file.stat().st_size for file in Learned.folder.iterdir()) < 2**20
    imitate(tmp_path, scenarios=2, rounds=2, updates=100, jobs=1)
    assert aoi_gym.evaluate(load_agent(tmp_path, "paper"), precision=0.05).cost < 47


@pytest.mark.parametrize("damage", ["pickle", "cut", "shape", "nan", "newer", "text"])
def test_a_damaged_agent_is_refused(tmp_path, damage):
    weights, record = (
        read_arrays(Learned.folder / "agent.npz"),
        {"format": 1, "model": "nonpreemptive"},
    )
    changes = {
        "pickle": np.array([print], object),
        "shape": np.zeros(3),
        "nan": weights["mix"] * np.nan,
    }
    np.savez(tmp_path / "agent.npz", **weights | {"mix": changes.get(damage, weights["mix"])})
    if damage == "cut":
        (tmp_path / "agent.npz").write_bytes((tmp_path / "agent.npz").read_bytes()[:500])
    text = (
        "{" if damage == "text" else json.dumps(record | {"format": 99 if damage == "newer" else 1})
    )
    (tmp_path / "agent.json").write_text(text)
    with pytest.raises(InputError, match=r"restore|upgrade"):
        load_agent(tmp_path, "paper")


def test_a_run_stops_within_the_error_of_a_bound_but_only_on_a_converged_score():
    assert is_finished([(100, 5.004, 0.01, True)], bound=5)
    assert not is_finished([(100, 5.02, 0.01, True)], bound=5)
    assert not is_finished([(100, 4.9, 0.01, False)], bound=5)
    assert not is_finished([], bound=5)
