"""How each kind of policy is attached to a problem: who runs it, what it sees and what it answers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.actions import Actions
from aoi_gym.errors import InputError
from aoi_gym.scenario import Scenario
from aoi_gym.systems.layout import StateLayout
from aoi_gym.systems.member import MASKS
from aoi_gym.systems.policies.seen import Fields, built_in_fields, fields_of
from aoi_gym.systems.runtime.decisions import ALWAYS
from aoi_gym.systems.runtime.reach import Owner


class Attachment(NamedTuple):
    """A policy's parts in one problem.

    Attributes:
        owners: what each part gets as ``self``.
        fields: what each part sees.
        actions: the actions that ``predict`` gives.
        layout: that of the observations that it gets.
        rows_of: from a batch of those to rows.
        each_agent: whether the parts are agents, of which ``predict`` asks the first for all.
    """

    owners: Sequence[Owner]
    fields: Sequence[Fields]
    actions: Actions
    layout: Any
    rows_of: Callable[[np.ndarray], np.ndarray]
    each_agent: bool = False


def to_built_in(scenario: Scenario, needs_masks: Callable[[], bool]) -> Attachment:
    """Attach a policy to a built-in model. Its masks take time, so they are made only if they are needed."""
    size, mask_size = scenario.layout.size, scenario.actions.mask_size

    def rows_of(observations: np.ndarray) -> np.ndarray:
        scenario.layout.read(observations)  # which checks their size
        rows = np.empty((len(observations), size + mask_size), np.int64)
        rows.view(float)[:, :size] = observations
        rows[:, size:] = scenario.action_masks(observations) if mask_size and needs_masks() else 1
        return rows

    fields = built_in_fields(scenario)
    return Attachment([Owner(scenario)], [fields], scenario.actions, scenario.layout, rows_of)


def _decoder(system: Any, layout: StateLayout) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from observations to rows, in which all that they do not show is 0."""
    shown = layout.columns[np.diff(layout.columns, prepend=-1) != 0]

    def rows_of(observations: np.ndarray) -> np.ndarray:
        values = np.zeros((len(observations), system.columns.size))
        values[:, shown] = layout.values(layout.read(observations)._observation)
        return system.rows(values)

    return rows_of


def may_send(system: Any) -> np.ndarray:
    """Return, for each source that the actions name, the column of its mask, or ``ALWAYS``."""
    masks = [
        first + member.columns_of(MASKS).ravel() if MASKS in member.fields else None
        for member, first in zip(system.members, system.first_columns, strict=True)
    ]
    if system.is_shared:
        return np.array([ALWAYS if own is None else own[1] for own in masks])
    if masks[0] is None:
        return np.full(system.senders, ALWAYS)
    return masks[0][1::2] if system.actions.shape else masks[0][: system.senders]


def mask_columns(system: Any) -> np.ndarray:
    """Return the column of each entry of the system's ``action_masks``, or ``ALWAYS``."""
    if system.is_shared:
        return np.tile(np.append(may_send(system), ALWAYS), system.channels)
    if MASKS in system.members[0].fields:
        return system.members[0].columns_of(MASKS).ravel()
    return np.full(system.actions.mask_size, ALWAYS)


def to_system(system: Any, gives_priority: bool, central: bool) -> Attachment:
    """Attach a policy to a ``SystemScenario``: as its scheduler, each agent or each source's priority."""
    layout, members = system.layout, system.members
    of_sources = [
        fields_of(own, layout.columns, member)
        for own, member in zip(layout.of_sources or [layout], members, strict=True)
    ]
    if gives_priority:
        if system.agents:
            raise InputError(f"{system.model} has agents, and no priorities; use @policy")
        return Attachment(members, of_sources, system.actions, layout, _decoder(system, layout))
    if system.agents and not central:
        view = system.policy_view
        each = [
            fields_of(view.layout, layout.columns[own], members[0], agents=system.agents)
            for own in view.entries
        ]
        rows_of = _decoder(system, view.layout)
        return Attachment(members * len(each), each, view.actions, view.layout, rows_of, True)
    fields, owner = fields_of(layout, layout.columns, members[0], mask_columns(system)), members[0]
    if system.is_shared:
        owner = Owner(system.system, system.twin)
        for number, own in enumerate(of_sources):
            fields |= {(number, name): field for name, field in own.items()}
    return Attachment([owner], [fields], system.actions, layout, _decoder(system, layout))
