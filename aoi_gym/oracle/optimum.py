"""The causal optimum of a small system of either kind."""

from typing import NamedTuple

import numpy as np

from aoi_gym._support.step_budget import note_use_of_model
from aoi_gym.errors import InputError
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.oracle.mdp.finding import Finding
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.problem import Problem

_NO_SOLVER = "it is not slotted, and is no System"


class Optimum(NamedTuple):
    """The least cost of any causal policy, and the action that reaches it in each state."""

    cost: float
    caps: np.ndarray  # ages are not told apart beyond these
    # For a built-in model this has an axis for each source's ``Chain`` and, with several channels,
    # one for those. For a ``System`` it has a row for each state that was found.
    actions: np.ndarray


def find_optimum(scenario: Problem) -> Finding:
    """Solve a problem exactly, and return what was found or why nothing was."""
    exact = oracle_for(scenario).exact
    return exact.finding() if exact else Finding(_NO_SOLVER)


def causal_optimum(scenario: ScenarioLike) -> Optimum:
    """Return the best that any causal policy can do. An offline policy may do better."""
    scenario = load_scenario(scenario)
    if not (exact := oracle_for(scenario).exact):
        raise InputError(f"{scenario.name!r} has no exact optimum, as {_NO_SOLVER}.")
    note_use_of_model("the exact solver")
    arrays = exact.arrays()
    return Optimum(float(arrays["cost"]), arrays["levels"], arrays["actions"])
