"""One system's declarations, checked, and the parts of it that its ``step`` can reach."""

import dis
import inspect
import keyword
import random
import types
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym._support.identity import (
    codes_in,
    digest,
    is_standard,
    names_in,
    outside_values,
    package_of,
)
from aoi_gym.actions import Actions
from aoi_gym.errors import InputError, check_integer
from aoi_gym.scenario import Law
from aoi_gym.systems.fields import Age, Count, Field, Tally
from aoi_gym.systems.lists import as_parameter, has_lists, needs_lists, with_arrays
from aoi_gym.systems.runtime.kernels import COLUMN
from aoi_gym.systems.system import Mission, System
from aoi_gym.tallies import entry_labels

MASKS = "_allowed"
"""The field that holds the action masks, if the system has any."""
MOST_NUMBERS = 2**20
"""The most numbers in one state."""
INFO_KEYS = {"duration", "weighted_sum_cost", "action_mask", "episode", "terminal_observation"}
INFO_KEYS |= {"final_obs", "final_info"}
"""No tally may have these names, which we and other libraries use in a step's ``info``."""
RUN = "step", "start", "action_masks"
"""The methods that are run on states. A ``Mission`` also has ``is_over``."""
_GENERATORS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random


def place_of(code: types.CodeType, line: int | None) -> str:
    """Return a place in a user's code, as in ``drone.py, line 12``. By default it is the first line."""
    return f"{Path(code.co_filename).name}, line {line or code.co_firstlineno}"


def _is_foreign_randomness(value: Any) -> bool:
    owner = getattr(value, "__self__", value) if callable(value) else value
    makers = np.random, random, np.random.default_rng, *_GENERATORS
    return isinstance(owner, _GENERATORS) or any(value is maker for maker in makers)


class Member:
    """A system whose ``step`` is run: the whole of a scenario, or one source of a shared channel.

    Attributes:
        twin: the system as its methods see it, with arrays for its lists.
        fields: the fields of its state. The masks come last, if there are any.
        record: the NumPy type of one state, in which every number takes 8 bytes.
        tallies: what ``state()`` declares beside them.
        tally_record: the tallies' NumPy type. They follow the cost and duration in a step's outcome.
        is_mission: if so, the last number of an outcome says whether the episode is over.
        agents: how many there are, or 0.
        own_actions: the actions that ``actions()`` declares.
        actions: what ``step`` is given: ``own_actions``, or all agents' joint actions.
    """

    def __init__(self, system: System) -> None:
        self.system, self.title = system, type(system).__name__
        self.twin = with_arrays(system)
        self.has_lists = has_lists(system, self.twin)
        agents = self._attribute("agents") if self._has("agents") else None
        agents = self.call("agents") if callable(agents) else agents
        self.agents = 0 if agents is None else check_integer("agents", agents, 0, 100_000)
        self.own_actions = Actions(self.call("actions"))
        self.actions = self.own_actions.repeated(self.agents) if self.agents else self.own_actions
        declared = self._checked(self.call("state"))
        self.fields = {name: f for name, f in declared.items() if isinstance(f, Field)}
        self.tallies = {name: f for name, f in declared.items() if isinstance(f, Tally)}
        self.tally_record = np.dtype([(name, "f8", t.shape) for name, t in self.tallies.items()])
        self.is_mission = isinstance(system, Mission)
        if self.is_mission and self.method("is_over") in (None, Mission.is_over):
            raise InputError(f"{self.title} is a Mission; write its method is_over(self, state)")
        self.outcome_size = 2 + self.agents + self.tally_record.itemsize // 8 + self.is_mission
        self.ceilings = {name: f.ceiling for name, f in self.fields.items() if f.ceiling < np.inf}
        if self.method("action_masks"):
            self.fields[MASKS] = self._masks_field()
        formats = [(name, "i8" if f.whole else "f8", f.shape) for name, f in self.fields.items()]
        self.record = np.dtype(formats)
        self.width = self.record.itemsize // 8

    def call(self, name: str) -> Any:
        """Call a method that declares something, such as ``state``. One that needs lists gets them."""
        on_arrays, on_lists = (getattr(each, name) for each in (self.twin, self.system))
        is_old = self.has_lists and needs_lists(on_arrays, on_lists, f"{self.title}.{name}")
        return on_lists() if is_old else on_arrays()

    def attempt(self, use: Callable[[Any], Any]) -> Any:
        """Return what ``use`` makes of the twin or, if that fails, of the system with its lists."""
        try:
            return use(self.twin)
        except Exception:
            if not self.has_lists:
                raise
            return use(self.system)

    def _has(self, name: str) -> bool:
        """Return whether the system has an attribute, without running a property on its lists."""
        return name in dir(self.system) or hasattr(self.twin, name)

    def _attribute(self, name: str) -> Any:
        return self.attempt(lambda system: getattr(system, name))

    def _checked(self, fields: Any) -> dict[str, Field | Tally]:
        if not isinstance(fields, dict) or not fields:
            raise InputError(f'{self.title}.state() must return a dict, as in {{"age": Age(4)}}')
        for name, field in fields.items():
            where = f"{self.title}.state(): the field {name!r}"
            if not str(name).isidentifier() or name.startswith("_") or keyword.iskeyword(name):
                raise InputError(f"{where} needs a name that works as state.NAME, with no _ first")
            if isinstance(field, Tally):
                if name in INFO_KEYS:
                    raise InputError(
                        f"{where} is a Tally, and info has that key already; rename it"
                    )
                continue
            if not isinstance(field, Field):
                raise InputError(
                    f"{where} must be Age(...), Count(...), Choice(...), Real(...) or Tally(...)"
                )
            if field.seen == "own" and self.agents and field.shape[:1] != (self.agents,):
                raise InputError(f'{where} is seen="own", so give it a row for each of the agents')
        if sum(field.size for field in fields.values()) > MOST_NUMBERS:
            raise InputError(f"{self.title}.state() may hold {MOST_NUMBERS:,} numbers; use fewer")
        if not any(isinstance(field, Field) for field in fields.values()):
            raise InputError(f"{self.title}.state() has only tallies; add a field, such as an Age")
        return dict(fields)

    def _masks_field(self) -> Field:
        if not (size := self.own_actions.mask_size):
            raise InputError(f"{self.title}: a Box has no masks; remove action_masks")
        return Count(1, (self.agents, size) if self.agents else size, 1, "own")

    def method(self, name: str) -> Any:
        """Return the system's method of this name, unbound, or None."""
        found = inspect.getattr_static(type(self.system), name, None)
        found = getattr(found, "py_func", found)
        return found if inspect.isfunction(found) and name not in vars(self.system) else None

    @property
    def ages(self) -> list[str]:
        """The fields whose means and peaks are reported: ``age`` or, without one, every ``Age``."""
        if isinstance(self.fields.get("age"), Age | Count):
            return ["age"]
        return self.declared_ages

    @property
    def declared_ages(self) -> list[str]:
        """The ``Age`` fields that set the length of an episode: ``age`` or, without one, all."""
        names = [name for name, field in self.fields.items() if isinstance(field, Age)]
        return ["age"] if "age" in names else names

    def columns_of(self, name: str) -> np.ndarray:
        """Return where a field's numbers lie in a state, in the field's shape."""
        field, first = self.fields[name], self.record.fields[name][1] // 8  # type: ignore[index]
        return np.arange(first, first + field.size).reshape(field.shape)

    @cached_property
    def columns(self) -> np.ndarray:
        """A ``COLUMN`` for each number of the state."""
        parts = []
        for field in self.fields.values():
            part = np.zeros(field.size, COLUMN)
            part["low"], part["high"], part["real"] = field.low, field.high, not field.whole
            part["start"] = field.start.astype("i8" if field.whole else "f8").ravel().view("i8")
            parts.append(part)
        return np.concatenate(parts)

    def column_name(self, column: int) -> tuple[str, Field]:
        """Return a column's label, such as ``age[2]``, and its field."""
        name = next(name for name in self.fields if column in self.columns_of(name))
        (index,) = np.argwhere(self.columns_of(name) == column)
        return (f"{name}{index.tolist()}" if index.size else name), self.fields[name]

    def tally_name(self, entry: int) -> str:
        """Return the label of an entry of the tallies, such as ``sent[2]``."""
        shapes = {name: tally.shape for name, tally in self.tallies.items()}
        return entry_labels(shapes)[entry]

    @cached_property
    def reach(self) -> tuple[list[Any], dict[str, Any]]:
        """The user's functions that a step may run, and the attributes of ``self`` that they name."""
        run = (*RUN, "is_over") if self.is_mission else RUN
        functions, attributes = [method for name in run if (method := self.method(name))], {}
        for function in functions:  # the list grows as it is read
            names = names_in(function)
            for name in names:
                if name not in attributes and name[:2] != "__" and self._has(name):
                    attributes[name] = self.method(name) or as_parameter(self._attribute(name))
            for _, value in self._references(function, attributes):
                value = getattr(value, "py_func", value)
                if inspect.isfunction(value) and value not in functions and self._follows(value):
                    functions.append(value)
        return functions, attributes

    def _follows(self, thing: Any) -> bool:
        package = package_of(thing)
        return package not in ("numpy", "scipy", "numba") and not is_standard(package)

    def _references(self, function: Any, attributes: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """Yield the place and the value of all that a function names, as in ``np`` and then ``np.random``."""
        outside = outside_values(function)
        for code in codes_in(function.__code__):
            holder: Any = None
            for step in dis.get_instructions(code):
                name, value = step.argval, None
                if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                    value = outside.get(name)
                elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                    is_namespace = isinstance(holder, types.ModuleType | type)
                    value = getattr(holder, name, None) if is_namespace else attributes.get(name)
                elif step.opname == "IMPORT_NAME":
                    value = {"random": random, "numpy": np, "numpy.random": np.random}.get(name)
                if value is not None:
                    yield place_of(code, step.positions and step.positions.lineno), value
                holder = value

    def check_randomness(self) -> None:
        """Refuse a step that draws from anything but ``chance``."""
        functions, attributes = self.reach
        for function in functions:
            for place, value in self._references(function, attributes):
                if _is_foreign_randomness(value):
                    raise self.foreign_randomness(place)

    def foreign_randomness(self, place: str) -> InputError:
        """Return the error for a draw, at this place, that does not come from ``chance``."""
        return InputError(
            f"{self.title} ({place}) draws from np.random or random, which no seed of ours "
            "controls; draw from chance, as in chance.flip(p) or chance.uniform()"
        )

    @property
    def step_place(self) -> str:
        """Where ``step`` returns or, if it does so in several places, where it begins."""
        code = self.method("step").__code__
        steps = (step for step in dis.get_instructions(code) if step.opname.startswith("RETURN_"))
        lines = {step.positions and step.positions.lineno for step in steps}
        return place_of(code, lines.pop() if len(lines) == 1 else None)

    def place_of_attribute(self, name: object) -> str | None:
        """Return the first place where a step reads or sets an attribute of this name."""
        for code in (code for f in self.reach[0] for code in codes_in(f.__code__)):
            for step in dis.get_instructions(code):
                is_attribute = step.opname in ("LOAD_ATTR", "STORE_ATTR", "LOAD_METHOD")
                if is_attribute and step.argval == name:
                    return place_of(code, step.positions and step.positions.lineno)
        return None

    def digest_of(self, thing: Any) -> str:
        """Return a digest of anything, in which the system's own package counts as the user's code."""
        return digest(thing, package_of(type(self.system)))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of its code and its parameters."""
        return self.digest_of(self.system)

    @property
    def laws(self) -> list[Law]:
        """The laws among the parameters that a step may use."""
        values = self.reach[1].values()
        items = (item for v in values for item in (v if isinstance(v, list | tuple) else [v]))
        return [item for item in items if isinstance(item, Law)]
