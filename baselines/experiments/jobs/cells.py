"""A *cell* is one policy on one scenario. This runs cells, saves them, and reuses them while valid."""

import dataclasses
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym import InputError, evaluate
from aoi_gym._support.identity import digest
from aoi_gym._support.importing import allow_imports, describe_failure
from aoi_gym._support.progress import report_progress
from aoi_gym._support.step_budget import not_counting
from aoi_gym._support.storage import write_text
from aoi_gym.scenario.problem import Problem
from baselines import catalog, learning, loading
from baselines.experiments.jobs.provenance import files_read, library_digest, unchanged
from baselines.learning.agent import read_record
from baselines.runner import Runner
from baselines.versions import versions


def package_of(spec: Any) -> str:
    """Return the top package in ``module:name``."""
    return spec.partition(":")[0].partition(".")[0] if isinstance(spec, str) else ""


def in_full(spec: str) -> str:
    """Return ``file.py:name`` with an absolute path, so that a worker finds it."""
    place, _, name = spec.rpartition(":")
    return f"{Path(place).expanduser().resolve()}:{name}" if place.endswith(".py") else spec


@contextmanager
def trying(spec: str) -> Iterator[None]:
    """Try loading a user's code in the block, and unload it again. Only an ``InputError`` gets through."""
    try:
        with files_read(package_of(spec)):
            yield
    except InputError:
        raise
    except (Exception, SystemExit):
        pass  # its cells will fail, and say why


def checked_spec(spec: Any, scenarios: Sequence[Problem]) -> Any:
    """Return a policy in the form that a cell needs. A name that stands for none is refused at once."""
    if not isinstance(spec, str) or any(catalog.is_baseline(spec, each) for each in scenarios):
        return spec
    if (path := Path(spec).expanduser()).is_dir() or spec.endswith(".zip"):
        (read_record if path.is_dir() else learning.load_model)(path)
        return str(path.resolve())
    with trying(spec):
        loading.find(spec, scenarios[0].own_rules)
    return in_full(spec)


@dataclass(frozen=True)
class Cell:
    """The job of scoring one policy on one scenario.

    ``spec`` is what ``checked_spec`` gives, and ``home`` is where its modules are looked for.
    """

    spec: Any
    scenario: Problem
    settings: dict[str, Any]  # of evaluate
    made_for: Problem | None = None  # the policy's scenario, if that is another
    home: str = field(default_factory=lambda: str(Path.cwd()))
    library: str = field(default_factory=library_digest)

    @property
    def is_ours(self) -> bool:
        return isinstance(self.spec, str) and catalog.is_baseline(self.spec, self.scenario)

    def path(self, folder: Path, used: dict[str, str]) -> Path:
        """Return the file for this cell's result, named by a hash of the cell and the ``used`` versions."""
        identity = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        identity |= {
            "scenario": self.scenario.rules_key,
            "made_for": self.made_for and self.made_for.rules_key,
            "home": None if self.is_ours else self.home,
        }
        identity["spec"] = self.spec if isinstance(self.spec, str) else digest(self.spec)
        name = hashlib.sha256(json.dumps([identity, used]).encode()).hexdigest()
        return folder / f"{name[:24]}.json"

    @not_counting()
    def run(self) -> dict[str, Any]:
        """Return the score and the files that it depends on, or else an ``error``."""
        if library_digest() != self.library:
            return {"error": "a worker has another version of aoi-gym; install the same one on all"}
        try:
            if self.is_ours:
                return self._score() | {"files": {}}
            allow_imports(self.home)
            with files_read(package_of(self.spec)) as files, redirect_stdout(sys.stderr):
                return self._score() | {"files": files}
        except (Exception, SystemExit) as error:
            return {"error": describe_failure(error)}

    def _score(self) -> dict[str, Any]:
        load = loading.load_policy if isinstance(self.spec, str) else loading.instantiate
        return self.scored(load(self.spec, self.made_for or self.scenario))

    def scored(self, policy: Any, is_cost_needed: bool = True, **settings: Any) -> dict[str, Any]:
        """Evaluate a policy with the cell's settings, and return the result as plain data."""
        settings = self.settings | settings | {"made_for": self.made_for}
        score = evaluate(policy, self.scenario, **settings, progress=report_progress)
        if is_cost_needed and not score.warmed_up:
            raise InputError(score.note)
        return {
            "score": score.as_dict(ratio=False),
            "lane_costs": score.lane_costs,
            "unseen": score.unseen_error,
        }


def _reusable(path: Path) -> dict[str, Any] | None:
    """Return the saved result, unless it is missing, damaged or out of date."""
    try:
        result = json.loads(path.read_bytes())
        whole = result.keys() >= {"score", "lane_costs", "unseen", "files"}
        return result if whole and unchanged(result["files"]) else None
    except (OSError, ValueError, AttributeError):
        return None


def store_in(out: Path, files: Sequence[str], whose: str) -> Path:
    """Return the folder for cells, refusing an ``out`` in which another kind of run wrote ``files``."""
    if not (out / "cells").is_dir() and any((out / name).exists() for name in files):
        raise InputError(f"{out} holds results that are not {whose}; choose another --out")
    return out / "cells"


def run_all(cells: Mapping[Any, Cell], store: Path, runner: Runner) -> tuple[dict[Any, Any], int]:
    """Run the cells that the store lacks, saving each. Return all results, and how many were reused."""
    store.mkdir(parents=True, exist_ok=True)
    used = versions()
    paths = {key: cell.path(store, used) for key, cell in cells.items()}
    done = {key: result for key, path in paths.items() if (result := _reusable(path))}
    reused = len(done)
    missing = {key: cell.run for key, cell in cells.items() if key not in done}
    for key, result in runner.run(missing):
        done[key] = result
        if "error" not in result:
            write_text(paths[key], json.dumps(result))
    return done, reused
