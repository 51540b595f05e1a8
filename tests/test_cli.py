import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, ROOT

import baselines
from aoi_gym.scenario import PRESETS
from baselines.experiments.paper.figures import FIGURES

POLICIES = """
import numpy as np, aoi_gym, baselines
print("noise")
def function(observation):
    return aoi_gym.features(observation).gain.argmax(axis=-1)
def factory(system):
    return function
class Class(baselines.Policy):
    def act(self, seen):
        return seen.gain.argmax(axis=1)
instance = Class(aoi_gym.load_scenario("paper"))
def broken(observation):
    return 1 / 0
"""


def test_compare_prints_json_alone(cli):
    report = json.loads(cli("compare", "--json", "--precision", 0.05).stdout)
    assert [result["policy"] for result in report["results"]] == baselines.names("paper")
    assert report["lower_bound"] == max(report["bounds"].values())
    alone = json.loads(cli("compare", "--json", "--precision", 0.05, "--policy", "sr").stdout)
    by_itself = {"least_ratio": 1, "difference": None, "difference_ci95": None}
    assert alone["results"] == [report["results"][0] | by_itself]
    for result in report.pop("results"):
        assert result["ci95"][0] < result["cost"] < result["ci95"][1]
        assert result["ratio"] == result["cost"] / report["lower_bound"]
        assert len(result["age"]) == len(result["tx_rate"]) == 4
    assert json.loads(cli("bound", "paper", "--json").stdout).items() <= report.items()


def test_every_form_of_a_users_policy_scores_alike(cli):
    Path("my_policies.py").write_text(POLICIES)
    specs = [f"my_policies.py:{name}" for name in ("function", "factory", "Class", "instance")]
    options = [f"--policy={spec}" for spec in [*specs, "my_policies:function"]]
    results = json.loads(cli("compare", *options, "--json", "--precision", 0.05).stdout)["results"]
    assert len(results) == 5
    assert len({result["cost"] for result in results}) == 1


def test_tables(cli):
    assert all(name in cli("list").stdout for name in [*PRESETS, "max-weight", "AoI/Slotted-v0"])
    assert "The paper's bound is 16.8449" in cli("compare", "--policy", "th").stdout
    assert "Theorem 1" in cli("bound").stdout
    assert "Causal optimum 9.832" in cli("bound", "slotted-pair").stdout
    Path("lazy.py").write_text("def wait(obs): return 0 * obs[:, 0] + 4")
    assert "not converged" in cli("compare", "--policy", "lazy.py:wait").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare papre", "Did you mean 'paper'"),
        ("compare --policy maxweight", "Did you mean 'max-weight'"),
        ("compare slotted --policy th", "These do: sr, rd"),
        ("compare --precision nan --policy th", "precision must be"),
        ("compare --policy absent.py:f", "no policy file"),
        ("compare --policy absent:f", "cannot import"),
        ("compare --policy mine.py", "mine.py:policy"),
        ("compare --policy mine.py:funtcion", "Did you mean 'function'"),
        (
            "compare --policy mine.py:broken",
            "ZeroDivisionError: division by zero (mine.py, line 13)",
        ),
        ("compare --policy .", "no agent.json"),
        ("compare --plot taken.png", "already exists"),
        ("watch --out film.avi", "picture format"),
        ("bound mine.py", "not valid TOML"),
        ("reproduce costs --out figures", "Did you mean 'cost'"),
        ("reproduce cost --out figures --jobs 0", "jobs must be"),
        ("train --out .", "not empty"),
        ("benchmark --out results --policy absent.py:f", "no policy file"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(cli, line, message):
    Path("mine.py").write_text(POLICIES)
    Path("taken.png").write_text("precious")
    result = cli(*line.split(), status=2)
    assert message in result.stderr
    assert not result.stdout
    assert Path("taken.png").read_text() == "precious"


@pytest.mark.slow
def test_reproduce_draws_every_figure(cli):
    cli("reproduce", "--out", "figures", "--quick", "--jobs", 1)
    assert len(FIGURES) == 8
    for name, sweep in FIGURES.items():
        assert Path(f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        rows = list(
            csv.DictReader(Path(f"figures/{name}.csv").read_text(encoding="utf-8").splitlines())
        )
        assert len(rows) == 3 * len(sweep.curves)
        floor = {row["x"]: float(row["y"]) for row in rows if "lower-bound" in row["curve"]}
        if floor:
            assert all(float(row["ci95_high"]) >= floor[row["x"]] for row in rows)
        else:  # one source, whose ages and thresholds are in proportion to its mean service time
            slopes = np.reshape([float(row["y"]) / float(row["x"]) for row in rows], (-1, 3))
            assert slopes == pytest.approx(slopes[:, [0, 0, 0]], rel=0.06)
    assert "already exists" in cli("reproduce", "cost", "--out", "figures", status=2).stderr
    cli("reproduce", "cost", "--out", "spread", "--quick", "--jobs", 2)
    assert Path("spread/cost.csv").read_bytes() == Path("figures/cost.csv").read_bytes()


def test_heavy_libraries_load_only_when_needed(tmp_path):
    code = """if 1:
        import sys
        sys.modules.update(torch=None, matplotlib=None, polars=None)
        from baselines.cli import app
        assert not {"numpy", "numba"} & sys.modules.keys()
        app("compare --policy learned --precision 0.1".split(), standalone_mode=False)
        del sys.modules["matplotlib"]
        app("train --out agent".split())
    """
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert "learned" in result.stdout
    assert result.returncode == 2
    assert "aoi-gym[train]" in result.stderr


@pytest.mark.slow
def test_it_runs_and_says_so_where_no_cache_can_be_written(tmp_path):
    for package in ("aoi_gym", "baselines"):
        shutil.copytree(
            ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for module in tmp_path.rglob("__init__.py"):
        module.with_name("__pycache__").touch()  # a file in the folder's place stops even root
    nowhere = str(tmp_path / "aoi_gym/__pycache__")
    env = {key: value for key, value in os.environ.items() if not key.endswith("_CACHE_DIR")}
    env |= {"HOME": nowhere, "XDG_CACHE_HOME": nowhere}
    result = subprocess.run(
        [*COMMAND, "bound", "--effort", "0.01"],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=env,
    )
    assert "16.8449" in result.stdout
    assert "Compiling" in result.stderr
    assert not list(tmp_path.rglob("*.nbi"))
