"""Keep a time limit that the user gave. Without one, no result depends on the clock.

Long work calls ``check_time`` now and then, which raises once the time is up. The exception passes
every cache on its way out, so nothing that was cut short is kept as if it were final.
"""

import math
import time
from contextlib import AbstractContextManager
from contextvars import ContextVar

from aoi_gym._support.context import set_within

_end = ContextVar("end of the time limit", default=math.inf)


class OutOfTime(BaseException):
    """The time limit has passed. Like ``KeyboardInterrupt``, it is no error of the code that it stops."""


def until(end: float) -> AbstractContextManager[None]:
    """Stop the block's work at this reading of ``time.monotonic``, or at an outer block's if earlier."""
    return set_within(_end, min(end, _end.get()))


def within_seconds(seconds: float) -> AbstractContextManager[None]:
    """Stop the block's work after so long."""
    return until(time.monotonic() + seconds)


def without_limit() -> AbstractContextManager[None]:
    """Lift the time limit within the block, for work that is given its own."""
    return set_within(_end, math.inf)


def seconds_left() -> float:
    """Return the time that is left, which is infinite where there is no limit, and never below 0."""
    return max(0.0, _end.get() - time.monotonic())


def within_share(share: float) -> AbstractContextManager[None]:
    """Stop the block's work after a share of the time that is left, so that later work gets some."""
    return within_seconds(share * seconds_left())


def check_time() -> None:
    """Raise ``OutOfTime`` if the time is up."""
    if not seconds_left():
        raise OutOfTime
