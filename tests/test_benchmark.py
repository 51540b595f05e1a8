import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, ROOT

import baselines
from aoi_gym import save_scenario
from baselines.experiments.benchmark.suites import SUITE

SMALL = ["--scenario", "slotted-pair", "--scenario", "slotted"]
POLICY = """
import pathlib, aoi_gym, my_helper
def factory(scenario):
    power = my_helper.POWER * float(pathlib.Path(__file__).with_name("power.txt").read_text())
    return lambda obs: (scenario.weight**power * aoi_gym.features(obs).gain).argmax(axis=-1)
def broken(scenario):
    if len(scenario) == 4:
        raise RuntimeError("too many")
    return factory(scenario)
"""


@pytest.fixture
def run(cli, monkeypatch):
    monkeypatch.setitem(SUITE, "settings", {"seed": 0, "precision": 0.02})
    for name, text in {"mine.py": POLICY, "my_helper.py": "POWER = 1", "power.txt": "0.5"}.items():
        Path(name).write_text(text)

    def run(*arguments, status=0):
        result = cli("benchmark", "--out", "out", "--jobs", 1, *arguments, status=status)
        return json.loads(Path("out/results.json").read_text()), result.stderr

    return run


@pytest.mark.slow
def test_the_report_adds_up_and_a_failure_stays_in_its_cell(run):
    report, messages = run(*SMALL, "--policy", "mine.py:broken", status=1)
    rows = {(row["scenario"], row["policy"]): row for row in report["results"]}
    assert [key for key in rows if "error" in rows[key]] == [("slotted", "mine.py:broken")]
    for text in (
        messages,
        *(Path(f"out/results.{kind}").read_text(encoding="utf-8") for kind in ("csv", "md", "tex")),
    ):
        assert "RuntimeError: too many (mine.py, line 8)" in text
    tables = Path("out/results.tex").read_text(encoding="utf-8").split(r"\begin{tabular}")[2:]
    for name, table in zip(report["scenarios"], tables, strict=True):  # one would overrun the page
        first_column = {line.split(" & ")[0] for line in table.splitlines() if " & " in line}
        assert first_column == {name} | {policy for scenario, policy in rows if scenario == name}
    mine = rows["slotted-pair", "mine.py:broken"]
    assert mine["difference"] == pytest.approx(
        mine["cost"] - rows["slotted-pair", mine["best_baseline"]]["cost"]
    )
    assert np.ptp(mine["difference_ci95"]) < np.ptp(mine["ci95"])  # which is what pairing is for
    means = {entry["policy"]: entry["geometric_mean_ratio"] for entry in report["summary"]}
    assert means["rd"] == pytest.approx(
        np.sqrt(rows["slotted", "rd"]["ratio"] * rows["slotted-pair", "rd"]["ratio"])
    )
    assert "mine.py:broken" not in means
    assert (report["format"], report["suite"]) == (1, 4)
    assert report["versions"]["numpy"] == np.__version__


@pytest.mark.slow
def test_a_cell_is_reused_until_anything_that_it_depends_on_changes(run):
    save_scenario("slotted-pair", "mine.toml")
    arguments = "--scenario", "mine.toml", "--policy", "mine.py:factory"
    first, _ = run(*arguments)
    cells = len(first["results"])
    again, messages = run(*arguments)
    assert again == first
    assert f"reused {cells} " in messages
    costs = {first["results"][-1]["cost"]}
    for name, old, new, reused in [
        ("power.txt", "0.5", "1", cells - 1),
        ("my_helper.py", "1", "-1.0", cells - 1),
        ("mine.py", "**power", "**0", cells - 1),
        ("mine.toml", "cost = 4", "cost = 5", 0),
    ]:
        Path(name).write_text(Path(name).read_text().replace(old, new))
        report, messages = run(*arguments)
        assert f"reused {reused} " in messages
        costs.add(report["results"][-1]["cost"])
    assert len(costs) == 5
    SUITE["settings"]["seed"] = 1
    assert "reused 0 " in run(*arguments)[1]


def test_a_cell_is_not_reused_once_a_link_that_it_read_points_elsewhere(run):
    costs = set()
    for power in ("0", "1"):
        Path(f"power-{power}.txt").write_text(power)
        Path("power.txt").unlink()
        Path("power.txt").symlink_to(f"power-{power}.txt")
        report, _ = run("--scenario", "slotted-pair", "--policy", "mine.py:factory")
        costs.add(report["results"][-1]["cost"])
    assert len(costs) == 2


def test_other_peoples_results_are_not_overwritten(cli):
    Path("results.md").write_text("precious")
    cli("benchmark", "--out", ".", status=2)
    assert Path("results.md").read_text() == "precious"


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_and_a_killed_run_give_the_same_numbers(tmp_path, cli):
    (tmp_path / "slow.py").write_text(
        "import os, pathlib, time, baselines\n"
        "def factory(scenario):\n"
        "    flag = pathlib.Path(__file__).with_name('trap')\n"
        "    if flag.exists():\n"
        "        flag.rename(flag.with_name(f'caught.{os.getpid()}'))\n"
        "        time.sleep(200)\n"
        "    return baselines.make('max-weight', scenario)\n"
    )
    arguments = ["benchmark", "--scenario", "slotted-pair", "--policy", "slow.py:factory", "--out"]
    with ExitStack() as stack:

        def start(*command, cwd=tmp_path):
            process = stack.enter_context(subprocess.Popen(command, cwd=cwd))
            stack.callback(process.kill)
            return process

        def trap(process):
            """The process that is in the middle of the user's cell."""
            wait_for(lambda: list(tmp_path.glob("caught.*")), process)
            (flag := next(tmp_path.glob("caught.*"))).unlink()
            return int(flag.suffix[1:])

        (tmp_path / "trap").touch()
        local = start(*COMMAND, *arguments, "local", "--jobs", "1")
        assert trap(local) == local.pid
        local.kill()
        assert (
            f"reused {len(baselines.names('slotted-pair'))} "
            in cli(*arguments, "local", "--jobs", 1).stderr
        )

        dask = [sys.executable, "-m", "dask"]
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        file = tmp_path / "scheduler.json"
        scheduler = start(*dask, "scheduler", *loopback, "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), scheduler)
        address = json.loads(file.read_text())["address"]
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
        workers = [start(*dask, "worker", address, *loopback, *options, cwd=ROOT) for _ in range(2)]
        (tmp_path / "trap").touch()
        client = start(*COMMAND, *arguments, "cluster", "--scheduler", address)
        {worker.pid: worker for worker in workers}[trap(client)].kill()
        assert client.wait(200) == 0
    assert Path("cluster/results.json").read_text() == Path("local/results.json").read_text()
