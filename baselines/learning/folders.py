"""The folder of a training run: who may write in it, and which run it holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from aoi_gym import InputError
from aoi_gym.scenario.problem import Problem
from baselines.learning.agent import is_run_on, read_record

LOCK = ".lock"


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The lock ends with its process, however that ends.

    Its file stays: if it were deleted, one run could lock the old file and another a new one.
    """
    if folder.is_file():
        raise InputError(f"{folder} is not empty; choose another --out, which must be a folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"another run is training in {folder}; wait for it, or choose another --out"
        ) from None
    with lock:
        yield


def resumed(
    scenario: Problem, folder: Path, seed: int | None, resume: bool
) -> dict[str, Any] | None:
    """Return the record of the run that is to go on, or None for an empty folder. Refuse any other folder."""
    if all(path.name == LOCK for path in folder.iterdir()):
        return None
    if not resume:
        raise InputError(f"{folder} is not empty; choose another --out, or go on with --resume")
    record = read_record(folder)
    is_a_run = record.keys() >= {"scenario", "steps", "seed", "settings"}
    if not (is_a_run and is_run_on(record, scenario)):
        raise InputError(f"{folder} holds a run on another scenario; resume it with that one")
    if seed not in (None, record["seed"]):
        raise InputError(f"{folder} holds a run with seed {record['seed']}; leave out --seed")
    return record
