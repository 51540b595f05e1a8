"""One policy on one scenario: running it, saving it, and reusing it while nothing has changed."""

import hashlib
import json
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import Scenario, evaluate
from aoi_gym.oracle import Bound
from aoi_gym.scenario.files import to_table
from aoi_gym.scoring.score import with_ratio
from aoi_gym.storage import write_text
from baselines import catalog
from baselines.experiments.provenance import files_read, library_digest, unchanged
from baselines.loading import allow_imports, describe_failure, load_policy
from baselines.runner import report_share


def package_of(spec: str) -> str:
    """The top package in ``module:name``."""
    return spec.partition(":")[0].partition(".")[0]


@dataclass(frozen=True)
class Cell:
    """``spec`` has any path spelt out in full, and ``home`` is where its modules are looked for."""

    spec: str
    home: str
    scenario: Scenario
    settings: dict[str, Any]  # of evaluate
    library: str
    bound: Bound | None

    def path(self, folder: Path, versions: dict[str, str]) -> Path:
        home = None if self.spec in catalog.POLICIES else self.home
        identity = [self.spec, home, to_table(self.scenario), self.settings, self.library, versions]
        return folder / f"{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:24]}.json"

    def run(self) -> dict[str, Any]:
        """The score and the files that it depends on, or else an ``error``."""
        if library_digest() != self.library:
            return {"error": "a worker has another version of aoi-gym; install the same one on all"}
        try:
            if self.spec in catalog.POLICIES:
                return self._score() | {"files": {}}
            allow_imports(self.home)
            with files_read(package_of(self.spec)) as files, redirect_stdout(sys.stderr):
                return self._score() | {"files": files}
        except (Exception, SystemExit) as error:
            return {"error": describe_failure(error)}

    def _score(self) -> dict[str, Any]:
        policy = load_policy(self.spec, self.scenario)
        score = evaluate(policy, self.scenario, **self.settings, progress=report_share)
        return {
            "score": with_ratio(score.as_dict(ratio=False), self.bound),
            "lane_costs": score.lane_costs,
            "unseen": score.unseen_error,
        }


def save(path: Path, result: dict[str, Any]) -> None:
    if "error" not in result:
        write_text(path, json.dumps(result))


def reusable(path: Path) -> dict[str, Any] | None:
    """The saved result, unless it is missing, damaged or out of date."""
    try:
        result = json.loads(path.read_bytes())
        whole = result.keys() == {"score", "lane_costs", "unseen", "files"}
        return result if whole and unchanged(result["files"]) else None
    except (OSError, ValueError, AttributeError):
        return None
