"""What ``train`` starts from, what it says, and its options."""

import json
import math
import os
import re
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium import spaces
from helpers import ONE_OF_EACH_MODEL
from missions import Rationed

from aoi_gym import InputError, System, evaluate, load_scenario
from aoi_gym._support.step_budget import StepBudget, counting
from aoi_gym._support.time_limit import within_seconds
from aoi_gym.systems import Age, Choice, Count
from baselines.learning import algorithms, load_agent, train
from baselines.learning.folders import LOCK, held, resumed
from baselines.learning.general.agent import GeneralAgent, Task
from baselines.learning.general.encoding import segments_for
from baselines.learning.general.ppo import Learner, settings_for
from baselines.learning.general.training import GeneralTrainee
from baselines.learning.run.best_baseline import best_baseline
from baselines.learning.run.loop import Run
from baselines.runner import silent


def record_in(folder):
    return json.loads((folder / "agent.json").read_text())


@pytest.mark.slow
def test_a_network_that_is_worse_than_its_teacher_gives_way_to_it(tmp_path, caplog):
    agent = train(Rationed(), tmp_path, steps=1, learning_rate=1e-9)
    assert (
        "starts from the baseline optimal" in caplog.text
        and "is that baseline itself" in caplog.text
    )
    assert (record_in(tmp_path)["baseline"], record_in(tmp_path)["format"]) == ("optimal", 4)
    assert evaluate(agent).cost < 41 < evaluate(load_agent(tmp_path, Rationed(), "agent.npz")).cost
    caplog.clear()
    train(Rationed(), tmp_path, steps=60_000, learning_rate=3e-3, resume=True)
    assert "baseline" not in record_in(tmp_path) and not caplog.text


def test_from_scratch_it_keeps_its_network_and_says_that_it_is_worse(tmp_path, caplog):
    agent = train(
        Rationed(), tmp_path, steps=1, start_from="scratch", width=5, horizon=7, learning_rate=1e-9
    )
    assert "worse than the baseline optimal" in caplog.text and "starts from" not in caplog.text
    settings = record_in(tmp_path)["settings"]
    assert (agent.weights["second"].shape, settings["foresight"], settings["learning_rate"]) == (
        (5, 5),
        7,
        1e-9,
    )
    with pytest.raises(InputError, match="width: its first network has 5"):
        train(Rationed(), tmp_path, resume=True, width=6)


@pytest.mark.slow
def test_from_scratch_it_learns_a_missions_total(tmp_path):
    assert (
        evaluate(train(Rationed(), tmp_path, steps=200_000, start_from="scratch")).ci95[0]
        < 1.02 * 40.06
    )


def test_a_run_that_time_cuts_short_says_so(tmp_path, caplog):
    train(Rationed(), tmp_path, steps=10**9, seconds=0.5, start_from="scratch")
    assert "far short of the plan" in caplog.text
    assert np.load(tmp_path / "checkpoint.npz")["steps"] < 10**9


def test_baselines_that_time_leaves_untried_are_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("AOI_GYM_CACHE_DIR", str(tmp_path))
    scenario = load_scenario("drone")
    with within_seconds(0):
        best_baseline(scenario, GeneralTrainee.scoring(scenario), silent)
    assert re.search("no time to try .*lookahead.* may beat the agent", caplog.text)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with held(tmp_path / "agent"), pytest.raises(InputError, match="another run is training"):
        train(Rationed(), tmp_path / "agent", resume=True)


def test_a_folder_keeps_its_lock_file_and_still_counts_as_empty(tmp_path):
    """Two runs could each lock a file of that name, if it were ever replaced."""
    with held(tmp_path):
        os.link(tmp_path / LOCK, first := tmp_path.with_name(f"{tmp_path.name}-lock"))
    with held(tmp_path):
        assert (tmp_path / LOCK).samefile(first)
        assert resumed(load_scenario(Rationed()), tmp_path, None, False) is None


@pytest.mark.parametrize("name", ONE_OF_EACH_MODEL)
def test_our_entrant_trains_on_a_built_in_model_within_its_steps(name):
    reported, budget = [], StepBudget(1100, lambda used: None)
    with counting(budget):
        algorithms.ours(load_scenario(name), 1100, 0, reported.append)
    assert 1000 < budget.used <= 1100
    first, last = reported[0].weights, reported[-1].weights
    assert any(np.any(first[key] != last[key]) for key in first)


@dataclass
class Rows(System):
    """Twelve sources, each of which may be sent at a price."""

    def state(self):
        return {"age": Age(12), "phase": Choice(2)}

    def actions(self):
        return spaces.MultiBinary(12)

    def step(self, state, action, chance):
        cost = np.mean(state.age + 3 * action)
        state.age[:] = np.where(action == 1, 1, state.age + 1)
        state.phase = 1 - state.phase
        return cost, 1


@pytest.mark.slow
def test_sources_with_a_row_each_share_weights():
    scenario = load_scenario(Rows())
    task = Task(scenario, segments_for(scenario))
    learner = Learner(task, settings_for(task) | {"lanes": 16}, seed=0)
    learner.begin(1)
    while learner.steps < 20_000:
        learner.improve(learner.steps / 20_000)
    agent = learner.agent()
    assert task.tokens == 12 and agent.weights["last"].shape[1] == 2
    # Sending every second or third slot costs 3, which is the least. Random actions cost 3.5.
    assert evaluate(agent, lanes=8, max_steps=600).cost == pytest.approx(3, rel=0.02)


@dataclass
class Backlog(System):
    """Two jobs come in every tenth slot or so, and action 1 serves one."""

    def state(self):
        return {"age": Age(1), "jobs": Count(20)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = 1 + state.jobs
        state.jobs = min(20, max(0, state.jobs - action) + 2 * chance.flip(0.1))
        state.age[0] = 1 if action else state.age[0] + 1
        return cost, 1


@pytest.mark.slow
def test_an_agent_that_is_lost_in_a_long_backlog_gives_way_to_a_cautious_one(tmp_path):
    scenario = load_scenario(Backlog())
    plan = GeneralTrainee.usual_plan(scenario, None, steps=1) | {"seed": 0}
    run = Run(GeneralTrainee, scenario, tmp_path, plan, None, GeneralTrainee.scoring(scenario))
    learner = run.learner
    # By hand: it always serves, until a backlog of more than 8 jobs makes it stop for good.
    weights = {name: weight.data for name, weight in learner.weights.items()}
    for weight in weights.values():
        weight.zero_()
    entries, starts, _ = learner.task.segments[:, 0]
    (ramp,) = np.flatnonzero((entries == 1) & (starts == 8))
    weights["first"][ramp, 0] = weights["second"][0, 0] = 1
    weights["last"][0, 0], weights["last_bias"][1] = 100, 20
    assert not evaluate(learner.agent(), max_steps=3000).converged

    run.finish(math.inf, 0, lambda label, share: None)
    # With A arrivals a slot, always serving leaves E[A] + E[A(A − 1)] / (2 − 2 E[A]) jobs.
    assert run.history[-1].cost == pytest.approx(1.325, abs=2 * run.history[-1].error)
    assert run.history[-1].error < 0.01
    kept = GeneralAgent(learner.task, dict(np.load(tmp_path / "agent.npz")))
    assert kept.predict(np.float32([[1, 0], [1, 20]]))[0].tolist() == [1, 1]
    assert learner.agent().predict(np.float32([[1, 0], [1, 20]]))[0].tolist() == [1, 0]
