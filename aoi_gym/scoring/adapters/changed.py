"""Changed conditions: scoring a policy on another system than the one that it was made for."""

from types import SimpleNamespace
from typing import Any

from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import InputError
from aoi_gym.scenario.problem import Problem


def check_same_shape(made_for: Problem, scenario: Problem) -> None:
    """Raise an ``InputError`` unless a policy that was made for one scenario can act in the other."""
    if made_for.outline != scenario.outline:
        raise InputError(
            f"this policy was made for scenario {made_for.name!r}, which has another shape than "
            f"{scenario.name!r}; give one with the same model, number of sources, channels, fields "
            "and actions, or make the policy again"
        )


def in_units_of(made_for: Problem, env: AoIVectorEnv) -> Any:
    """Make the environment show times in the unit of ``made_for``, and return a stand-in for it.

    The stand-in has ``made_for`` as its scenario, and is for the policy's ``check_fit``.

    A ``System`` needs no change, since its observations are never scaled.
    """
    if made_for.time_scale != env.scenario.time_scale:
        env.simulator.show_times_in(made_for.time_scale)  # type: ignore[attr-defined]
    return SimpleNamespace(scenario=made_for, marking=env.marking, max_wait=env.max_wait)
