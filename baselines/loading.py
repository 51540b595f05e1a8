"""From what a user types after ``--policy`` to a policy."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aoi_gym import InputError
from aoi_gym._support import importing
from aoi_gym._support.importing import describe_failure
from aoi_gym.errors import unknown
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.declared import with_functions_bound
from aoi_gym.systems.policies.declaring import declaration_of
from baselines import catalog, learning
from baselines.learning.agent import load_agent


def load_policy(spec: str, scenario: Problem, effort: float = 1) -> Any:
    """Load the policy for a baseline's name, ``file.py:name``, ``module:name``, a folder or a zip."""
    if catalog.is_baseline(spec, scenario):
        return catalog.make(spec, scenario, effort=effort)
    if Path(spec).expanduser().is_dir():
        return load_agent(spec, scenario)
    if spec.endswith(".zip"):
        return learning.load_model(Path(spec).expanduser())
    return instantiate(find(spec, scenario.own_rules), scenario)


def find(spec: str, own_rules: Iterable[str] = ()) -> Any:
    """Import the object that ``file.py:name`` or ``module:name`` names."""
    if spec.endswith(".py"):
        raise InputError(f"say which object in {spec} is the policy, as in {spec}:policy")
    if not importing.names_code(spec):
        if {"/", "\\"} & set(spec):
            raise InputError(f"there is no agent's folder {spec}; check the path")
        forms = "FILE.py:NAME", "MODULE:NAME", "FOLDER", "MODEL.zip"
        raise unknown("policy", spec, [*own_rules, *catalog.POLICIES, *forms])
    return importing.find(spec, "policy")


def instantiate(thing: Any, scenario: Problem) -> Any:
    """Make a policy from a policy, a function of the observation, a class or a factory."""
    if isinstance(thing, list | tuple):  # one for each agent
        return [instantiate(each, scenario) for each in thing]
    if isinstance(thing, dict):
        return {name: instantiate(each, scenario) for name, each in thing.items()}
    if declaration_of(thing):
        return with_functions_bound(thing, scenario)
    if (hasattr(thing, "predict") or hasattr(thing, "forward")) and not inspect.isclass(thing):
        return thing
    if not callable(thing):
        raise InputError(f"{thing!r:.60} is no policy: give a function or an object with predict()")
    parameters = list(inspect.signature(thing).parameters)
    if not parameters:
        return thing()
    if inspect.isclass(thing) or parameters[0] == "scenario":
        return thing(scenario)
    if not parameters[0].startswith("obs"):  # the name does not tell: see what it makes of one
        try:
            made = thing(scenario)
        except Exception:
            return thing
        if callable(made) or hasattr(made, "predict"):
            return made
    return thing


@contextmanager
def blamed_on(spec: str) -> Iterator[None]:
    """Turn whatever a user's policy raises into an ``InputError`` that names it."""
    try:
        yield
    except Exception as error:
        if spec in catalog.POLICIES:
            raise
        raise InputError(f"policy {spec}: {describe_failure(error)}") from error
