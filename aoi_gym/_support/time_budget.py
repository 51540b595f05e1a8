"""Limit the time that a solver may take."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from aoi_gym._support.progress import report_progress

SECONDS = 120.0
"""For one system, unless ``solving`` says otherwise."""
GROUPS_TIMES = 4
"""The bound ``groups`` may take so many times as long."""
_setting = ContextVar("time budget", default=(SECONDS, GROUPS_TIMES * SECONDS))


@contextmanager
def solving(seconds: float, for_groups: float | None = None) -> Iterator[None]:
    """Give each solution within the block so many seconds, and the bound ``groups`` its own if named."""
    token = _setting.set((seconds, seconds if for_groups is None else for_groups))
    try:
        yield
    finally:
        _setting.reset(token)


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
        """Whether to stop now, so that there is time to finish."""
        self.ran_out |= self.left < 0.2 * self.seconds
        return self.left < 0.2 * self.seconds
