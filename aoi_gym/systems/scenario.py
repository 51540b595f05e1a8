"""A system with its parameters fixed, as the rest of the package sees it."""

import itertools
import pickle
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from aoi_gym._support.identity import FINGERPRINT_VERSION
from aoi_gym._support.importing import allow_imports, folder_of
from aoi_gym._support.step_budget import note_if_asked_by_user
from aoi_gym._support.text import html_table
from aoi_gym.errors import InputError
from aoi_gym.scenario.fields import as_plain_data
from aoi_gym.scenario.files import SYSTEMS, version_for
from aoi_gym.scenario.problem import Length, Problem, Trait, as_problem
from aoi_gym.systems.arguments import copy_with_arguments
from aoi_gym.systems.layout import StateLayout, lay_out
from aoi_gym.systems.lists import has_lists, with_arrays
from aoi_gym.systems.member import MASKS, Member
from aoi_gym.systems.pilot_run import PilotRun
from aoi_gym.systems.policies.bound import BoundPolicy
from aoi_gym.systems.policies.declaring import DeclaredRule, Rule, declaration_of
from aoi_gym.systems.policy_view import AgentView, SchedulerView
from aoi_gym.systems.runtime.compiled_system import CompiledSystem
from aoi_gym.systems.runtime.stepper import Stepper
from aoi_gym.systems.system import SharedChannel, System
from aoi_gym.tallies import entry_labels

ENV_ID = "AoI/System-v0"


def _unpickle(folders: list[str], system: bytes, name: str) -> "SystemScenario":
    for folder in folders:
        allow_imports(folder)
    return SystemScenario(pickle.loads(system), name)


class SystemScenario(CompiledSystem, Problem):
    """The ``Problem`` of a user-defined system.

    It keeps its own copy of the ``system``, so later changes to the original do not reach it.
    """

    def __init__(
        self, system: System, name: str | None = None, member: Member | None = None
    ) -> None:
        """Take a copy of a system or, with its ``member``, one that a shared channel has copied already."""
        kind = type(system)
        if kind.step is System.step and not isinstance(system, SharedChannel):
            system.step(None, None, None)  # says that it is missing
        super().__init__(system := system if member else copy_with_arguments(system), member)
        if kind is SharedChannel and len(kinds := set(map(type, system._members()))) == 1:
            kind = kinds.pop() if kinds <= set(SYSTEMS.values()) else kind  # then it is that model
        self.kind = kind
        self.model = next((key for key, known in SYSTEMS.items() if known is kind), kind.__name__)
        self.name = name or self.model
        self.layout, self.tallies, self.column_sources  # noqa: B018  What is ill declared is refused at once.

    @property
    def is_loadable(self) -> bool:
        return self.kind in SYSTEMS.values()

    @property
    def env_id(self) -> str:
        return f"AoI/{self.kind.__name__}-v0" if self.is_loadable else ENV_ID

    @property
    def is_debugged(self) -> bool:
        return not all(getattr(member.system, "compiled", True) for member in self.distinct_members)

    @cached_property
    def layout(self) -> StateLayout:
        return lay_out(self.members, self.is_shared)

    @cached_property
    def policy_view(self) -> Any:
        return AgentView(self) if self.agents else SchedulerView(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the system. A class from a file that was named as ``FILE.py:NAME`` takes its code along."""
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

    def to_table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"version": version_for(self), "name": self.name}
        if not self.is_loadable:
            code = {"fingerprint": self.fingerprint, "fingerprint_version": FINGERPRINT_VERSION}
            return table | {"system": self.model, **code, "parameters": as_plain_data(self.system)}
        table["model"] = self.model
        if not self.is_shared:
            return table | as_plain_data(self.system)
        runs = itertools.groupby(as_plain_data(member.system) for member in self.members)
        sources = [source | {"count": len(list(run))} for source, run in runs]
        return table | {"channels": self.channels, "sources": sources}

    @property
    def description(self) -> str:
        extras = [f"{self.channels} channels"] if self.channels > 1 else []
        extras += [f"{self.agents} agents"] if self.agents else []
        extras += ["a mission"] if self.is_mission else []
        return ", ".join([self.model, *extras])

    @property
    def age_ceilings(self) -> np.ndarray:
        return self.ceilings[self.reported_ages]

    @cached_property
    def names(self) -> list[str]:
        labels = []
        for member in self.members:
            labels += entry_labels({name: member.fields[name].shape for name in member.ages})
        one_each = self.is_shared and len(labels) == len(self.members)
        if one_each or (not self.is_shared and labels[:1] == ["age[0]"]):
            noun = "agent" if len(labels) == self.agents else "source"
            return [f"{noun} {k}" for k in range(len(labels))]
        owners = np.searchsorted(self.first_columns, self.reported_ages, side="right") - 1
        if self.is_shared:
            return [f"source {k} {label}" for k, label in zip(owners, labels, strict=True)]
        return labels

    @property
    def outline(self) -> list[Any]:
        actions = self.actions
        return [self.layout.outline, [*actions.shape], actions.low.tolist(), actions.high.tolist()]

    @property
    def senders(self) -> int:
        return len(self.members) if self.is_shared else len(self)

    def read(self, observation: np.ndarray) -> Any:
        """Return the named fields of an observation or a batch. With agents it may be one agent's view."""
        if self.agents and np.shape(observation)[-1:] == (self.policy_view.layout.size,):
            return self.policy_view.layout.read(observation)
        return self.layout.read(observation)

    def own_space(self) -> Any:
        """Return a new copy of the space that ``actions()`` declares."""
        return self.system.actions() if self.is_shared else self.members[0].call("actions")

    def action_masks(self, observation: np.ndarray) -> np.ndarray:
        width = np.shape(observation)[-1:]
        if self.agents and (self.policy_view.layout.size,) == width != (self.layout.size,):
            return self.policy_view.masks_in(np.asarray(observation))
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
    def has_masks(self) -> bool:
        return any(MASKS in member.fields for member in self.distinct_members)

    def stepping(self) -> Stepper:
        note_if_asked_by_user("the system's own step or parameters")
        return Stepper(self)

    @cached_property
    def whole_layout(self) -> StateLayout:
        """The layout of all fields, the hidden ones too."""
        return lay_out(self.members, self.is_shared, hidden=True)

    @cached_property
    def twin(self) -> Any:
        """The system as its methods see it. See ``lists.py``."""
        if not self.is_shared:
            return self.members[0].twin
        twin = with_arrays(self.system)
        vars(twin)["sources"] = tuple(member.twin for member in self.members)
        return twin

    def own(self, name: str) -> Any:
        """Return the system's optional method of this name, bound, or None. It is not one run on states."""
        first = self.members[0]
        if name == "draw":  # a shared channel has its first source's, which is given all of them
            is_same = all(type(member.system) is type(first.system) for member in self.members)

            def draw(*arguments: Any) -> Any:
                return first.attempt(lambda system: system.draw(*arguments))

            return draw if is_same and first.method(name) else None
        if not callable(getattr(type(self.system), name, None)) or name in vars(self.system):
            return None
        return getattr(self.twin, name) if self.is_shared else partial(first.call, name)

    def _rules_of(self, system: Any) -> dict[str, Rule]:
        rules = system.rules() if self.own("rules") else {}
        if not isinstance(rules, dict) or not all(isinstance(name, str) for name in rules):
            raise InputError(f"{self.model}.rules() must return a dict from names to functions")

        def as_rule(rule: Any) -> Rule:
            if declaration_of(rule):
                return DeclaredRule(
                    getattr(rule, "__self__", system), [getattr(rule, "__func__", rule)]
                )
            return rule if isinstance(rule, Rule) else Rule(rule)

        return {name: as_rule(rule) for name, rule in rules.items()}

    def bind(self, functions: Sequence[Any]) -> BoundPolicy:
        """Make a policy of one decorated function or, for priorities, of one for each source."""
        return BoundPolicy(functions, self)

    @cached_property
    def rules_on_lists(self) -> dict[str, Rule]:
        """The system's rules with its parameters left as lists; empty if it has no lists, or that fails."""
        if any(member.has_lists for member in self.members) or has_lists(self.system, self.twin):
            with suppress(Exception):
                return self._rules_of(self.system)
        return {}

    @cached_property
    def own_rules(self) -> dict[str, Rule]:
        """The system's own policies, by name."""
        try:
            return self._rules_of(self.twin)
        except Exception:
            if not self.rules_on_lists:
                raise
            return self.rules_on_lists

    @property
    def rules_key(self) -> str:
        # The fingerprint is fixed when the step is compiled. A rule is made later, and then sees any
        # global variable that the user has changed since.
        return self.fingerprint + self._digest_now()

    @cached_property
    def offers(self) -> frozenset[str]:
        # Users' policies may name "a state" in their needs.
        offers = {"a state", Trait.STEPPING}
        offers.update([Trait.SHARED_CHANNEL] * self.is_shared)
        offers.update([Trait.HIDDEN_STATE] * bool(self.agents or self.has_hidden_fields))
        offers.add(Trait.SLOTS if self.has_slots else Trait.CONTINUOUS_TIME)
        if not self.agents:
            sources, actions = self.senders, self.actions
            one_of_them = not actions.shape and actions.mask_size in (sources, sources + 1)
            any_of_them = actions.shape == (sources,) and np.all(actions.options == 2)
            if self.is_shared or (sources > 1 and (one_of_them or any_of_them)):
                offers.add(Trait.SOURCE_ACTIONS)
        return frozenset(offers)

    @cached_property
    def pilot(self) -> PilotRun:
        """What a short run under random actions shows."""
        return PilotRun(self, lambda: [source.pilot for source in self.lone_sources])

    @cached_property
    def lone_sources(self) -> list["SystemScenario"]:
        """On a shared channel, each source as a scenario of its own. Equal ones are one object."""
        if not self.is_shared:
            return []
        distinct: dict[str, SystemScenario] = {}
        of_member = {}
        for member in self.distinct_members:
            alone = SystemScenario(member.system, member=member)
            if id(member) in self.entry_points:  # it has been compiled and cross-checked already
                alone.entry_points = {id(member): self.entry_points[id(member)]}
            of_member[id(member)] = distinct.setdefault(alone.fingerprint, alone)
        return [of_member[id(member)] for member in self.members]

    @cached_property
    def limit_numbers(self) -> list[np.ndarray]:
        """For each source of a shared channel, the indices of its own limits among all the limits."""
        tallies = self.tallies
        numbers = {key: k for k, key in enumerate(zip(tallies.entries, tallies.signs, strict=True))}
        found = []
        for source, entries in zip(self.lone_sources, self.tally_entries, strict=True):
            keys = zip(entries[source.tallies.entries], source.tallies.signs, strict=True)
            found.append(np.array([numbers[key] for key in keys], int))
        return found

    @property
    def pace(self) -> float:
        return self.pilot.pace

    @property
    def episode_length(self) -> Length:
        return self.pilot.length

    @property
    def typical_cost(self) -> float:
        return self.pilot.typical_cost


as_problem.register(System, SystemScenario)
