"""From what a user types after ``--policy`` to a policy."""

import importlib
import inspect
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from aoi_gym import InputError, Scenario
from aoi_gym.errors import unknown
from baselines import catalog, learning
from baselines.learning.agent import load_agent


def load_policy(spec: str, scenario: Scenario) -> Any:
    """The policy for a baseline's name, ``file.py:name``, ``module:name``, a folder or a zip."""
    if spec in catalog.POLICIES:
        return catalog.make(spec, scenario)
    if Path(spec).expanduser().is_dir():
        return load_agent(spec, scenario)
    if spec.endswith(".zip"):
        return learning.load_model(Path(spec).expanduser())
    return instantiate(find(spec), scenario)


def find(spec: str) -> Any:
    """The object that ``file.py:name`` or ``module:name`` names."""
    place, colon, name = spec.rpartition(":")
    if spec.endswith(".py"):
        raise InputError(f"say which object in {spec} is the policy, as in {spec}:policy")
    if not colon:
        raise unknown(
            "policy",
            spec,
            [*catalog.POLICIES, "FILE.py:NAME", "MODULE:NAME", "FOLDER", "MODEL.zip"],
        )
    module = _run_file(Path(place).expanduser()) if place.endswith(".py") else _import(place)
    if not hasattr(module, name):
        public = [key for key, value in vars(module).items() if not inspect.ismodule(value)]
        raise unknown(f"name in {place}:", name, [key for key in public if key[0] != "_"])
    return getattr(module, name)


def allow_imports(folder: Path | str) -> None:
    """Let modules be imported from a user's folder, after everything that is installed."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import(name: str) -> types.ModuleType:
    allow_imports(Path.cwd())
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module nor a .py file")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(f"cannot import {name}: {error}; install it or give a .py file") from None


def _run_file(path: Path) -> types.ModuleType:
    """Run a file afresh, as a module that can import its neighbours."""
    if not path.is_file():
        raise InputError(f"there is no policy file {path}; check the path")
    path = path.resolve()
    allow_imports(path.parent)
    module = types.ModuleType(f"_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def instantiate(thing: Any, scenario: Scenario) -> Any:
    """A policy from a policy, a function of the observation, a class or a factory."""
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


def describe_failure(error: BaseException) -> str:
    """An exception from a user's policy in one line, with the last place in the user's code."""
    if isinstance(error, InputError):
        return str(error)
    ours = (str(Path(__file__).parent), str(Path(inspect.getfile(InputError)).parent))
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [
        f for f in frames if not f.filename.startswith(ours) and "-packages" not in f.filename
    ]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
