import importlib
import json
import os
import signal
import time
from functools import partial

import loky
import pytest

from aoi_gym import InputError
from aoi_gym._support.importing import allow_imports, find
from aoi_gym._support.progress import report_progress
from baselines.experiments.jobs.provenance import files_read
from baselines.runner import Runner
from baselines.workers import with_current_code


def test_a_killed_worker_ends_the_run_with_a_message():
    tasks = {
        "killed": lambda: os.kill(os.getpid(), signal.SIGKILL),
        "slow": partial(time.sleep, 500),
    }
    with pytest.raises(InputError, match="worker died"):
        list(Runner(2).run(tasks))


@pytest.mark.parametrize("jobs", [1, 2])
def test_progress_is_shown_within_a_task(jobs, tmp_path):
    def task():
        while not (tmp_path / "shown").exists():
            report_progress(0.5)
        return "done"

    def show(label, _share):
        if "first 50%" in label:
            (tmp_path / "shown").touch()

    found = dict(Runner(jobs, progress=show).run({"first": task, "second": task}))
    assert found == {"first": "done", "second": "done"}


def test_compare_ends_with_what_it_has_and_says_how_to_go_on(cli):
    arguments = "compare", "--policy", "th", "--seed", 99, "--max-seconds", 0
    assert "raise --max-seconds" in cli(*arguments).stdout
    assert not json.loads(cli(*arguments, "--json").stdout)["results"][0]["converged"]


def test_a_worker_imports_the_users_modules_anew_for_each_run(tmp_path):
    def task_in(folder):
        def task():
            allow_imports(folder)
            return importlib.import_module("dials").LEVEL

        return task

    with loky.ProcessPoolExecutor(1) as worker:  # it outlives the runs, as a cluster's does
        for name, level in (("first", 1), ("first", 20), ("second", 300)):
            (folder := tmp_path / name).mkdir(exist_ok=True)
            (folder / "dials.py").write_text(f"LEVEL = {level}")
            (sent,) = with_current_code([task_in(folder)])
            assert worker.submit(sent).result() == level


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_file_that_is_named_again_sees_edits_to_its_imports(jobs, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "reader.py").write_text(f"import dial_{jobs} as d\ndef level(): return d.LEVEL")
    for level in (1, 20):
        (dial := tmp_path / f"dial_{jobs}.py").write_text(f"LEVEL = {level}")
        task = find(f"{tmp_path / 'reader.py'}:level", "policy")
        assert dict(Runner(jobs).run({"a": task, "b": task})) == {"a": level, "b": level}
    with files_read("") as files:  # a saved score depends on it, though it was imported before
        assert str(dial) in files
