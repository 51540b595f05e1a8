"""One system's declarations, checked: its fields, tallies and actions."""

import dis
import keyword
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.actions import Actions
from aoi_gym.errors import InputError, check_integer
from aoi_gym.scenario import Law
from aoi_gym.systems.fields import Age, Count, Field, Tally
from aoi_gym.systems.lists import needs_lists
from aoi_gym.systems.runtime.kernels import COLUMN
from aoi_gym.systems.runtime.reach import Owner, Reach, place_of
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


class Member(Owner):
    """A system whose ``step`` is run: the whole of a scenario, or one source of a shared channel.

    Attributes:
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
        super().__init__(system)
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
    def reach(self) -> Reach:
        """The user's functions that a step may run, and the attributes of ``self`` that they name."""
        run = (*RUN, "is_over") if self.is_mission else RUN
        return self.reach_of([method for name in run if (method := self.method(name))])

    @property
    def step_place(self) -> str:
        """Where ``step`` returns or, if it does so in several places, where it begins."""
        code = self.method("step").__code__
        steps = (step for step in dis.get_instructions(code) if step.opname.startswith("RETURN_"))
        lines = {step.positions and step.positions.lineno for step in steps}
        return place_of(code, lines.pop() if len(lines) == 1 else None)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of its code and its parameters."""
        return self.digest_of(self.system)

    @property
    def laws(self) -> list[Law]:
        """The laws among the parameters that a step may use."""
        values = self.reach.attributes.values()
        items = (item for v in values for item in (v if isinstance(v, list | tuple) else [v]))
        return [item for item in items if isinstance(item, Law)]
