"""Spreading independent tasks over local cores or a Dask cluster."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib

from aoi_gym import InputError
from aoi_gym.errors import check_integer
from baselines.experiments.comparison import Progress, silent


def _keyed(key: Hashable, task: Callable[[], Any]) -> tuple[Hashable, Any]:
    return key, task()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; run pip install ".[cluster]" in the project'
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); check --scheduler"
        ) from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise InputError(
            f"the scheduler at {address} has no workers; start one with dask worker"
        ) from None
    return client


@dataclass(frozen=True)
class Runner:
    """Runs tasks on ``jobs`` local cores (by default all), or on the cluster at ``scheduler``.

    A task carries its own seed, so its result does not depend on where or when it runs.
    """

    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = silent

    def run(self, tasks: Mapping[Any, Callable[[], Any]]) -> Iterator[tuple[Any, Any]]:
        """Each task's key and result, as it finishes."""
        jobs = -1 if self.jobs in (None, -1) else check_integer("jobs", self.jobs, 1, 4096)
        if not tasks:
            return
        with ExitStack() as stack:
            if self.scheduler:
                client = stack.enter_context(_connect(self.scheduler))
                stack.enter_context(joblib.parallel_config("dask", client=client))
            parallel = joblib.Parallel(jobs, batch_size=1, return_as="generator_unordered")
            # Arguments stay inside the callable. Dask would otherwise park large ones on a worker,
            # and lose them with it.
            calls = (joblib.delayed(partial(_keyed, *item))() for item in tasks.items())
            try:
                for done, result in enumerate(parallel(calls), start=1):
                    yield result
                    self.progress(f"{done} of {len(tasks)} runs", done / len(tasks))
            except BrokenExecutor:
                raise InputError(
                    "a worker died, as when a policy crashes Python or memory runs out; "
                    "run again with --jobs 1 to see where"
                ) from None
