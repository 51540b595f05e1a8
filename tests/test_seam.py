"""What both kinds of system share: capabilities, baselines, indices and the training loop."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_cost
from toys import COURIER

import aoi_gym
import baselines
from aoi_gym import InputError, Scenario, SharedChannel, Source, evaluate, load_scenario, oracle
from aoi_gym._jit import python_semantics
from aoi_gym.gallery import Harq
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.scenario.problem import Trait
from aoi_gym.systems import Age
from baselines.experiments.benchmark import suites
from baselines.learning import train
from baselines.learning.agent import read_arrays
from baselines.learning.run.checkpoint import Evaluation
from baselines.learning.run.loop import best_evaluation


@pytest.mark.parametrize(
    ("name", "capabilities"),
    [
        ("paper", "---"),
        ("slotted", "sie"),
        ("polled", "-ie"),
        ("small-drone", "s-e"),
        ("harq", "sie"),
    ],
)
def test_capabilities(name, capabilities):
    scenario = load_scenario(name)
    found = scenario.stepping(), oracle_for(scenario).sources, oracle_for(scenario).exact
    assert [bool(each) for each in found] == [letter != "-" for letter in capabilities]
    assert (Trait.STEPPING in scenario.offers) == bool(found[0])
    assert (scenario.built_in is scenario) == isinstance(scenario, Scenario)


def test_a_step_from_a_given_state():
    rows = COURIER.rows(np.array([[3.0, 6, 9, 0]]))
    step = COURIER.stepping().step(rows, [1], key=0)
    assert (step.costs[0], step.durations[0], rows[0, [0, 2, 3]].tolist()) == (13, 2, [5, 11, 1])


def test_a_step_from_a_given_state_of_a_slotted_scenario():
    sources = [
        Source(weight=w, cost=4, arrival_probability=1, success_probability=1) for w in (1, 3)
    ]
    stepping = Scenario(sources, "slotted").stepping()
    # Both ages, the ages of both packets, the links and the batteries. Action 2 waits.
    rows = stepping.system.rows(np.array([[5.0, 2, 0, 0, 0, 0, 0, 0]] * 3))
    steps = stepping.step(rows, [0, 1, 2], key=0)
    assert rows[:, :2].tolist() == [[1, 3], [6, 1], [6, 3]]
    assert steps.costs.tolist() == [7.5, 7.5, 5.5]


def test_a_scenario_with_an_unseen_link_offers_no_step_from_what_is_observed():
    link = {"success": [0.9, 0.2], "transitions": [[0.8, 0.2], [0.3, 0.7]], "seen": False}
    scenario = Scenario([Source(arrival_probability=1, link=link)], "slotted")
    assert scenario.stepping() is None and Trait.STEPPING not in scenario.offers


def test_the_paper_guarantees_nothing_for_a_system():
    assert oracle.guarantees(COURIER) == oracle.paper_upper_bounds(COURIER) == {}
    assert oracle.guarantees("paper") == {"sr": 4, "sr-tilde": 6}


def test_a_policy_that_picks_a_source_runs_where_actions_name_sources():
    class Oldest(baselines.Policy):
        def act(self, seen):
            return self.best(seen.age, self.ready(seen))

    assert_cost(evaluate(Oldest(SharedChannel([Harq(0, 1)] * 3))), 2)
    assert Oldest(COURIER).predict(np.float32([1, 5, 2, 1, 0, 0]))[0] == 1
    with pytest.raises(InputError, match="no action for each source"):
        evaluate(Oldest("relay"))


def test_a_slotted_sources_index_is_kadotas(cli):
    source = Source(weight=3, arrival_probability=1, success_probability=0.6)
    (table,) = oracle.whittle_indices(Scenario([source], "slotted"), oldest=30)
    ages = np.arange(1, 31)
    assert table.states["age"].tolist() == table.states["gain"].tolist() == ages.tolist()
    assert table.indices == pytest.approx(3 * 0.6 * ages * (ages + 2 / 0.6 - 1) / 2, rel=1e-5)
    report = json.loads(cli("indices", "slotted-pair", "--oldest", 3, "--json").stdout)
    assert [row["whittle index"] for row in report[0]["table"] if not row["gain"]] == pytest.approx(
        [-4] * 3
    )


def test_earliest_deadline_finds_the_deadlines_of_a_system_that_has_no_rule_for_them():
    def source(after):
        return Harq(0, 1, penalty={"family": "deadline", "after": after})

    channel = load_scenario(SharedChannel([source(2), source(4), source(4)]))
    assert (
        channel.policy_view.deadlines.after.tolist() == [2, 4, 4]
        and COURIER.policy_view.deadlines is None
    )
    assert channel.policy_view.deadlines.weight == pytest.approx([1] * 3)
    # The pattern 0 1 0 2 meets them all.
    assert evaluate(baselines.make("earliest-deadline", channel), max_steps=500).cost == 0


@pytest.mark.slow
def test_the_shared_learner_learns_from_scratch(tmp_path):
    agent = train("paper", tmp_path, steps=100_000, start_from="scratch")
    assert not (tmp_path / "start.npz").exists()
    assert evaluate(agent, precision=0.01).cost < 24.5  # random costs 29.5, and round robin 24.0


@pytest.mark.slow
def test_the_general_learner_resumes_where_it_stopped(tmp_path):
    def interrupt(_label, share):
        if share > 0.2:  # before the first score, which might end the run
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(COURIER, tmp_path, steps=60_000, progress=interrupt)
    saved, shares = read_arrays(tmp_path / "checkpoint.npz"), []
    agent = train(COURIER, tmp_path, resume=True, progress=lambda _, share: shares.append(share))
    assert saved["steps"] / 60_000 < shares[0] < (saved["steps"] + 1000) / 60_000
    assert (
        shares[-1] > shares[0] and evaluate(agent).cost < 1.05 * oracle.causal_optimum(COURIER).cost
    )


def test_the_best_agent_is_the_one_whose_interval_ends_lowest():
    history = [
        Evaluation(1, 5.0, 0.1, True),
        Evaluation(2, 4.0, 2.0, False),
        Evaluation(3, 4.5, 0.2, False),
    ]
    assert best_evaluation(history).steps == 3


@pytest.mark.slow
def test_a_sweep_trains_an_agent_at_each_point(cli):
    aoi_gym.save_scenario(SharedChannel([Harq(0.5, 1)]), "one.toml")
    options = (
        "--vary sources.failure=0.2,0.5 --policy whittle --train --steps 4000 --jobs 1 --out out"
    )
    cli("sweep", "one.toml", *options.split())
    rows = [
        row
        for row in csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
        if row["policy"] == "trained"
    ]
    assert [float(row["cost"]) for row in rows] == pytest.approx([1 / 0.8, 2], rel=0.02)


@pytest.mark.slow
def test_challenge_1_has_its_tasks_and_scores_a_learner_against_the_optimum(cli, monkeypatch):
    tasks = suites.CHALLENGE_1["scenarios"]
    assert [len(load_scenario(name)) for name in tasks] == [5, 10, 6, 12, 10, 10]
    monkeypatch.setitem(suites.CHALLENGE_1, "scenarios", tasks[:1])
    options = "--suite challenge-1 --learner ours --seeds 1 --steps 20000 --jobs 1 --out out --json"
    report = json.loads(cli("benchmark", *options.split()).stdout)
    (row,), about = report["learners"], report["scenarios"]["pinwheel"]
    assert report["suite"] == "challenge 1.1" and row["steps"] <= 20_000
    assert (about["causal_optimum"], about["best_written_cost"]) == pytest.approx(
        (0.0479, 0.0520), rel=0.01
    )
    assert row["gain"] == pytest.approx(1 - row["cost"] / about["best_written_cost"])


def test_a_failure_of_our_compiler_pass_is_not_blamed_on_the_user(monkeypatch, tmp_path, capsys):
    def fail(_self):
        raise AttributeError("Numba has moved this")

    class Ticking(aoi_gym.System):
        def state(self):
            return {"age": Age()}

        def actions(self):
            return spaces.Discrete(2)

        def step(self, state, action, chance):
            state.age = 1 if action else state.age + 1
            return state.age + 0.25, 1

    monkeypatch.setenv("AOI_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(python_semantics._Rewriter, "run", fail)
    env = aoi_gym.make(Ticking())
    env.reset(seed=0)
    said = capsys.readouterr().err
    assert env.step(0)[1] == -2.25 and not env.unwrapped.scenario.is_compiled
    assert "own compiler pass failed" in said and "Numba has moved this" in said
    assert "cannot compile" not in said and "line" not in said
