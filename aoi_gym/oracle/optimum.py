"""The causal optimum of a small system of either kind, and keeping it on disk."""

from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.cache import Memo
from aoi_gym.errors import InputError
from aoi_gym.oracle.patience import Patience
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.problem import Problem

TOLERANCE, CAP_TOLERANCE = 1e-6, 1e-4
"""How narrow the bracket must be, and how little the caps on ages may matter, as shares of the cost."""


class Optimum(NamedTuple):
    """The least cost of any causal policy, and the action that reaches it in each state."""

    cost: float
    caps: np.ndarray  # ages are not told apart beyond these
    # A built-in model's have an axis for each source's ``Chain`` and, with several channels, one
    # for those. A ``System``'s have a row for each state that was found.
    actions: np.ndarray


class Finding(NamedTuple):
    """What the solver found. ``low`` is a valid lower bound even where there is no ``cost``."""

    why_not: str = ""  # why there is no cost, as the end of a sentence about the system
    cost: float | None = None
    low: float | None = None
    high: float | None = None  # what the best policy that was found achieves, if that is known
    states: int = 0


Arrays = dict[str, np.ndarray]
"""The ``caps`` and ``actions`` of an optimum, and whatever else its policy needs."""
_recent: OrderedDict[Any, Arrays] = OrderedDict()


def _solve_and_keep(scenario: Problem, memo: Memo, patience: Patience) -> Finding:
    finding, arrays = scenario.part("oracle").solve(scenario, patience)
    memo.write([finding, patience.seconds if patience.ran_out else None])
    if arrays:
        memo.write_arrays(arrays)
        _recent[memo.path] = arrays
        while len(_recent) > 2:
            _recent.popitem(last=False)
    return finding


def known_optimum(scenario: Problem) -> Finding:
    """What an earlier solution found, if there has been one."""
    saved = Memo("optimum", scenario.fingerprint).read()
    return Finding(*saved[0]) if saved else Finding("it has not been solved")


def find_optimum(scenario: Problem) -> Finding:
    """Solve it, unless that has been done, or has been tried for as long as is now allowed."""
    memo, patience = Memo("optimum", scenario.fingerprint), Patience()
    if (saved := memo.read()) and (saved[1] is None or saved[1] >= patience.seconds):
        return Finding(*saved[0])
    return _solve_and_keep(scenario, memo, patience)


def optimum_arrays(scenario: Problem) -> Arrays:
    """Those of the optimum. Raises an ``InputError`` that says why, if there is none."""
    memo, finding = Memo("optimum", scenario.fingerprint), find_optimum(scenario)
    if not finding.why_not:
        if arrays := _recent.get(memo.path) or memo.read_arrays():
            return arrays
        finding = _solve_and_keep(scenario, memo, Patience())
    if finding.why_not:
        known = "" if finding.low is None else f" It is at least {finding.low:.6g}."
        raise InputError(f"{scenario.name!r} has no exact optimum, as {finding.why_not}.{known}")
    return _recent[memo.path]


def causal_optimum(scenario: ScenarioLike) -> Optimum:
    """The best that any causal policy can do. An offline policy may do better."""
    scenario = load_scenario(scenario)
    arrays = optimum_arrays(scenario)
    return Optimum(float(arrays["cost"]), arrays["caps"], arrays["actions"])


def has_stopped_moving(cost: float, with_lower_caps: float | None) -> bool:
    return with_lower_caps is not None and abs(cost - with_lower_caps) <= CAP_TOLERANCE * abs(cost)


def why_open(patience: Patience) -> str:
    """Why a bracket is still open."""
    if patience.ran_out:
        return f"the solver did not settle within {patience.seconds:.3g} s"
    return "the solver did not settle"
