"""How long the exact solver may take, and whom it tells of its progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

SECONDS = 120.0
"""For one system, unless ``solving`` says otherwise."""
GROUPS_TIMES = 4
"""The bound ``groups`` may take so many times as long."""
Report = Callable[[str, float], object] | None
_setting: ContextVar[tuple[float, float, Report]] = ContextVar(
    "time budget", default=(SECONDS, GROUPS_TIMES * SECONDS, None)
)


@contextmanager
def solving(
    seconds: float | None = None, report: Report = None, for_groups: float | None = None
) -> Iterator[None]:
    """Within the block, each solution may take so long, and reports what it does and its share of that.

    Unless it is told, ``groups`` may take as long as any other.
    """
    outer_seconds, outer_for_groups, outer_report = _setting.get()
    for_groups = next(each for each in (for_groups, seconds, outer_for_groups) if each is not None)
    seconds = outer_seconds if seconds is None else seconds
    token = _setting.set((seconds, for_groups, report or outer_report))
    try:
        yield
    finally:
        _setting.reset(token)


class TimeBudget:
    """The clock of one solution."""

    def __init__(self, is_for_groups: bool = False) -> None:
        seconds, for_groups, self.report = _setting.get()
        self.seconds, self.title = (
            (for_groups, "bounding") if is_for_groups else (seconds, "solving exactly")
        )
        self.began, self.ran_out = time.monotonic(), False

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def is_over(self, doing: Any = "") -> bool:
        if self.report and doing:
            self.report(f"{self.title}: {doing}", min(1.0, self.spent / max(self.seconds, 1e-9)))
        self.ran_out |= self.left < 0
        return self.left < 0

    def is_nearly_over(self) -> bool:
        """Whether to stop now, so that there is time to finish."""
        self.ran_out |= self.left < 0.2 * self.seconds
        return self.left < 0.2 * self.seconds
