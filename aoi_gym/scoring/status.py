"""Whether a score can be trusted and, if not, why."""

from enum import StrEnum
from typing import NamedTuple


class Status(StrEnum):
    """``Score.status``. Each but the first is the gravest check that the score fails."""

    CONVERGED = "converged"
    WARMING_UP = "warming-up"  # the run ended before the system had forgotten its start
    START_MATTERS = "start-matters"  # lanes that began far apart still differ
    STARVED = "starved"  # an age keeps growing
    FEW_UPDATES = "few-updates"  # the warm-up held too few updates of some source
    DRIFTING = "drifting"  # the cost moved between the two halves of the run
    NO_COSTLY_EVENT = "no-costly-event"  # the cost was 0, and that is not certain
    IMPRECISE = "imprecise"  # the interval is wider than was asked for
    TOO_SHORT = "too-short"  # nothing was wrong yet, but time ran out before the run was done
    UNENDING = "unending"  # an episode did not end
    RARE_EVENT = "rare-event"  # what follows some rare outcome could not be measured
    BELOW_BOUND = "below-bound"  # the cost is lower than any policy's can be


UNBIASED = Status.CONVERGED, Status.IMPRECISE, Status.TOO_SHORT, Status.NO_COSTLY_EVENT
"""A score with one of these has an interval that can be trusted, however wide it is."""


class Limit(StrEnum):
    """``Score.stopped_by``: the budget that ended a run which would gain from going on."""

    STEPS = "max_steps"
    SECONDS = "max_seconds"


_ENDINGS = {Limit.STEPS: "the budget ended", Limit.SECONDS: "time ran out"}


class Fault(NamedTuple):
    """A check that a run fails.

    Attributes:
        words: the note. If the fault ``needs_time``, they follow "the budget ended".
        needs_time: whether a longer run is likely to mend it.
        give_up_after: after so many steps, a run that still has it is abandoned.
    """

    status: Status
    words: str
    needs_time: bool = False
    give_up_after: float = float("inf")

    def note(self, limit: Limit) -> str:
        """Return the fault in words, given the budget that ended the run."""
        return f"{_ENDINGS[limit]} {self.words}".strip() if self.needs_time else self.words
