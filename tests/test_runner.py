import json
import os
import signal
import time
from functools import partial

import pytest

from aoi_gym import InputError
from baselines.runner import Runner, report_share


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
            report_share(0.5)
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
