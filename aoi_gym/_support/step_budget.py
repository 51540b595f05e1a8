"""Count a benchmarked learner's environment steps against its budget, and note its uses of the model.

This guards against slips, and not against cheating: a learner runs in our own process.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from aoi_gym._support.context import set_within
from aoi_gym.errors import InputError

_ENV_FLAG = "AOI_GYM_COUNTING"
"""This environment variable tells any process that a learner starts that its steps would be missed."""
_OURS = "aoi_gym", "baselines"


class OutOfSteps(BaseException):
    """The next step would exceed the step budget. No ``except Exception`` in a learner can swallow it."""


class StepBudget:
    """A limit on the number of steps, summed over all environments, lanes and threads.

    Attributes:
        watcher: a callback, which is given the count before each step.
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
        """Count some steps, or raise ``OutOfSteps``. Steps that are set aside do not use up the budget."""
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
"""The budgets in force in this process. While there is none, nothing here need be called."""
if _ENV_FLAG in os.environ:
    RUNNING.append(StepBudget(0, print, process=-1))
_of_this_thread: ContextVar[_Counting | None] = ContextVar("counting", default=None)


def _in_force() -> _Counting:
    """Return what this thread's steps count towards.

    A thread that has not said so is taken to have been started by the learner that is running.
    """
    if own := _of_this_thread.get():
        return own
    if len(RUNNING) > 1:
        raise InputError(
            "steps in a learner's own threads cannot be counted while another learner shares the "
            "process; give each of the cluster's workers one thread"
        )
    return _Counting(RUNNING[0] if RUNNING else None)


@contextmanager
def counting(budget: StepBudget) -> Iterator[None]:
    """Count every step of every environment towards the budget, within the block."""
    RUNNING.append(budget)
    os.environ[_ENV_FLAG] = "1"
    try:
        with set_within(_of_this_thread, _Counting(budget)):
            yield
    finally:
        RUNNING.remove(budget)
        if not RUNNING:
            os.environ.pop(_ENV_FLAG, None)


@contextmanager
def not_counting() -> Iterator[None]:
    """Charge no learner for what this thread does within the block."""
    with set_within(_of_this_thread, _Counting(None)):
        yield


@contextmanager
def aside() -> Iterator[None]:
    """Count the block's steps apart from the budget, and note no use of the model within it."""
    with set_within(_of_this_thread, _Counting(_in_force().budget, is_aside=True)):
        yield


def spend(steps: int) -> None:
    """Charge some steps to the budget in force, if there is one."""
    budget, is_aside = _in_force()
    if budget:
        budget.spend(steps, is_aside)


def note_use_of_model(what: str) -> None:
    """Record that the learner used the model. ``what`` ends the sentence "It used…"."""
    budget, is_aside = _in_force()
    if budget and not is_aside and what not in budget.model_uses:
        budget.model_uses.append(what)


def note_if_asked_by_user(what: str) -> None:
    """Record a use of the model, if the calling function was itself called from outside our packages."""
    if RUNNING and sys._getframe(2).f_globals.get("__name__", "").partition(".")[0] not in _OURS:
        note_use_of_model(what)
