"""Sweeps, maps, and the benchmark of learners."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from toys import Sensor

import baselines
from aoi_gym import InputError, load_scenario, save_scenario
from aoi_gym.systems import SharedChannel
from baselines.experiments.jobs import cells
from baselines.experiments.maps.action_names import ActionNames
from baselines.experiments.varying import parse_values, varied

SOURCE = {"weight": 1, "cost": 0, "arrival_probability": 1, "success_probability": 1}


def alone(**keys):
    return load_scenario({"model": "slotted", "sources": [SOURCE | keys]})


def test_one_source_costs_one_over_its_chance_and_a_killed_sweep_goes_on(cli, monkeypatch):
    save_scenario(alone(buffer="none"), "one.toml")
    line = "sweep one.toml --vary sources.success_probability=0.25:1:4 --policy max-weight --jobs 1"
    line, scored, score = [*line.split(), "--precision", 0.02], [], cells.Cell._score

    def killed_at_the_third(self):
        scored.append(self)
        if len(scored) == 3:
            raise KeyboardInterrupt
        return score(self)

    monkeypatch.setattr(cells.Cell, "_score", killed_at_the_third)
    cli(*line, "--out", "killed", status=130)
    cli(*line, "--out", "killed")
    assert len(scored) == 5  # two, the one that was lost, and two more
    cli(*line, "--out", "whole")
    text = Path("whole/sweep.csv").read_text(encoding="utf-8")
    assert text == Path("killed/sweep.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(text.splitlines()))
    assert len(rows) == 4
    for row in rows:
        exact = 1 / float(row["sources.success_probability"])
        assert abs(float(row["cost"]) - exact) <= 3.5 / 1.96 * float(row["cost_error"])
    assert b"FontFile2" in Path("whole/sweep.pdf").read_bytes()


def test_keys_and_ranges():
    assert parse_values("cost=1:100:3:log") == ("cost", [1, 10, 100])
    paper = load_scenario("paper")
    assert varied(paper, "sources.cost", 7).cost.tolist() == [7] * 4
    assert varied(paper, "sources.1.arrivals.mean", 9).mean_gap[1] == 9
    assert varied(paper, "load", 0.5).load == pytest.approx(0.5)
    assert len(varied(load_scenario("symmetric-10"), "sources.count", 3)) == 3
    assert varied(load_scenario("random-access"), "success", 0.5).system.success[3] == 0.5


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"sources.cots": [1]}, r"nearest keys: sources\.cost"),
        ({"sources.cost": [1, -1]}, "cost=-1"),
    ],
)
def test_a_wrong_key_or_value_is_refused_before_any_work(vary, message, tmp_path):
    with pytest.raises(InputError, match=message):
        baselines.sweep("paper", vary, ["th"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_function_gives_panels_and_the_result_shows_itself():
    def system(chance, weight):
        return alone(success_probability=chance, weight=weight)

    vary = {"chance": [0.5, 1], "weight": [1, 3]}
    swept = baselines.sweep(system, vary, ["max-weight"], precision=0.02, jobs=1)
    assert [row["cost"] for row in swept.rows] == pytest.approx([2, 6, 1, 3], rel=0.04)
    assert len(swept.figure.axes) == 2 and swept._repr_png_().startswith(b"\x89PNG")


def test_the_map_of_the_optimum_shows_the_threshold():
    """Sending at the age k costs (k + 1)/2 + 8/k, which is least for 4."""
    for system in (alone(cost=8), SharedChannel([Sensor(1, charge=8)])):
        found = baselines.action_map(system, ["optimal"], "age")
        actions, visits = (row[0] for row in found.panels["optimal"])
        assert np.array_equal(actions == 0, found.x >= 4)
        assert visits == pytest.approx((found.x <= 4) / 4, abs=0.01)
    assert baselines.index_map(system)._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="Did you mean 'age'"):
        baselines.action_map(system, ["optimal"], "agee")


LEARNERS = """
def greedy(env, report):
    report(lambda seen: 0)
    while True:
        if env.step(0)[3]:
            env.reset()

def broken(env):
    raise RuntimeError("no luck")
"""


@pytest.mark.slow
def test_learners_are_held_to_their_steps_and_fail_alone(cli):
    save_scenario(alone(success_probability=0.5), "one.toml")
    Path("mine.py").write_text(LEARNERS)
    line = "benchmark --scenario one.toml --out out --seeds 2 --steps 1024 --jobs 1 --json"
    line += " --learner mine.py:greedy --learner mine.py:broken"
    report = json.loads(cli(*line.split(), status=1).stdout)
    greedy, broken = report["learners"]
    assert greedy["steps"] == 1024 and greedy["costs"] == pytest.approx([2, 2], rel=0.01)
    assert len(greedy["curves"][0]) > 3 and "no luck" in broken["error"]
    summary, failed = report["learner_summary"]
    assert failed["mean"] == 0
    assert summary["gain"] == pytest.approx(0, abs=0.01) and summary["mean_ci95"] is None
    assert "reused 0" not in cli(*line.split(), status=1).stderr


def test_a_map_names_the_sources_on_its_axes_and_groups_the_rest():
    usual = {"weight": 1, "cost": 0, "arrival_probability": 1, "success_probability": 1}
    sources = [usual | {"name": f"probe {number}"} for number in range(60)]
    names = ActionNames(load_scenario({"model": "slotted", "sources": sources}), [0, 36])
    assert [names.of((action,)) for action in (0, 36, 5, 59, 60)] == [
        *("send probe 0", "send probe 36", "send others", "send others", "wait"),
    ]


def swept(values, out, policies=("max-weight",)):
    vary = {"sources.success_probability": values}
    return baselines.sweep(alone(), vary, policies, out, horizon=3, precision=0.2, jobs=1)


def test_a_log_axis_has_plain_numbers(tmp_path):
    (axes,) = swept([0.05, 0.1, 0.2, 0.5, 1], tmp_path).figure.axes
    assert axes.get_xscale() == "log"
    texts = {tick.get_text() for tick in axes.get_xticklabels(which="both")} - {""}
    assert {0.05, 0.1, 0.2, 0.5, 1} <= set(map(float, texts))


def test_close_values_and_long_names_stay_apart(tmp_path):
    names = [f"${which}$ of two policies with one long ending" for which in "ab"]
    found = swept([0.9999999, 0.99999999, 1], tmp_path, dict.fromkeys(names, "max-weight"))
    rows = (tmp_path / "sweep.tex").read_text().splitlines()
    assert [row.split()[0] for row in rows if row[0].isdigit()] == ["0.9999999", "0.99999999", "1"]
    assert [tick.get_text() for tick in found.figure.axes[0].get_xticklabels()] == [
        "0.9999999",
        "1",
    ]
    assert [text.get_text() for text in found.figure.legends[0].texts][:2] == names
    values = parse_values("p=0.999999999991:0.999999999993:3")[1]
    assert values[0] == 0.999999999991 < values[1] < values[2] == 0.999999999993
