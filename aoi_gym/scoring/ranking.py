"""Which scores can be compared, and in what order they stand. Every ranking goes by these rules."""

import math
from collections.abc import Iterable

from aoi_gym.scoring.score import Plain, is_feasible
from aoi_gym.scoring.status import UNBIASED


def is_comparable(score: Plain) -> bool:
    """Return whether a score's interval can be trusted, and the policy is known to keep its limits.

    It may be wider than was asked for. One that may be biased, as by a cost that still drifts, is not.
    """
    is_unbiased = score.get("converged") or score.get("status") in UNBIASED
    keeps_limits = is_feasible(score) and not score.get("unclear_limits")
    return bool(is_unbiased and keeps_limits and score.get("cost") is not None)


def counted_cost(score: Plain) -> float:
    """Return the cost; the top of its interval if it is imprecise; or infinity if it is not comparable."""
    if not is_comparable(score):
        return math.inf
    return score["cost"] if score["converged"] else score["ci95"][1]


def lowest_top(scores: Iterable[Plain]) -> float:
    """Return the lowest top of a comparable score's interval: a cost that is surely reached, or infinity."""
    return min((score["ci95"][1] for score in scores if is_comparable(score)), default=math.inf)


def preference(is_feasible: object, highest_cost: float) -> tuple[bool, float]:
    """Return the key by which training keeps the best of several policies: the least is the best.

    Of those that keep the limits, that is the one whose 95% interval ends lowest. Scores in training
    are rough, so none is left out, but one that has not settled has a wide interval.
    """
    return not is_feasible, highest_cost


def rank(score: Plain) -> tuple[bool, float, float]:
    """Return a key to sort by. Comparable scores come first, and any that break a limit last."""
    cost = math.inf if score.get("cost") is None else score["cost"]
    return not is_feasible(score), counted_cost(score), cost
