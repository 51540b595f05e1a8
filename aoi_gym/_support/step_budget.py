"""What a learner uses while it is benchmarked: its steps, and anything more that it takes from the model.

This guards against slips, and not against cheating: a learner runs in our own process.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from aoi_gym.errors import InputError

_MARK = "AOI_GYM_COUNTING"
"""This environment variable tells any process that a learner starts that its steps would be missed."""
_OURS = "aoi_gym", "baselines"


class OutOfSteps(BaseException):
    """The next step would pass the allowance. No ``except Exception`` in a learner can swallow it."""


class StepBudget:
    """So many steps, over all environments, lanes and threads.

    Attributes:
        watcher: it is told the count before each step.
        used: the steps so far.
        set_aside: further steps, which were taken to score policies.
        model_uses: in words, each way in which the learner has used the model.
    """

    def __init__(self, steps: int, watcher: Callable[[int], object], process: int = 0) -> None:
        self.steps, self.watcher, self.process = steps, watcher, process or os.getpid()
        self.used = self.set_aside = 0
        self.model_uses: list[str] = []
        self._lock = threading.RLock()

    def spend(self, steps: int, is_aside: bool) -> None:
        if os.getpid() != self.process:
            raise InputError(
                "steps in other processes cannot be counted; use make_vec or AoIVecEnv"
            )
        with self._lock:
            if is_aside:
                self.set_aside += steps
                return
            if self.used + steps > self.steps:
                raise OutOfSteps
            self.watcher(self.used)
            self.used += steps


class _Counting(NamedTuple):
    budget: StepBudget | None
    is_aside: bool = False


RUNNING: list[StepBudget] = []
"""Those of this process. While it is empty, nothing here need be called."""
if _MARK in os.environ:
    RUNNING.append(StepBudget(0, print, process=-1))
_of_this_thread: ContextVar[_Counting | None] = ContextVar("counting", default=None)


def _in_force() -> _Counting:
    """A thread that has not said what it counts towards was started by the learner that is running."""
    if own := _of_this_thread.get():
        return own
    if len(RUNNING) > 1:
        raise InputError(
            "steps in a learner's own threads cannot be counted while another learner shares the "
            "process; give each of the cluster's workers one thread"
        )
    return _Counting(RUNNING[0] if RUNNING else None)


@contextmanager
def _within(now: _Counting) -> Iterator[None]:
    token = _of_this_thread.set(now)
    try:
        yield
    finally:
        _of_this_thread.reset(token)


@contextmanager
def counting(budget: StepBudget) -> Iterator[None]:
    """Within the block, every step of every environment counts towards the allowance."""
    RUNNING.append(budget)
    os.environ[_MARK] = "1"
    try:
        with _within(_Counting(budget)):
            yield
    finally:
        RUNNING.remove(budget)
        if not RUNNING:
            os.environ.pop(_MARK, None)


@contextmanager
def not_counting() -> Iterator[None]:
    """What this thread does within the block is no learner's doing."""
    with _within(_Counting(None)):
        yield


@contextmanager
def aside() -> Iterator[None]:
    """Within the block, steps are counted apart and spend nothing, and no use of the model is noted."""
    with _within(_Counting(_in_force().budget, is_aside=True)):
        yield


def spend(steps: int) -> None:
    budget, is_aside = _in_force()
    if budget:
        budget.spend(steps, is_aside)


def note_use_of_model(what: str) -> None:
    """``what`` ends the sentence "It used…"."""
    budget, is_aside = _in_force()
    if budget and not is_aside and what not in budget.model_uses:
        budget.model_uses.append(what)


def note_if_asked_by_user(what: str) -> None:
    """The same, if the function that calls this was itself called from outside our packages."""
    if RUNNING and sys._getframe(2).f_globals.get("__name__", "").partition(".")[0] not in _OURS:
        note_use_of_model(what)
