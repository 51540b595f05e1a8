"""A system's members put together: the columns of its state, and its compiled code."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from aoi_gym._support.identity import package_of
from aoi_gym._support.step_budget import note_if_asked_by_user
from aoi_gym._support.text import say_once
from aoi_gym.actions import Actions
from aoi_gym.errors import InputError
from aoi_gym.systems.fields import Age
from aoi_gym.systems.member import MASKS, Member
from aoi_gym.systems.runtime import crosscheck
from aoi_gym.systems.runtime.compiled import CompiledMember
from aoi_gym.systems.separate import MASKED, column_sources, likely_sources
from aoi_gym.systems.system import SharedChannel, System
from aoi_gym.tallies import Tallies

Item = TypeVar("Item")
CHECKED_MEMBERS = 16
"""The most distinct sources of a shared channel that are run both compiled and as plain Python."""


def some_of(items: list[Item]) -> list[Item]:
    """Return at most ``CHECKED_MEMBERS`` of the items, evenly spread."""
    return items[:: -(-len(items) // CHECKED_MEMBERS) or 1]


class CompiledSystem:
    """A system's members and their compiled code. A state is a *row* with each member's numbers in turn.

    Attributes:
        members: one for a lone system, or one for each source of a shared channel.
        distinct_members: the members, with each that is repeated listed once.
        first_columns: where each member's numbers begin.
    """

    def __init__(self, system: System, known: Member | None = None) -> None:
        self._system = system
        made = {id(known.system): known} if known else {}
        for member in system._members():
            if id(member) not in made:
                made[id(member)] = Member(member)
        self.distinct_members = list(made.values())
        self.members = [made[id(member)] for member in system._members()]
        widths = [member.width for member in self.members]
        self.first_columns = np.cumsum([0, *widths[:-1]]).tolist()
        self.is_shared = isinstance(system, SharedChannel)
        self.channels = system.channels if isinstance(system, SharedChannel) else 1
        self.agents, self.is_mission = self.members[0].agents, self.members[0].is_mission

    @property
    def system(self) -> System:
        note_if_asked_by_user("the system's own step or parameters")
        return self._system

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.system.actions()) if self.is_shared else self.members[0].actions

    @cached_property
    def tallies(self) -> Tallies:
        """All members' tallies.

        On a shared channel each gains an axis for the sources. One that a source lacks stays 0.
        """
        ranges: dict[str, np.ndarray] = {}
        for number, member in enumerate(self.members):
            for name, tally in member.tallies.items():
                if name not in ranges:
                    ranges[name] = np.full((2, len(self.members), *tally.shape), np.inf)
                    ranges[name][0] = -np.inf
                if ranges[name].shape[2:] != tally.shape:
                    raise InputError(
                        f"sources[{number}]: its tally {name!r} has another shape than an earlier "
                        "source's; give them one shape, or two names"
                    )
                ranges[name][:, number] = tally.at_least, tally.at_most
        own = slice(None) if self.is_shared else 0
        return Tallies({name: (both[0, own], both[1, own]) for name, both in ranges.items()})

    @cached_property
    def tally_entries(self) -> list[np.ndarray]:
        """For each member, which of the ``tallies``' entries its own are."""
        named = self.tallies.by_name(np.arange(self.tallies.size))
        rows = {name: entries.reshape(len(self.members), -1) for name, entries in named.items()}
        return [
            np.concatenate([np.zeros(0, int), *(rows[name][number] for name in member.tallies)])
            for number, member in enumerate(self.members)
        ]

    @cached_property
    def ceilings(self) -> np.ndarray:
        """For each column, the value at which it stops; infinity but for an ``Age`` with a ``most``."""
        fields = (field for member in self.members for field in member.fields.values())
        return np.concatenate([np.full(field.size, float(field.ceiling)) for field in fields])

    def _digest_now(self) -> str:
        """Digest the whole system, with the values that its code refers to at this moment."""
        members = self.distinct_members
        outside = [member for member in members if package_of(type(member.system)) != "aoi_gym"]
        return (outside or members)[0].digest_of(self.system)

    @cached_property
    def _prepared(self) -> tuple[str, dict[type, str]]:
        """Digests of the whole system and of its classes, taken at one moment."""
        codes = {type(member.system): member for member in self.distinct_members}
        return self._digest_now(), {kind: member.digest_of(kind) for kind, member in codes.items()}

    @property
    def fingerprint(self) -> str:
        self.entry_points  # noqa: B018  The code that runs must be the code that was digested.
        return self._prepared[0]

    @cached_property
    def entry_points(self) -> dict[int, CompiledMember]:
        """The compiled members that pass the cross-check against plain Python, by the id of each member."""
        _, codes = self._prepared
        by_code: dict[str, list[CompiledMember]] = {}
        for member in self.distinct_members:
            member.reach.check_randomness(member.title)
            if getattr(member.system, "compiled", True):
                compiled = CompiledMember(member, codes[type(member.system)])
                if compiled.address:
                    by_code.setdefault(compiled.identity, []).append(compiled)
        trusted: dict[int, CompiledMember] = {}
        for group in by_code.values():
            differences = map(crosscheck.first_difference, some_of(group))
            if difference := next(filter(None, differences), ""):
                say_once(
                    f"{group[0].member.title} runs as plain Python, many times slower, since "
                    f"{difference}. Check that the plain result is the one that you mean."
                )
            else:
                trusted |= {id(compiled.member): compiled for compiled in group}
        return trusted

    def recheck(self, rows: np.ndarray) -> None:
        """Refuse a result that rests on these (K, W) states, if compiled code differs in them."""
        if not len(rows):
            return
        compiled = [each for each in self.distinct_members if id(each) in self.entry_points]
        for member in (chosen := some_of(compiled)):
            first = self.first_columns[self.members.index(member)]
            own = rows[:, first : first + member.width]
            if difference := crosscheck.difference_in(
                self.entry_points[id(member)], own, len(chosen)
            ):
                raise InputError(
                    f"{member.title} gets no result, since {difference}. Write that step in "
                    "another way, or set compiled = False in the class"
                )

    @property
    def is_compiled(self) -> bool:
        return len(self.entry_points) == len(self.distinct_members)

    @cached_property
    def columns(self) -> np.ndarray:
        """A ``COLUMN`` for each number of the state."""
        return np.concatenate([member.columns for member in self.members])

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Decode rows, whose words hold integers or the bits of floats, into floats."""
        return np.where(self.columns["real"], rows.view(np.float64), rows)

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Encode float values as rows. This is the inverse of ``values``."""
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

    @cached_property
    def declared_ages(self) -> np.ndarray:
        return self._columns_where(lambda member, name: name in member.declared_ages)

    def label_of(self, column: int) -> str:
        """Return a column's label, such as ``state.age[2]``, with its source on a shared channel."""
        number = int(np.searchsorted(self.first_columns, column, side="right")) - 1
        name = self.members[number].column_name(column - self.first_columns[number])[0]
        return f"source {number}'s state.{name}" if self.is_shared else f"state.{name}"

    def in_words(self, row: np.ndarray) -> str:
        """Describe a lone system's state, as in ``(age=[1, 4], at=0)``."""
        member, values = self.members[0], self.values(row[None])[0]
        parts = (
            (name, values[member.columns_of(name)].astype(int if field.whole else float))
            for name, field in member.fields.items()
            if name != MASKS
        )
        return f"({', '.join(f'{name}={part.tolist()}' for name, part in parts)})"

    @cached_property
    def column_sources(self) -> np.ndarray:
        """For each column, the source that it belongs to; or else a negative number."""
        if not self.is_shared:
            return column_sources(self.members[0])
        each = enumerate(map(column_sources, self.members))
        return np.concatenate([np.where(own == MASKED, MASKED, number) for number, own in each])

    @cached_property
    def likely_sources(self) -> np.ndarray:
        """``column_sources``, or else a guess from the fields' shapes, on which only learning may rely."""
        return self.column_sources if self.is_shared else likely_sources(self.members[0])

    @property
    def has_separate_sources(self) -> bool:
        return bool(self.column_sources.max() >= 0)

    @cached_property
    def has_slots(self) -> bool:
        return self.is_shared or not self.columns["real"][self.declared_ages].all()

    @cached_property
    def has_hidden_fields(self) -> bool:
        return any(f.seen == "none" for member in self.members for f in member.fields.values())
