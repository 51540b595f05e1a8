import atexit
import gc
import os
import shutil
import tempfile

if "AOI_GYM_TEST_CACHE" in os.environ:  # several runs share it, as in CI
    os.environ["AOI_GYM_CACHE_DIR"] = os.environ["AOI_GYM_TEST_CACHE"]
elif "PYTEST_XDIST_WORKER" not in os.environ:  # a new cache for each run, which its workers share
    os.environ["AOI_GYM_CACHE_DIR"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["AOI_GYM_CACHE_DIR"], ignore_errors=True)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
import warming
from hypothesis import settings
from typer.testing import CliRunner

from aoi_gym._support.cache import Memo
from aoi_gym.oracle.groups import plan, singles
from aoi_gym.planning import learning
from aoi_gym.systems.runtime import crosscheck
from baselines.cli import app

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Most tests only pass through lookahead and the bound groups, so those get less work. See ``full_work``.
FULL_WORK = {
    (learning, "WORK"): learning.WORK,
    (plan, "WORK"): plan.WORK,
    (singles, "PILOT_WORK"): singles.PILOT_WORK,
}
for (module, name), work in FULL_WORK.items():
    setattr(module, name, work / 30)
# Each new system is also run as plain Python, and compared. See ``full_check``.
FULL_CHECK = crosscheck.FULL_WORK
crosscheck.FULL_WORK //= 10
MANY_TESTS = 100


@pytest.fixture
def full_work(monkeypatch, tmp_path):
    """The product's own settings, and a cache that has nothing from any others."""
    monkeypatch.setenv("AOI_GYM_CACHE_DIR", str(tmp_path / "cache"))
    for (module, name), work in FULL_WORK.items():
        monkeypatch.setattr(module, name, work)


@pytest.fixture(scope="module")
def full_check():
    """A new system's compiled code is compared with its plain code on as many states as for a user."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(crosscheck, "FULL_WORK", FULL_CHECK)
        yield


@pytest.fixture
def rough_training(monkeypatch):
    """``train`` scores its agents and the baselines briefly. For tests that ask nothing of those scores."""
    from baselines.learning.general.training import GeneralTrainee
    from baselines.learning.run import best_baseline
    from baselines.learning.shared.training import SharedTrainee

    for learner in GeneralTrainee, SharedTrainee:

        def scoring(scenario, usual=learner.scoring):
            return usual(scenario) | {"lanes": 8, "max_steps": 400}

        monkeypatch.setattr(learner, "scoring", staticmethod(scoring))
    # No other test is to get a baseline that was chosen so.
    monkeypatch.setattr(best_baseline, "Memo", lambda kind, *key: Memo(f"rough-{kind}", *key))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:  # test_released.py is never edited, so its test that trains is marked here
        if item.originalname == "test_a_run_of_each_format_resumes_from_its_weights":
            item.add_marker(pytest.mark.slow)
            item.fixturenames.append("rough_training")


def pytest_collection_finish(session):
    worker = getattr(session.config, "workerinput", None)
    if worker and len(session.items) >= MANY_TESTS:
        for part in warming.PARTS[int(worker["workerid"][2:]) :: worker["workercount"]]:
            part()
    gc.freeze()  # so that the garbage collector does not keep visiting torch and the other imports


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # restores the path that users' policies extend

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
