"""Remember the arguments that a system was made with.

Its ``__post_init__`` may convert them, as from decibels. A sweep must make each point from the
arguments, since converting the results again would give another system.
"""

import copy
import weakref
from contextlib import suppress
from typing import Any, TypeVar

Thing = TypeVar("Thing")
Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_by_id: dict[int, Arguments] = {}
"""Each system's arguments, by its id. They are not kept in the system, whose attributes are the user's."""


def _keep(system: object, arguments: Arguments) -> None:
    _by_id[id(system)] = arguments
    weakref.finalize(system, _by_id.pop, id(system), None)


def remember(system: object, arguments: Arguments) -> None:
    """Keep a copy of a system's arguments, since ``__post_init__`` may change an array in place."""
    with suppress(Exception):  # what cannot be copied cannot be swept
        _keep(system, copy_with_arguments(arguments))


def arguments_of(system: object) -> Arguments | None:
    """Return the positional and keyword arguments that a system was made with, or None if unknown."""
    return _by_id.get(id(system))


def copy_with_arguments(thing: Thing) -> Thing:
    """Return a deep copy, in which each system remembers the arguments of its original."""
    copies: dict[int, Any] = {}
    made = copy.deepcopy(thing, copies)
    for original in copies.keys() & _by_id.keys():
        _keep(copies[original], _by_id[original])
    return made
