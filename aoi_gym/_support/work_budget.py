"""Limit a solver by the work that it has done, so that its result is the same on every machine.

Work is counted in *operations*, each of which takes about a nanosecond. A solver estimates them from
the sizes of its arrays, and never from the clock.
"""

import math
from contextlib import AbstractContextManager
from contextvars import ContextVar

from aoi_gym._support.context import set_within
from aoi_gym._support.progress import report_progress
from aoi_gym._support.time_limit import check_time

OPERATIONS = 6e10
"""For one solution, at an effort of 1."""
_effort = ContextVar("effort", default=1.0)


def solving(effort: float) -> AbstractContextManager[None]:
    """Give each solution within the block so many times the usual work."""
    return set_within(_effort, float(effort))


def solver_effort() -> float:
    """Return the effort that ``solving`` has set. A cached solution is filed under it."""
    return _effort.get()


class WorkBudget:
    """The operations that one solution may take: by default, as many as ``solving`` allows."""

    def __init__(self, operations: float | None = None, title: str = "solving exactly") -> None:
        self.operations = OPERATIONS * solver_effort() if operations is None else operations
        self.title, self.spent = title, 0.0
        self.was_binding = False
        """Whether the solver has done less than it would have, to keep within the budget."""

    @classmethod
    def unlimited(cls) -> "WorkBudget":
        """Return a budget for work that its size already limits."""
        return cls(math.inf)

    @property
    def left(self) -> float:
        return self.operations - self.spent

    @property
    def is_over(self) -> bool:
        return self.left < 0

    @property
    def is_nearly_over(self) -> bool:
        """Whether under a fifth is left, so that a solver should begin to finish."""
        return self.left < 0.2 * self.operations

    def spend(self, operations: float, doing: str = "") -> None:
        """Count some work, and report what the solver is ``doing``. Raise if the user's time is up."""
        self.spent += operations
        if doing:
            share = min(1.0, self.spent / max(self.operations, 1))
            report_progress(share, f"{self.title}: {doing}")
        check_time()
