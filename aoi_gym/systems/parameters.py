"""Check a system's parameters, with errors that name them."""

import math
from numbers import Real
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from aoi_gym.errors import InputError
from aoi_gym.scenario.fields import LARGEST, explain

MOST_NUMBERS = 2**22


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def numbers(
    name: str,
    value: Any,
    shape: tuple[int | None, ...] = (),
    low: float = 0,
    high: float = LARGEST,
    *,
    whole: bool = False,
) -> Any:
    """Check a parameter, and return it as an array of this shape, or a number. One number fills an array.

    Args:
        shape: None in it stands for any length.
        whole: whether only whole numbers will do.
    """
    items = np.array(value, object) if not isinstance(value, str) else np.array(None)
    lengths = " by ".join("N" if size is None else str(size) for size in shape)
    kind = "list" if len(shape) == 1 else "table"
    wanted = f"a {kind} of {lengths} numbers" if shape else "a number"
    if not items.ndim and None not in shape:
        items = np.broadcast_to(items, shape)  # type: ignore[arg-type]
    sizes = zip(shape, items.shape, strict=False)
    fits = items.ndim == len(shape) and all(wanted in (None, found) for wanted, found in sizes)
    if not (fits and 0 < items.size <= MOST_NUMBERS and all(map(_is_number, items.flat))):
        raise InputError(f"{name} must be {wanted}, not {value!r:.60}")
    for place, item in np.ndenumerate(items):
        if not low <= item <= high or (whole and item != math.floor(item)):
            where = name + "".join(f"[{k}]" for k in place) if np.ndim(value) else name
            span = f"from {low:g} to {high:g}" if high < LARGEST else f"of at least {low:g}"
            number = "a whole number" if whole else "a number"
            raise InputError(f"{where} must be {number} {span}, not {item!r}")
    array = items.astype(np.int64 if whole else float)
    return array if shape else array.item()


def checked(name: str, value: Any, kind: Any) -> Any:
    """Check a parameter against a type that Pydantic knows, such as ``list[Source]``, and return it."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        message = str(explain(error))
        joint = "" if message.startswith("[") else "." if error.errors()[0]["loc"] else " "
        raise InputError(f"{name}{joint}{message}") from None
