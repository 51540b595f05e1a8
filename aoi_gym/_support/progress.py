"""Report the progress of long work to whoever is listening.

Work calls ``report_progress``, and its caller listens with ``reporting``. A report with no label gives
the share of the caller's own task. One with a label is about a step on the way, such as a solver's.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar

from aoi_gym._support.context import set_within

Progress = Callable[[str, float], object]
"""A listener. It is told what is being done, and what share of that is done."""
ShareProgress = Callable[[float], object] | None
"""The ``progress`` argument of ``evaluate`` and ``lower_bound``, which is told only the share."""
_listeners: ContextVar[tuple[Progress, ...]] = ContextVar("progress", default=())


def silent(_label: str, _share: float) -> None:
    """Ignore a report."""


def report_progress(share: float, label: str = "") -> None:
    """Tell the innermost listener. It may call this in turn, to pass the report outward."""
    if listeners := _listeners.get():
        with set_within(_listeners, listeners[:-1]):
            listeners[-1](label, share)


def reporting(listener: Progress) -> AbstractContextManager[None]:
    """Send the reports that are made within the block to a listener."""
    return set_within(_listeners, (*_listeners.get(), listener))


def reporting_shares(progress: ShareProgress) -> AbstractContextManager[None]:
    """Send the block's own share to ``progress``, if it is given, and pass labelled reports outward."""
    return reporting(
        lambda label, share: (
            report_progress(share, label) if label else progress and progress(share)
        )
    )
