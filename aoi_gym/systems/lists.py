"""Give a system's methods its list parameters as NumPy arrays, and warn if that changes their results.

Up to version 0.3.0 only the methods that are run on states got arrays, and the others got the lists.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym._support.text import say_once
from aoi_gym.systems.fields import Field, Tally

_WIDEST = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}
"""The type that each kind of NumPy number is given, so that no sum wraps or rounds early."""


def as_parameter(value: Any) -> Any:
    """Return a parameter as a step sees it, compiled or not.

    One NumPy number becomes Python's own. Several numbers become an array that cannot be changed.
    """
    kinds = list | tuple | range | np.ndarray | np.generic
    if not isinstance(value, kinds) or hasattr(value, "_fields"):
        return value
    if isinstance(value, tuple) and {int, float} <= set(map(type, value)):
        return value  # its whole numbers may be meant as indices
    try:
        array = np.array(value, order="C")
    except ValueError:  # its rows differ in length
        return value
    if array.dtype.kind not in _WIDEST or (array.dtype.kind == "u" and np.any(array >= 2**63)):
        return value
    array = array.astype(_WIDEST[array.dtype.kind])
    array.flags.writeable = False
    return array if array.ndim else array.item()


def with_arrays(system: Any) -> Any:
    """Return a shallow copy of a system with ``as_parameter`` applied to its attributes and its class's."""
    twin, kind = copy.copy(system), type(system)
    of_class = {name: getattr(kind, name, None) for name in dir(kind) if name[:2] != "__"}
    shared = {name: value for name, value in of_class.items() if as_parameter(value) is not value}
    vars(twin).update({name: as_parameter(each) for name, each in (shared | vars(system)).items()})
    return twin


def has_lists(system: Any, twin: Any) -> bool:
    """Return whether ``with_arrays`` made an array of any list or tuple."""
    arrays = (name for name, value in vars(twin).items() if isinstance(value, np.ndarray))
    return any(isinstance(getattr(system, name, None), list | tuple) for name in arrays)


def _as_data(result: Any) -> Any:
    if isinstance(result, Field | Tally):
        result = vars(result)
    if isinstance(result, dict):
        return {name: _as_data(part) for name, part in result.items()}
    return result.tolist() if isinstance(result, np.ndarray | np.generic) else result


def needs_lists(on_arrays: Callable[[], Any], on_lists: Callable[[], Any], what: str) -> bool:
    """Run some code both ways, and return whether it works only on lists.

    If both ways work and their results differ, a notice names ``what`` it is.
    """
    try:
        before = _as_data(on_lists())
    except Exception:
        return False
    try:
        now = _as_data(on_arrays())
    except Exception:
        return True
    if now != before:
        say_once(
            f"{what} gets the parameters that are lists as NumPy arrays, and would give another result "
            "with lists. Check each `+`, `*` or `in` there. To hide this notice, pass arrays."
        )
    return False
