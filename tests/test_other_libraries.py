"""What other libraries and other operating systems expect of us."""

import copy
import pickle
import re
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import stable_baselines3
import torch
from gymnasium import spaces
from helpers import assert_cost
from stable_baselines3.common.vec_env import VecNormalize

import aoi_gym
import baselines
from aoi_gym import InputError
from aoi_gym._support import storage
from aoi_gym.gallery import RandomAccess
from aoi_gym.scenario import Deterministic, Exponential
from aoi_gym.systems import Age
from baselines.cli import app
from baselines.learning import DQN_RECIPE, PPO_RECIPE, AoIVecEnv
from baselines.loading import load_policy

ODD_SPACES = {
    "from 1": spaces.Discrete(2, start=1),
    "narrow": spaces.MultiDiscrete([2, 2], dtype=np.int8, start=[1, 1]),
    "square": spaces.MultiDiscrete([[2, 2], [2, 2]], start=[[1, 1], [1, 1]]),
}
TORCHRL = """
import aoi_gym
from torchrl.envs import GymWrapper, PettingZooWrapper

for full_info in False, True:
    env = aoi_gym.make_parallel("random-access", horizon=5, full_info=full_info)
    steps = PettingZooWrapper(env, categorical_actions=True).rollout(12, break_when_any_done=False)
    print(int(steps["next", "done"].sum()))
env = GymWrapper(aoi_gym.make("slotted-pair", horizon=5), categorical_action_encoding=True)
print(int(env.rollout(12, break_when_any_done=False)["next", "done"].sum()))
"""


def pair(space):
    """Two ages. The first number of an action, which is 1 or 2, says which to serve."""

    @dataclass
    class Pair(aoi_gym.System):
        def state(self):
            return {"age": Age(2)}

        def actions(self):
            return space

        def step(self, state, action, chance):
            cost = np.mean(state.age)
            state.age += 1
            if chance.flip(0.8):
                state.age[np.asarray(action).ravel()[0] - 1] = 1
            return cost, 1

    return Pair()


@pytest.mark.slow
def test_torchrl_runs_past_the_ends_of_episodes():
    """In a process of its own, since importing TorchRL changes how processes start."""
    done = subprocess.run([sys.executable, "-c", TORCHRL], capture_output=True, text=True)
    assert done.stdout.split()[-3:] == ["2", "2", "2"], done.stderr


def test_further_pickles_of_a_seeded_environment_meet_other_luck():
    def rewards(env):
        env.reset()
        actions = dict(zip(env.agents, [1, 0, 0], strict=True))
        return tuple(env.step(actions)[1]["source_0"] for _ in range(40))

    env = aoi_gym.make_parallel(RandomAccess(3, success=0.5), horizon=40)
    env.reset(seed=0)
    twin, copies = copy.deepcopy(env), [pickle.loads(pickle.dumps(env)) for _ in range(8)]
    runs = list(map(rewards, copies))
    assert len(set(runs)) == 8
    assert runs[0] == rewards(twin) == rewards(env)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "recipe"), [("PPO", PPO_RECIPE), ("DQN", DQN_RECIPE)])
def test_a_model_of_the_recipe_is_saved_and_scored_from_its_file(algorithm, recipe, tmp_path):
    system = aoi_gym.load_scenario(pair(ODD_SPACES["from 1"]))
    env = VecNormalize(AoIVecEnv(system, 64))
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, **recipe, seed=0).learn(2048)
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "vecnormalize.pkl")
    loaded = load_policy(str(tmp_path / "model.zip"), system)
    scores = [aoi_gym.evaluate(each, system, horizon=20, precision=0.1) for each in (model, loaded)]
    assert scores[0].cost == scores[1].cost
    assert type(model).load(tmp_path / "model.zip").lr_schedule(0.5) == pytest.approx(1.5e-3)


def test_the_first_logit_is_that_of_the_first_action():
    """The older source is served: its wait for a success, and then the other's, give 1.875."""
    assert_cost(aoi_gym.evaluate(torch.nn.Identity(), pair(ODD_SPACES["from 1"])), 1.875)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize], ids=["bare", "normalised"])
@pytest.mark.parametrize("name", ODD_SPACES)
def test_stable_baselines_and_random_play_any_whole_space(name, wrap):
    system = aoi_gym.load_scenario(pair(ODD_SPACES[name]))
    model = stable_baselines3.PPO("MlpPolicy", wrap(AoIVecEnv(system, 8)), n_steps=8, seed=0)
    model.learn(64)
    score = aoi_gym.evaluate(model, deterministic=False, precision=0.02)
    assert score.cost == pytest.approx(1 / 0.4, rel=0.1)  # it is still nearly random
    env = aoi_gym.make(system)
    action, _ = baselines.make("random", system).predict(env.reset(seed=0)[0])
    assert env.action_space.contains(action)


@pytest.mark.parametrize("path", [r"C:\runs\agent", "C:/runs/agent", "runs/agent"])
def test_a_missing_folder_is_not_taken_for_a_module(path):
    with pytest.raises(InputError, match="there is no agent's folder"):
        load_policy(path, aoi_gym.load_scenario("paper"))


def test_a_failed_write_names_its_file(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(OSError, match=r"cannot write .*results\.json"):
        storage.write_text(tmp_path / "taken/results.json", "{}")
    assert (tmp_path / "taken").read_text() == "mine"


def test_no_help_shows_a_type_of_python(cli):
    for command in app.registered_commands:
        text = cli(command.name or command.callback.__name__, "--help").stdout
        assert not re.search(r"<\w|list\[|INTEGER|TEXT|FLOAT", text), text
    assert re.search(r"--seeds N .*--json +Print", cli("benchmark", "--help").stdout, re.S)


def test_a_draw_from_a_discrete_law_can_be_solved():
    @dataclass
    class Delayed(aoi_gym.System):
        delay: aoi_gym.scenario.Law

        def state(self):
            return {"age": Age()}

        def actions(self):
            return spaces.Discrete(2)

        def step(self, state, action, chance):
            cost = state.age + action
            state.age = int(chance.draw(self.delay)) if action else state.age + 1
            return cost, 1

    # Sending always costs the mean delay and 1. One wait after a delay of 1 costs the same.
    assert aoi_gym.oracle.causal_optimum(Delayed(Deterministic(1))).cost == pytest.approx(2)
    with pytest.raises(InputError, match=r"continuous|draw"):
        aoi_gym.oracle.causal_optimum(Delayed(Exponential(1)))
