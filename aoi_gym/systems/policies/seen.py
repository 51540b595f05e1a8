"""What a policy sees of one state: which columns of a row, under which names."""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiled_seen import Place
from aoi_gym.errors import unknown
from aoi_gym.scenario import Scenario
from aoi_gym.systems.fields import Choice
from aoi_gym.systems.layout import StateLayout
from aoi_gym.systems.member import MASKS, Member
from aoi_gym.systems.runtime.decisions import ALWAYS, DECIMAL, SHOWN
from aoi_gym.systems.runtime.plain_state import FieldError

READ_ONLY = (
    "a policy may change neither seen nor the parameters; work on a copy, as in seen.age.copy()"
)


class SeenField(NamedTuple):
    """Where a field's numbers lie in a row, in its shape, and their NumPy type."""

    columns: np.ndarray
    dtype: str
    is_hidden: bool = False


Fields = dict[Any, SeenField]
"""By name. A source's own field on a shared channel is under the pair of its number and the name."""


def _masks(columns: Any, size: int) -> Fields:
    """Return ``allowed``: at these columns or, if they are None, all true. A ``Box`` has none."""
    return (
        {"allowed": SeenField(np.full(size, ALWAYS) if columns is None else columns, "?")}
        if size
        else {}
    )


def fields_of(
    layout: StateLayout, columns: np.ndarray, member: Member, masks: Any = None, agents: int = 0
) -> Fields:
    """Return the fields of a system's layout.

    Args:
        columns: the column that each entry of the observation shows.
        member: has the hidden fields and the actions.
        masks: the columns of ``allowed``, if the layout does not have them.
        agents: their number, if the layout is the view of one.
    """

    def hidden(shape: tuple[int, ...]) -> np.ndarray:
        # Code for several variants of a system may name one in a branch that it does not take. That
        # compiles only if the field has the shape with which the other variants show it.
        return np.zeros(shape[1:] if shape[:1] == (agents,) else shape, int)

    found = {
        name: SeenField(hidden(field.shape), "i8" if field.whole else "f8", is_hidden=True)
        for name, field in member.fields.items()
        if field.seen == "none"
    }
    for name, (field, entries) in layout.places.items():
        own = columns[entries[..., 0] if isinstance(field, Choice) else entries]
        found[name] = SeenField(np.asarray(own), "i8" if field.whole else "f8")
    own_masks = found.pop(MASKS, None)
    masks = own_masks.columns if masks is None and own_masks else masks
    return _masks(masks, member.own_actions.mask_size) | found


def built_in_fields(scenario: Scenario) -> Fields:
    """Return the fields of a built-in model, whose rows have its observation and then its masks."""
    layout, size = scenario.layout, scenario.actions.mask_size
    found = {name: SeenField(entries, "f8") for name, (entries, _) in layout.entries().items()}
    return _masks(layout.size + np.arange(size), size) | found


def only(fields: Fields, names: Container[Any]) -> Fields:
    """Return the fields that have one of these names, in the order of their columns."""
    kept = {name: field for name, field in fields.items() if name in names}
    return dict(sorted(kept.items(), key=lambda item: item[1].columns.flat[0]))


def places_of(fields: Fields) -> dict[Any, Place]:
    """Return where the fields lie once they have been copied out of a row, one after another."""
    places: dict[Any, Place] = {}
    first = 0
    for name, (columns, dtype, is_hidden) in fields.items():
        places[name] = None if is_hidden else first, dtype, columns.shape
        first += 0 if is_hidden else columns.size
    return places


def shown_of(fields: Fields) -> np.ndarray:
    """Return the ``SHOWN`` records by which the fields are copied out of a row."""
    visible = [field for field in fields.values() if not field.is_hidden]
    shown = np.zeros(sum(field.columns.size for field in visible), SHOWN)
    if visible:
        shown["column"] = np.concatenate([field.columns.ravel() for field in visible])
        kinds = [DECIMAL * (field.dtype == "f8") for field in visible]
        shown["real"] = np.repeat(kinds, [field.columns.size for field in visible])
    return shown


def unseen(name: str, fields: Fields) -> str:
    """Say why a policy cannot read this name."""
    names = [
        each for each, field in fields.items() if isinstance(each, str) and not field.is_hidden
    ]
    if name in fields:
        return (
            f'seen.{name} is hidden, since state() declares it seen="none". '
            f"A policy sees: {', '.join(names)}"
        )
    if any(isinstance(key, tuple) and key[1] == name for key in fields):
        return f"only some sources have the field {name}, so read source i's as seen[i].{name}"
    return str(unknown("seen field", name, names))


class PlainSeen:
    """The ``seen`` of a policy that runs as plain Python. On a shared channel, ``seen[i]`` is source i's."""

    def __init__(self, words: np.ndarray, places: dict[Any, Place], fields: Fields) -> None:
        vars(self).update(_words=words, _places=places, _fields=fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        first, dtype, shape = self._places.get(name, (None, "", ()))
        if first is None:
            raise UnseenField(unseen(name, self._fields))
        words = self._words[first : first + math.prod(shape)]
        values = (words != 0 if dtype == "?" else words.view(dtype).copy()).reshape(shape)
        values.flags.writeable = False
        vars(self)[name] = values if shape else values.item()
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise FieldError(READ_ONLY)

    def __getitem__(self, source: int) -> "PlainSeen":
        def own(named: dict[Any, Any]) -> dict[Any, Any]:
            pairs = ((key, item) for key, item in named.items() if isinstance(key, tuple))
            return {key[1]: item for key, item in pairs if key[0] == source}

        if not (places := own(self._places)):
            raise IndexError(f"there is no seen[{source!r}]; read a field, as in seen.age")
        return PlainSeen(self._words, places, own(self._fields))

    def __repr__(self) -> str:
        names = (
            n for n, place in self._places.items() if isinstance(n, str) and place[0] is not None
        )
        return f"Seen({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


class UnseenField(FieldError, AttributeError):
    """A policy read a field that is hidden, or that there is not."""
