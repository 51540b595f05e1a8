"""Files as released versions wrote them. They must open in every later version: never edit one."""

import dataclasses
import pickle
import shutil

import numpy as np
import pytest
from helpers import ROOT
from toys import COURIER

import aoi_gym
from aoi_gym.engine import state
from baselines.learning import load_agent, train
from baselines.learning.agent import read_arrays

FIRST = ROOT / "tests/released/1"


def test_a_scenario_of_format_1():
    scenario = aoi_gym.load_scenario(FIRST / "scenario.toml")
    assert scenario.mean_gap == pytest.approx([1, 1, 3, 5, 7, 9])
    assert scenario.mean_service == pytest.approx([2, 2, 4, 6, 8, 10])


def test_an_agent_of_format_1_is_as_good_as_it_was():
    assert aoi_gym.evaluate(load_agent(FIRST / "agent"), precision=0.01).cost == pytest.approx(
        16.8, rel=0.02
    )


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("1", "preemptive"),
        ("network", "channels"),
        ("system", "random-access"),
        ("limits", "edge"),
        ("courier", COURIER),
    ],
)
def test_a_run_of_each_format_resumes_from_its_weights(tmp_path, name, scenario):
    """The courier's record has the first kind of fingerprint."""
    folder = shutil.copytree(FIRST.with_name(name) / "agent", tmp_path / "agent")
    before = read_arrays(folder / "checkpoint.npz")
    train(scenario, folder, steps=int(before["steps"]) + 1, resume=True)
    after = read_arrays(folder / "checkpoint.npz")
    assert after["steps"] > before["steps"] and len(after["history"]) == len(before["history"]) + 1
    for key in (key for key in before if key.endswith("/value")):  # the last round's step is tiny
        assert after[key] == pytest.approx(before[key], abs=1e-3)


def test_a_released_run_of_ones_own_system_does_not_resume_on_other_parameters(tmp_path):
    folder = shutil.copytree(FIRST.with_name("courier") / "agent", tmp_path / "agent")
    with pytest.raises(aoi_gym.InputError, match="another scenario"):
        train(dataclasses.replace(COURIER.system, success=[1, 1, 1]), folder, resume=True)


@pytest.mark.parametrize("layout", [1, 2])
def test_pickled_environments_go_on_as_they_did(layout):
    cases = pickle.loads((ROOT / f"tests/released/{layout}/environments.pickle").read_bytes())
    assert len({case["env"].scenario.model for case in cases}) == 4
    for case in cases:
        env = case["env"]
        assert env.render() == case["frames"]
        observations, rewards, *_ = zip(*map(env.step, case["actions"]), strict=True)
        assert np.array(observations) == pytest.approx(case["observations"], rel=1e-6)
        # Other families are drawn by series, which round differently from the standard functions.
        tolerance = 1e-10 if env.scenario.name in ("bursty", "jittery") else 1e-12
        assert np.array(rewards) == pytest.approx(case["rewards"], rel=tolerance)


@pytest.mark.parametrize(
    ("folder", "preset"), [("network", "channels"), ("system", "random-access"), ("limits", "edge")]
)
def test_the_later_formats(folder, preset):
    """A network's are scenario 2, agent 2 and pickle 3; a ``System``'s are 3, 3 and 1.

    With limits, a scenario and an agent have format 4.
    """
    folder = FIRST.with_name(folder)
    assert aoi_gym.load_scenario(folder / "scenario.toml") == aoi_gym.load_scenario(preset)
    case = pickle.loads((folder / "episode.pickle").read_bytes())
    observations, rewards, *_ = zip(*map(case["env"].step, case["actions"]), strict=True)
    assert np.array(observations) == pytest.approx(case["observations"], rel=1e-6)
    assert rewards == pytest.approx(case["rewards"], rel=1e-12)
    agent = load_agent(folder / "agent")
    agent.reseed(0)
    # A continuous action is a float32 product, whose last bits depend on the processor's BLAS kernel.
    assert agent.predict(case["seen"])[0] == pytest.approx(case["answers"], rel=0, abs=1e-6)


def test_an_environment_from_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state, "LAYOUT", state.LAYOUT + 1)
        later = pickle.dumps(aoi_gym.make())
    with pytest.raises(aoi_gym.InputError, match="upgrade aoi-gym"):
        pickle.loads(later)
