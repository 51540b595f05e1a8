"""Systems that are written in Python: their environments, their scores and their caches."""

import copy
import dataclasses
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import assert_cost, play
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from toys import COURIER, COURIER_FILE, Everything, Sensor, Waiter

import aoi_gym
import baselines
from aoi_gym import InputError, SharedChannel, evaluate, features, load_scenario
from aoi_gym.gallery import Queue
from aoi_gym.oracle.relaxation.relaxed import relax
from aoi_gym.scenario import Exponential
from baselines.learning import AoIVecEnv, load_agent, train


def test_an_episode_traced_by_hand():
    sure = dataclasses.replace(COURIER.system, success=[1, 1, 0])
    env = aoi_gym.make(sure, horizon=6, full_info=True)
    assert features(env.reset(seed=0)[0], sure).age.tolist() == [1, 1, 1]
    steps = [env.step(action) for action in (0, 1, 2)]
    assert [step[4]["age"].tolist() for step in steps] == [[1, 2, 2], [3, 1, 4], [6, 4, 7]]
    assert [step[1] for step in steps] == pytest.approx([-1, -(5 + 8) / 3, -(8 + 11 + 14) / 3])
    assert [step[4]["delivered"].sum() for step in steps] == [1, 1, 0]
    assert [step[3] for step in steps] == [False, False, True]
    assert features(steps[-1][0], env).at == 2
    assert steps[-1][4]["weighted_sum_cost"] == pytest.approx(49 / 3 / 6)


def test_the_example_passes_both_checkers_and_stock_ppo_runs_on_it():
    check_env(aoi_gym.make(COURIER).unwrapped)
    check_for_sb3(aoi_gym.make(COURIER))
    for env in (aoi_gym.CenteredReward(aoi_gym.make(COURIER)), AoIVecEnv(COURIER, 2)):
        model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
        assert evaluate(model, max_steps=50, lanes=8).scenario == COURIER


def test_plain_python_gives_the_same_episodes(capsys):
    class Debugged(Everything):
        compiled = False

    compiled, plain = (play(aoi_gym.make(kind()), 3, steps=40) for kind in (Everything, Debugged))
    assert load_scenario(Everything()).is_compiled
    assert data_equivalence(compiled, plain)
    assert "plain Python" not in capsys.readouterr().err


def test_masks_bind_and_hidden_fields_stay_hidden():
    env = aoi_gym.make(Everything())
    env.reset(seed=0)
    for _ in range(5):
        observation, *_ = env.step([1, 2])
    seen = features(observation, env)
    assert (seen.size, dir(seen)) == (3, ["age", "mode", "size"])
    assert env.action_masks().tolist() == [True, False, True, True, False]
    assert np.array_equal(aoi_gym.action_masks(observation, Everything()), env.action_masks())
    twin = copy.deepcopy(env)
    assert data_equivalence(env.step([1, 2]), twin.step([0, 0]))
    with pytest.raises(InputError, match="action must be in MultiDiscrete"):
        env.step([2, 0])


def test_each_lane_is_a_single_environment_and_copies_go_on_alike():
    vector, rng = aoi_gym.make_vec(COURIER, 3, horizon=20), np.random.default_rng(0)
    single = aoi_gym.make(COURIER, horizon=20)
    vector.reset(seed=[4, 5, 6])
    single.reset(seed=5)
    for _ in range(5):
        actions = rng.integers(3, size=3)
        copies = copy.deepcopy(vector), pickle.loads(pickle.dumps(vector))
        step = vector.step(actions)
        assert all(data_equivalence(twin.step(actions), step) for twin in copies)
        assert data_equivalence(single.step(actions[1])[:2], (step[0][1], float(step[1][1])))


def test_policies_meet_the_same_luck_in_every_slot():
    def delivered(actions):
        env = aoi_gym.make(SharedChannel([Sensor(0.5)] * 2), full_info=True)
        env.reset(seed=1)
        return np.array([env.step(action)[4]["delivered"][0] for action in actions])

    always, by_turns = delivered([0] * 200), delivered([0, 1] * 100)
    assert 70 < always.sum() < 130
    assert np.array_equal(always[::2], by_turns[::2])


@pytest.mark.slow
def test_the_papers_slotted_pair_as_a_system_agrees_with_the_built_in_model():
    pair = SharedChannel([Sensor(0.5, 4, 4, 0.5), Sensor(0.9, 1, 4, 0.4)])
    ours, theirs = (
        evaluate(baselines.make("whittle", each), deadline=5) for each in (pair, "slotted-pair")
    )
    assert_cost(ours, theirs.cost, theirs.ci95[1] - theirs.cost)
    for key in ("age", "peak_age", "late_share"):
        assert getattr(ours, key) == pytest.approx(getattr(theirs, key), rel=0.03)
    ours, theirs = aoi_gym.oracle.lower_bounds(pair), relax(load_scenario("slotted-pair")).bound
    assert ours["relaxed"] == pytest.approx(theirs, rel=1e-3)
    assert ours["causal-optimum"] == pytest.approx(9.832, abs=1e-3)


def test_the_mm11_queue_has_its_mean_and_peak_age():
    source = aoi_gym.Source(arrivals=Exponential(2), service=Exponential(1))
    score = evaluate(baselines.make("first-come", Queue([source], room=0)))
    assert_cost(score, 2 + 2 - 1 / 1.5)  # 1/λ + 2/μ − 1/(λ + μ)
    assert score.peak_age[0] == pytest.approx(2 + 2, rel=0.01)


@pytest.mark.slow
def test_a_continuous_action_is_scored_and_learned(tmp_path):
    def waiting(seen):  # Sun and others' example: wait up to the age 0.5
        return np.maximum(0, 0.5 - seen)

    assert_cost(evaluate(waiting, Waiter()), 1.85)
    assert baselines.names(Waiter()) == ["random"]
    agent = train(Waiter(), tmp_path, steps=100_000)
    assert evaluate(agent).cost < 1.92  # never waiting costs 2, and the optimum is 1.828


def test_a_rule_that_was_written_for_one_observation_is_asked_so():
    class WithRule(Sensor):
        def rules(self):
            return {"every-third": lambda seen: int(np.max(seen.age) >= 3)}

    assert_cost(evaluate(baselines.make("every-third", WithRule(1.0)), lanes=8, precision=0.03), 2)


@pytest.mark.slow
def test_the_example_goes_through_every_command(cli):
    spec = f"{Path(shutil.copy(COURIER_FILE, '.')).name}:courier"
    report = json.loads(cli("train", spec, "--out", "agent", "--steps", 150_000, "--json").stdout)
    costs = {result["policy"]: result["cost"] for result in report["results"]}
    assert costs.keys() == {"agent", *baselines.names(COURIER)} - {"lookahead"}  # as it is solved
    assert costs["agent"] < 1.03 * report["causal_optimum"] < costs["round-robin"]
    cli("watch", "courier:courier", "--policy", "agent", "--policy", "random", "--out", "watch.png")
    sys.modules.pop("courier")
    options = "--policy", "agent", "--out", "out", "--jobs", 1, "--json"
    report = json.loads(cli("benchmark", "--scenario", spec, *options).stdout)
    assert all(row["converged"] and row["ratio"] > 0.99 for row in report["results"])

    # The folder describes its system, and no entry of it is ever run.
    record = json.loads(Path("agent/agent.json").read_text())
    assert record["scenario"]["system"] == "Courier"
    with pytest.raises(InputError, match="give the system itself"):
        load_agent("agent")
    Path("trap.py").write_text("open('ran', 'w').close()")
    Path("agent/agent.json").write_text(json.dumps(record | {"scenario": "trap.py:x"}))
    with pytest.raises(InputError):
        load_agent("agent")
    assert not Path("ran").exists()


SYSTEM = """
from gymnasium import spaces
from aoi_gym import System
from aoi_gym.systems import Age
import prices

class Priced(System):
    def state(self): return {"age": Age()}
    def actions(self): return spaces.Discrete(2)
    def step(self, state, action, chance):
        state.age = 1 if action else state.age + 1
        return prices.of(state.age), 1
"""


def test_nothing_cached_survives_a_change_to_a_helper_or_a_value_that_it_uses(cli, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("priced.py").write_text(SYSTEM)
    for helper, least in [
        ("RATE = 2\ndef of(age): return RATE * age", 2),
        ("RATE = 3\ndef of(age): return RATE * age", 3),
    ]:
        Path("prices.py").write_text(helper)
        arguments = "--scenario", "priced.py:Priced", "--out", "out", "--jobs", 1, "--json"
        report = json.loads(cli("benchmark", *arguments).stdout)
        sys.modules.pop("prices")
        assert report["scenarios"]["Priced"]["causal_optimum"] == pytest.approx(least)
        assert report["results"][0]["cost"] == pytest.approx(least)


def test_a_scenario_keeps_its_parameters_and_other_parameters_make_another():
    system = copy.deepcopy(COURIER.system)
    before = load_scenario(system)
    system.success[1] = 0.95
    assert before == COURIER != load_scenario(system)
    assert aoi_gym.lower_bound(system) < 0.95 * aoi_gym.lower_bound(before)


def test_a_system_cannot_be_saved_as_a_file_or_named_without_its_parameters(tmp_path):
    with pytest.raises(InputError, match=r"FILE\.py:NAME"):
        aoi_gym.save_scenario(COURIER, tmp_path / "courier.toml")
    with pytest.raises(InputError, match=r"system = Courier\(travel=\.\.\., success=\.\.\.\)"):
        load_scenario(f"{COURIER_FILE}:Courier")
    with pytest.raises(InputError, match=r"sources\[1\] must have the actions Discrete\(2\)"):
        SharedChannel([Sensor(1.0), COURIER.system])
