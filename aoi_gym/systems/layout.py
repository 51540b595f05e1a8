"""Where a system's fields lie in an observation, and the named arrays that read one."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from aoi_gym.errors import InputError, unknown
from aoi_gym.systems.fields import Choice, Field
from aoi_gym.systems.member import MASKS, Member

MOST_ENTRIES = 2**22
"""The most numbers in one observation."""


class Place(NamedTuple):
    field: Field
    entries: np.ndarray  # in the field's shape; a Choice has one more axis, for its options


def _chosen(one_hot: np.ndarray) -> np.ndarray:
    """Return ``argmax`` along the last axis, which NumPy is slow at if that is short."""
    chosen, top = np.zeros(one_hot.shape[:-1], np.int8), one_hot[..., 0]
    for option in range(1, one_hot.shape[-1]):
        chosen = np.maximum(chosen, (one_hot[..., option] > top) * np.int8(option))
        top = np.maximum(top, one_hot[..., option])
    return chosen


class Seen:
    """The fields of one observation or a batch, as attributes, in the system's own units.

    On a shared channel each field that all sources have gains an axis for them, and ``seen[i]``
    has all of source i's. Where there are masks, and no field of that name, ``allowed`` has them.
    """

    def __init__(self, observation: np.ndarray, layout: "StateLayout") -> None:
        self._observation, self._layout = observation, layout

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "allowed" and name not in self._layout.places and MASKS in self._layout.places:
            return self._observation[..., self._layout.places[MASKS].entries] > 0
        if name not in self._layout.places:
            raise AttributeError(str(unknown("seen field", name, self._layout.names)))
        field, entries = self._layout.places[name]
        lanes = self._observation.shape[:-1]
        values = self._observation[..., self._layout.index_of(name)].reshape(
            (*lanes, *entries.shape)
        )
        if isinstance(field, Choice):
            is_few = field.options <= 4 and values.size > 256
            values = _chosen(values) if is_few else values.argmax(axis=-1)
        setattr(self, name, values.astype(np.int64 if field.whole else float))
        return vars(self)[name]

    def __getitem__(self, source: int) -> "Seen":
        return Seen(self._observation, self._layout.of_sources[source])

    def __dir__(self) -> list[str]:
        return self._layout.names

    def __repr__(self) -> str:
        return f"Seen({', '.join(f'{name}={getattr(self, name)}' for name in dir(self))})"


class StateLayout:
    """Where a state's seen numbers lie in an observation. A ``Choice`` is one-hot encoded.

    Attributes:
        columns: for each entry of an observation, the column of the state that it shows.
        options: for each entry, the option for which it is 1, or −1 if it shows the number itself.
        places: the fields, by name.
        of_sources: on a shared channel, each source's own fields.
    """

    def __init__(self, columns: np.ndarray, options: np.ndarray, places: dict[str, Place]) -> None:
        self.columns, self.options, self.places = columns, options, places
        self.size, self.names = columns.size, [name for name in places if name != MASKS]
        self.of_sources: list[StateLayout] = []
        self._indices: dict[str, Any] = {}

    def index_of(self, name: str) -> Any:
        """Return what cuts a field's entries out of an observation: if possible a slice, for speed."""
        if name not in self._indices:
            entries = self.places[name].entries.ravel()
            step = int(entries[1] - entries[0]) if entries.size > 1 else 1
            is_even = step > 0 and np.all(np.diff(entries) == step)
            self._indices[name] = slice(entries[0], entries[-1] + 1, step) if is_even else entries
        return self._indices[name]

    @cached_property
    def alone(self) -> tuple["StateLayout", np.ndarray]:
        """For one source of a shared channel: the layout of its own observation, and the entries of that."""
        entries = np.concatenate([place.entries.ravel() for place in self.places.values()])
        places = {
            name: Place(field, own - entries[0]) for name, (field, own) in self.places.items()
        }
        return StateLayout(self.columns[entries], self.options[entries], places), entries

    @cached_property
    def outline(self) -> list[Any]:
        """The size, and each field's name, kind and shape, as plain data."""
        fields = ([n, type(p.field).__name__, *p.entries.shape] for n, p in self.places.items())
        return [self.size, *fields]

    def space(self, columns: np.ndarray) -> spaces.Box:
        """Return the observation space, given the state's ``COLUMN`` records."""
        is_option, shown = self.options >= 0, columns[self.columns]
        low, high = np.where(is_option, 0, shown["low"]), np.where(is_option, 1, shown["high"])
        return spaces.Box(low.astype("f4"), np.maximum(high, low + 1).astype("f4"))

    def entries(self) -> dict[str, tuple[np.ndarray, bool]]:
        """Return where each field lies in an observation, and whether it is a ``Choice``."""
        places = ((name, *self.places[name]) for name in self.names)
        return {name: (entries, isinstance(field, Choice)) for name, field, entries in places}

    def observe(self, values: np.ndarray) -> np.ndarray:
        """Return the observations of (K, W) states, whose numbers are all floats."""
        shown = values[:, self.columns]
        return np.where(self.options >= 0, shown == self.options, shown).astype(np.float32)

    def values(self, observations: np.ndarray) -> np.ndarray:
        """Return the shown columns of the states behind some observations. This inverts ``observe``."""
        firsts = np.flatnonzero(np.diff(self.columns, prepend=-1))
        if firsts.size == self.size and self.options.max() < 0:
            return observations.astype(float)
        return np.add.reduceat(observations * np.abs(self.options), firsts, axis=1)

    def read(self, observation: np.ndarray) -> Seen:
        """Return the named fields of one observation or a batch."""
        observation = np.asarray(observation)
        if observation.shape[-1:] != (self.size,):
            raise InputError(
                f"this system has observations of size {self.size}, not of shape {observation.shape}"
            )
        return Seen(observation, self)

    def for_agents(self, agents: int) -> tuple["StateLayout", np.ndarray]:
        """Return the layout of one agent's observation, and each agent's indices into the whole one."""
        places, parts, size = {}, [np.zeros((agents, 0), int)], 0
        for name, (field, entries) in self.places.items():
            each = entries
            if field.seen != "own":
                each = np.broadcast_to(entries, (agents, *entries.shape))
            places[name] = Place(field, size + np.arange(each[0].size).reshape(each.shape[1:]))
            parts.append(each.reshape(agents, -1))
            size += each[0].size
        views = np.hstack(parts)
        return StateLayout(self.columns[views[0]], self.options[views[0]], places), views


def _common(each: Sequence[dict[str, Place]]) -> dict[str, Place]:
    """Return the fields that every source has in the same form, stacked."""

    def form(place: Place | None) -> Any:
        return place and (type(place.field), place.field.whole, place.entries.shape)

    return {
        name: Place(place.field, np.stack([own[name].entries for own in each]))
        for name, place in each[0].items()
        if all(form(own.get(name)) == form(place) for own in each)
    }


def lay_out(members: Sequence[Member], is_shared: bool, hidden: bool = False) -> StateLayout:
    """Return the layout of the members' seen fields or, with ``hidden``, of all their fields."""
    columns, options, each, size, first = [np.zeros(0, int)], [np.zeros(0, int)], [], 0, 0
    for member in members:
        places = {}
        for name, field in member.fields.items():
            if field.seen == "none" and not hidden:
                continue
            codes = np.arange(field.options) if isinstance(field, Choice) else np.array(-1)
            count = field.size * codes.size
            if size + count > MOST_ENTRIES:
                raise InputError(
                    f"an observation may hold {MOST_ENTRIES:,} numbers, one for each option of a "
                    f"Choice; make the field {name!r} smaller, a Count, or unseen"
                )
            places[name] = Place(field, size + np.arange(count).reshape(field.shape + codes.shape))
            columns.append(np.repeat(first + member.columns_of(name).ravel(), codes.size))
            options.append(np.tile(codes.ravel(), field.size))
            size += count
        each.append(places)
        first += member.width
    if not size:
        raise InputError('every field is seen="none"; show the scheduler at least one')
    entries = np.concatenate(columns), np.concatenate(options)
    layout = StateLayout(*entries, _common(each) if is_shared else each[0])
    layout.of_sources = [StateLayout(*entries, places) for places in each] if is_shared else []
    return layout
