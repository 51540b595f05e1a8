"""A system with its parameters fixed, as the rest of the package sees it."""

import itertools
import pickle
import sys
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import cloudpickle
import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.identity import FINGERPRINT_VERSION, package_of
from aoi_gym.importing import allow_imports, folder_of
from aoi_gym.scenario.fields import as_plain_data
from aoi_gym.scenario.files import SYSTEMS, VERSION
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems import crosscheck
from aoi_gym.systems.arguments import copy_with_arguments
from aoi_gym.systems.compiled import CompiledMember
from aoi_gym.systems.fields import Age
from aoi_gym.systems.layout import StateLayout, lay_out
from aoi_gym.systems.member import MASKS, Member
from aoi_gym.systems.spaces import Actions
from aoi_gym.systems.system import Rule, SharedChannel, System
from aoi_gym.text import html_table

ENV_ID = "AoI/System-v0"
CHECKED_MEMBERS = 16
"""Of the different sources on a shared channel, so many are run both compiled and plain."""


def _some(items: list[Any]) -> list[Any]:
    return items[:: -(-len(items) // CHECKED_MEMBERS) or 1]


@cache
def _say_once(notice: str) -> None:
    print(notice, file=sys.stderr)


def _unpickle(folders: list[str], system: bytes, name: str) -> "SystemScenario":
    for folder in folders:
        allow_imports(folder)
    return SystemScenario(pickle.loads(system), name)


class SystemScenario(Problem):
    """It keeps its own copy of the ``system``, so later changes to the original do not reach it."""

    parts = {  # noqa: RUF012
        "simulator": "aoi_gym.systems.simulator:SystemSimulator",
        "recorder": "aoi_gym.envs.system_recording:SystemRecorder",
        "painter": "aoi_gym.envs.system_picture:draw",
        "oracle": "aoi_gym.oracle.written",
        "meter": "aoi_gym.scoring.system_meter:SystemMeter",
    }
    time_scale = 1.0

    def __init__(self, system: System, name: str | None = None) -> None:
        kind = type(system)
        if kind.step is System.step and not isinstance(system, SharedChannel):
            system.step(None, None, None)  # says that it is missing
        self.system = system = copy_with_arguments(system)
        if kind is SharedChannel and len(kinds := set(map(type, system._members()))) == 1:
            kind = kinds.pop() if kinds <= set(SYSTEMS.values()) else kind  # then it is that model
        self.model = next((key for key, known in SYSTEMS.items() if known is kind), kind.__name__)
        self.is_loadable = kind in SYSTEMS.values()
        self.name = name or self.model
        self.env_id = f"AoI/{kind.__name__}-v0" if self.is_loadable else ENV_ID
        made: dict[int, Member] = {}
        for member in system._members():
            if id(member) not in made:
                made[id(member)] = Member(member)
        self.distinct_members = list(made.values())
        self.members = [made[id(member)] for member in system._members()]
        widths = [member.width for member in self.members]
        self.first_columns = np.cumsum([0, *widths[:-1]]).tolist()
        self.is_shared = isinstance(system, SharedChannel)
        self.channels = system.channels if isinstance(system, SharedChannel) else 1
        self.actions = Actions(system.actions()) if self.is_shared else self.members[0].actions
        self.agents = self.members[0].agents
        self.is_debugged = not all(getattr(m.system, "compiled", True) for m in self.members)
        self.layout = lay_out(self.members, self.is_shared)

    def __reduce__(self) -> tuple[Any, ...]:
        """A class from a file that was named as ``FILE.py:NAME`` travels with its code."""
        systems = [self.system, *self.system._members()]
        if folders := sorted({folder for each in systems if (folder := folder_of(type(each)))}):
            return _unpickle, (folders, cloudpickle.dumps(self.system), self.name)
        return SystemScenario, (self.system, self.name)

    def __deepcopy__(self, _memo: Any) -> "SystemScenario":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SystemScenario) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<scenario {self.name!r}: {self.description}>"

    def _repr_html_(self) -> str:
        parameters = self.to_table().items()
        rows = [{"parameter": k, "value": v} for k, v in parameters if k not in ("version", "name")]
        return html_table(f"{self.name}: {self.description}", rows)

    @cached_property
    def _prepared(self) -> tuple[str, dict[type, str]]:
        """Digests of the whole system and of its classes, taken at one moment."""
        members = self.distinct_members
        codes = {type(member.system): member for member in members}
        outside = [member for member in members if package_of(type(member.system)) != "aoi_gym"]
        whole = (outside or members)[0].digest_of(self.system)
        return whole, {kind: member.digest_of(kind) for kind, member in codes.items()}

    @property
    def fingerprint(self) -> str:
        self.doors  # noqa: B018  The code that runs must be the code that was digested.
        return self._prepared[0]

    @cached_property
    def doors(self) -> dict[int, CompiledMember]:
        """The members that compile, and then do what they do in plain Python, by their ids."""
        doors, (_, codes) = {}, self._prepared
        for member in self.distinct_members:
            member.check_randomness()
            if getattr(member.system, "compiled", True):
                doors[id(member)] = CompiledMember(member, codes[type(member.system)])
        by_code: dict[str, list[CompiledMember]] = {}
        for door in (door for door in doors.values() if door.address):
            by_code.setdefault(door.identity, []).append(door)
        trusted: dict[int, CompiledMember] = {}
        for alike in by_code.values():
            if difference := next(filter(None, map(crosscheck.first_difference, _some(alike))), ""):
                _say_once(
                    f"{alike[0].member.title} runs as plain Python, many times slower, since "
                    f"{difference}. Check that the plain result is the one that you mean."
                )
            else:
                trusted |= {id(door.member): door for door in alike}
        return trusted

    def recheck(self, rows: np.ndarray) -> None:
        """Refuse a result that rests on these (K, W) states, if compiled code differs in them."""
        for member in _some([each for each in self.distinct_members if id(each) in self.doors]):
            first = self.first_columns[self.members.index(member)]
            own = rows[:, first : first + member.width]
            if difference := crosscheck.difference_in(self.doors[id(member)], own):
                raise InputError(
                    f"{member.title} gets no result, since {difference}. Write that step in "
                    "another way, or set compiled = False in the class"
                )

    @property
    def is_compiled(self) -> bool:
        return len(self.doors) == len(self.distinct_members)

    def to_table(self) -> dict[str, Any]:
        if not self.is_loadable:
            about = {"name": self.name, "system": self.model, "fingerprint": self.fingerprint}
            about |= {"fingerprint_version": FINGERPRINT_VERSION}
            return {"version": VERSION, **about, "parameters": as_plain_data(self.system)}
        table = {"version": VERSION, "name": self.name, "model": self.model}
        if not self.is_shared:
            return table | as_plain_data(self.system)
        runs = itertools.groupby(as_plain_data(member.system) for member in self.members)
        sources = [source | {"count": len(list(run))} for source, run in runs]
        return table | {"channels": self.channels, "sources": sources}

    @property
    def description(self) -> str:
        extras = [f"{self.channels} channels"] if self.channels > 1 else []
        extras += [f"{self.agents} agents"] if self.agents else []
        return ", ".join([self.model, *extras])

    @cached_property
    def columns(self) -> np.ndarray:
        """A ``COLUMN`` for each number of the state."""
        return np.concatenate([member.columns for member in self.members])

    def values(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of some rows, all as floats."""
        return np.where(self.columns["real"], rows.view(np.float64), rows)

    def rows(self, values: np.ndarray) -> np.ndarray:
        """The reverse of ``values``."""
        values = np.ascontiguousarray(values, float)
        whole = np.where(self.columns["real"], 0, values).astype(np.int64)
        return np.where(self.columns["real"], values.view(np.int64), whole)

    def _columns_where(self, chosen: Callable[[Member, str], bool]) -> np.ndarray:
        parts = [
            first + member.columns_of(name).ravel()
            for member, first in zip(self.members, self.first_columns, strict=True)
            for name in member.fields
            if chosen(member, name)
        ]
        return np.concatenate([np.zeros(0, np.int64), *parts])

    @cached_property
    def reported_ages(self) -> np.ndarray:
        """The columns of the ages that scores report."""
        return self._columns_where(lambda member, name: name in member.ages)

    @cached_property
    def all_ages(self) -> np.ndarray:
        """The columns of every ``Age``."""
        return self._columns_where(lambda member, name: isinstance(member.fields[name], Age))

    @cached_property
    def watched_ages(self) -> np.ndarray:
        """The columns that a score watches for starvation: the reported ages, and then all others."""
        others = self.all_ages[~np.isin(self.all_ages, self.reported_ages)]
        return np.append(self.reported_ages, others)

    def label_of(self, column: int) -> str:
        """As in ``state.age[2]``, with its source on a shared channel."""
        number = int(np.searchsorted(self.first_columns, column, side="right")) - 1
        name = self.members[number].column_name(column - self.first_columns[number])[0]
        return f"source {number}'s state.{name}" if self.is_shared else f"state.{name}"

    @cached_property
    def has_slots(self) -> bool:
        return self.is_shared or not self.columns["real"][self.declared_ages].all()

    @cached_property
    def declared_ages(self) -> np.ndarray:
        return self._columns_where(lambda member, name: name in member.declared_ages)

    @cached_property
    def fresh_ages(self) -> tuple[np.ndarray, np.ndarray] | None:
        shown = np.isin(self.layout.columns, self.reported_ages)
        if np.count_nonzero(shown) != self.senders:
            return None
        return np.flatnonzero(shown), self.columns["low"][self.reported_ages]

    @cached_property
    def has_hidden_fields(self) -> bool:
        return bool(
            self._columns_where(lambda member, name: member.fields[name].seen == "none").size
        )

    @cached_property
    def names(self) -> list[str]:
        labels = []
        for member in self.members:
            for name in member.ages:
                places = np.ndindex(member.fields[name].shape)
                labels += [f"{name}{list(index)}" if index else name for index in places]
        one_each = self.is_shared and len(labels) == len(self.members)
        if one_each or (not self.is_shared and labels[:1] == ["age[0]"]):
            return [
                f"{'agent' if len(labels) == self.agents else 'source'} {k}"
                for k in range(len(labels))
            ]
        owners = np.searchsorted(self.first_columns, self.reported_ages, side="right") - 1
        if self.is_shared:
            return [f"source {k} {label}" for k, label in zip(owners, labels, strict=True)]
        return labels

    @property
    def outline(self) -> Any:
        actions = self.actions
        return [self.layout.outline, [*actions.shape], actions.low.tolist(), actions.high.tolist()]

    @property
    def makeup(self) -> Any:
        return self.fingerprint

    @property
    def senders(self) -> int:
        return len(self.members) if self.is_shared else len(self)

    def charges(self, rates: Any) -> None:
        """A step gives one cost, and does not say what for."""

    def round_up(self, duration: Any) -> Any:
        return np.ceil(duration) if self.has_slots else duration

    def read(self, observation: np.ndarray) -> Any:
        """With agents it may also be what one of them sees."""
        if self.agents and np.shape(observation)[-1:] == (self.agent_view[0].size,):
            return self.agent_view[0].read(observation)
        return self.layout.read(observation)

    @cached_property
    def agent_names(self) -> list[str]:
        return [f"source_{number}" for number in range(self.agents)]

    def agent_spaces(self) -> tuple[Any, Any]:
        """One agent's observation and action spaces."""
        return self.agent_view[0].space(self.columns), self.system.actions()

    def agent_masks(self, observation: np.ndarray) -> np.ndarray:
        """The masks of one agent, from what it sees."""
        place, size = self.agent_view[0].places.get(MASKS), self.members[0].own_actions.mask_size
        if place:
            return observation[..., place.entries] > 0
        return np.ones((*observation.shape[:-1], size), bool)

    def action_masks(self, observation: np.ndarray) -> np.ndarray:
        width = np.shape(observation)[-1:]
        if self.agents and width == (self.agent_view[0].size,) and width != (self.layout.size,):
            return self.agent_masks(np.asarray(observation))
        observation = self.layout.read(observation)._observation
        if self.actions.options is None:
            raise InputError(
                f"{self.model} has a continuous action, and so no masks; use plain PPO"
            )
        masks = np.ones((*observation.shape[:-1], self.actions.mask_size // self.channels), bool)
        if MASKS in self.layout.places and not self.is_shared:
            masks[:] = observation[..., self.layout.places[MASKS].entries.ravel()]
        for source, layout in enumerate(self.layout.of_sources):
            if MASKS in layout.places:
                masks[..., source] = observation[..., layout.places[MASKS].entries[1]]
        return np.tile(masks, self.channels)

    @cached_property
    def whole_layout(self) -> StateLayout:
        """The layout of all fields, the hidden ones too."""
        return lay_out(self.members, self.is_shared, hidden=True)

    @cached_property
    def agent_view(self) -> tuple[StateLayout, np.ndarray]:
        """The layout of one agent's observation, and each agent's entries of the whole one."""
        return self.layout.for_agents(self.agents)

    def own(self, name: str) -> Any:
        """One of the optional methods that is not run on states, bound; or None."""
        if name == "draw" and self.is_shared:  # its first source's, which is given all of them
            first = self.members[0]
            is_alike = all(type(member.system) is type(first.system) for member in self.members)
            return getattr(first.system, name) if is_alike and first.method(name) else None
        method = getattr(type(self.system), name, None)
        is_method = callable(method) and name not in vars(self.system)
        return getattr(self.system, name) if is_method else None

    @cached_property
    def own_rules(self) -> dict[str, Rule]:
        """The system's own policies, by name."""
        rules = self.own("rules")() if self.own("rules") else {}
        if not isinstance(rules, dict) or not all(isinstance(name, str) for name in rules):
            raise InputError(f"{self.model}.rules() must return a dict from names to functions")
        return {
            name: rule if isinstance(rule, Rule) else Rule(rule) for name, rule in rules.items()
        }

    @cached_property
    def offers(self) -> frozenset[str]:
        offers = {"a state"}
        if self.is_shared:
            offers.add("sources that rest or send")
        if not self.agents:
            sources, actions = self.senders, self.actions
            one_of_them = not actions.shape and actions.mask_size in (sources, sources + 1)
            any_of_them = actions.shape == (sources,) and np.all(actions.options == 2)
            if self.is_shared or (sources > 1 and (one_of_them or any_of_them)):
                offers.add("an action for each source")
        return frozenset(offers)

    @cached_property
    def survey(self) -> Any:
        """What a short run under random actions shows."""
        from aoi_gym.systems.survey import Survey

        return Survey(self)

    @property
    def pace(self) -> float:
        return self.survey.pace

    @property
    def cycle(self) -> np.ndarray:
        return np.full(len(self), self.pace)

    @property
    def typical_cost(self) -> float:
        return self.survey.typical_cost
