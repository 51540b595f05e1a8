"""Limit the time that a solver may take."""

import time
from contextlib import AbstractContextManager
from contextvars import ContextVar

from aoi_gym._support.context import set_within
from aoi_gym._support.progress import report_progress

SECONDS = 120.0
"""The time budget for solving one system, unless ``solving`` says otherwise."""
GROUPS_TIMES = 4
"""The bound ``groups`` may take this many times as long."""
_setting = ContextVar("time budget", default=(SECONDS, GROUPS_TIMES * SECONDS))


def solving(seconds: float, for_groups: float | None = None) -> AbstractContextManager[None]:
    """Set the time budget of each solution within the block, and optionally of the bound ``groups``."""
    return set_within(_setting, (seconds, seconds if for_groups is None else for_groups))


class TimeBudget:
    """The seconds that one solution may take, counted from when this is made."""

    def __init__(self, is_for_groups: bool = False) -> None:
        self.seconds = _setting.get()[is_for_groups]
        self.title = "bounding" if is_for_groups else "solving exactly"
        self.began, self.ran_out = time.monotonic(), False

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def is_over(self, doing: str = "") -> bool:
        """Return whether the time is up, and report what the solver is ``doing``."""
        if doing:
            share = min(1.0, self.spent / max(self.seconds, 1e-9))
            report_progress(share, f"{self.title}: {doing}")
        self.ran_out |= self.left < 0
        return self.left < 0

    def is_nearly_over(self) -> bool:
        """Return whether under a fifth of the time is left, so that a solver should begin to finish."""
        self.ran_out |= self.left < 0.2 * self.seconds
        return self.left < 0.2 * self.seconds
