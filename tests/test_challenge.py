"""The benchmark for learners: its tasks, its budget, its tracks and its statistics."""

import csv
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import ROOT

from aoi_gym import load_scenario, save_scenario
from baselines.experiments.benchmark import aggregates, standings, suites, tasks
from baselines.learning import PPO_RECIPE
from baselines.learning.recipe import LANES

LEARNERS = """
from concurrent.futures import ThreadPoolExecutor
import aoi_gym, baselines

def oldest(scenario):
    return lambda seen: aoi_gym.features(seen, scenario).age.argmax(-1)

def roll(scenario, steps):
    env = aoi_gym.make_vec(scenario, 10)
    env.reset(seed=1)
    for _ in range(steps // 10):
        env.step(env.action_space.sample())

def plain(scenario):
    roll(scenario, 100)
    return oldest(scenario)

def threaded(scenario, report):
    report(oldest(scenario))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(roll, scenario, 50_000).result()

def scoring(scenario):
    roll(scenario, 1000)
    aoi_gym.evaluate(oldest(scenario), scenario, max_steps=100)
    return oldest(scenario)

def copying(scenario):
    return baselines.make("optimal", scenario)

def starving(env):
    env.step(0)
    return lambda seen: 0 * seen[..., 0].astype(int)

def declared(scenario):
    return plain(scenario)

declared.track = "model"
"""
NAMES = "plain", "threaded", "scoring", "copying", "starving", "declared"


@pytest.mark.slow
def test_a_report_says_what_each_learner_used_and_how_it_departs_from_the_suite(cli):
    source = {"weight": 1, "cost": 0, "arrival_probability": 1, "success_probability": 1}
    save_scenario(load_scenario({"model": "slotted", "sources": [source] * 2}), "two.toml")
    Path("mine.py").write_text(LEARNERS)
    line = "benchmark --scenario two.toml --out out --seeds 1 --steps 1000 --jobs 1"
    shown = cli(*line.split(), *(f"--learner=mine.py:{name}" for name in NAMES)).stdout
    report = json.loads(Path("out/results.json").read_text())
    rows = dict(zip(NAMES, report["learners"], strict=True))

    on_model = [name for name, row in rows.items() if row["track"] == "model"]
    assert on_model == ["scoring", "copying", "declared"]
    assert [row["steps"] for row in rows.values()] == [100, 1000, 1000, 0, 1, 100]
    assert rows["scoring"]["steps_aside"] > 1000
    assert rows["plain"]["score"] == pytest.approx(1, abs=0.01)
    assert rows["starving"]["score"] == 0 and rows["starving"]["cost"] is None

    for text in (shown, Path("out/results.md").read_text(encoding="utf-8")):
        text = " ".join(text.split())
        assert "not the full challenge 2" in text and "1,000 steps in place of 500,000" in text
        assert "no intervals" in text and "CostCallback" in text
    table = csv.DictReader(Path("out/results.csv").read_text(encoding="utf-8").splitlines())
    tracks = {row["policy"]: row["track"] for row in table}
    assert [tracks[f"mine.py:{name}"] for name in NAMES] == [row["track"] for row in rows.values()]


def test_the_tasks_are_those_of_their_version():
    chosen = suites.scenarios_named(suites.CHALLENGE["scenarios"])
    assert [len(each) for each in chosen.values()] == [5, 10, 6, 12, 10, 10, 4, 6, 50, 6]
    assert chosen["edge"].tallies.limits and chosen["patrol"].is_mission
    assert suites.CHALLENGE_1["scenarios"] == list(chosen)[:6]
    assert suites.departures(suites.CHALLENGE, chosen, 5, 500_000) == []
    known, new = tasks.known_maps(), tasks.new_maps()
    assert suites.trained_on(chosen["new-maps"]).system.places.shape == known.places.shape
    assert not {each.tobytes() for each in known.places} & {each.tobytes() for each in new.places}
    places = known.places, new.places, tasks.drone_50().positions
    assert list(map(np.sum, places)) == [757, 6160, 461]


def test_a_score_is_bounded_and_falls_as_the_cost_rises():
    costs = [-50, 0, 9, 10, 20, np.inf]
    assert [aggregates.score_of(cost, 10) for cost in costs] == [2, 2, 1.1, 1, 0.5, 0]
    assert [aggregates.score_of(cost, -10) for cost in (-11, -10, 0)] == [1.1, 1, 0.5]


def test_the_aggregates_of_runs_worked_by_hand():
    def rows(learner, *by_task):
        return [
            {"learner": learner, "scenario": f"task {number}", "score": np.mean(scores)}
            | {"runs": [{"score": score} for score in scores], "model_uses": []}
            for number, scores in enumerate(by_task)
        ]

    both = rows("first", [1.0, 1.2], [0.0, 0.8]) + rows("second", [1.0, 0.9], [0.5, 0.9])
    first, _ = standings.summaries(both)
    assert (first["mean"], first["iqm"]) == pytest.approx((0.75, 0.9))
    assert (first["worst_scenario"], first["worst_score"]) == ("task 1", 0.4)
    assert np.interp([0.5, 0.9, 1.1, 1.5], aggregates.LEVELS, first["profile"]).tolist() == [
        0.75,
        0.5,
        0.25,
        0,
    ]
    [contest] = standings.contests(both)
    assert contest["chance"] == (3.5 / 4 + 1 / 4) / 2
    assert first["mean_ci95"] is first["iqm_ci95"] is contest["ci95"] is None


@pytest.mark.parametrize("shape", ["noisy", "fails 1 in 4"])
def test_the_intervals_hold_from_the_fewest_seeds(shape):
    study = runpy.run_path(str(ROOT / "benchmarks/learner_intervals.py"))
    assert study["coverage"](shape, 3, aggregates.FEWEST_SEEDS, 60).min() >= 0.93


def test_rl_zoos_file_has_the_recipe():
    [zoo] = yaml.safe_load((ROOT / "examples/rl_zoo.yml").read_text()).values()
    assert zoo["normalize"] and zoo["n_envs"] == LANES
    kind, _, first = zoo["learning_rate"].partition("_")
    assert (kind, float(first)) == ("lin", PPO_RECIPE["learning_rate"](1.0))
    assert all(zoo[key] == value for key, value in PPO_RECIPE.items() if key != "learning_rate")
