"""Running tasks on a cluster's workers, which outlive a run, with the user's code as it is now."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle

from aoi_gym._support.importing import current_imports, forget_users_code


class _Turns:
    """Lets a worker's threads serve one run at a time, since they share their imported modules."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.run, self.tasks = "", 0
        # A worker may be a thread of its client, whose modules stay.
        self.own_runs: set[str] = set()

    @contextmanager
    def serving(self, run: str) -> Iterator[None]:
        with self.changed:
            self.changed.wait_for(lambda: run == self.run or not self.tasks)
            if run != self.run and run not in self.own_runs:
                forget_users_code()
            self.run, self.tasks = run, self.tasks + 1
        try:
            yield
        finally:
            with self.changed:
                self.tasks -= 1
                self.changed.notify_all()


_turns = _Turns()


def _run_packed(run: str, packed: bytes) -> Any:
    with _turns.serving(run):
        with _turns.changed, current_imports():
            task = pickle.loads(packed)
        return task()


def with_current_code(tasks: list[Callable[[], Any]]) -> list[Callable[[], Any]]:
    """Wrap one run's tasks so that a worker imports the user's modules anew for them.

    Each travels as bytes, because unpickling it already imports those modules.
    """
    _turns.own_runs.add(run := uuid.uuid4().hex)
    return [partial(_run_packed, run, cloudpickle.dumps(task)) for task in tasks]
