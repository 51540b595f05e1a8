"""The ``state`` that a plain step is given. ``_jit.compiled_state`` has the compiled one, with these rules
too.

- Assigning to a field copies the values into it. An array that was read from it keeps the old ones.
- A whole field refuses a fraction, which NumPy would cut off.
"""

from typing import Any

import numpy as np

from aoi_gym.errors import unknown

_WHOLE = int, np.integer, np.bool_


class FieldError(Exception):
    """A step wrote to a field what it cannot hold. The message has the field and the fix."""


def _fraction_error(name: str, what: object) -> FieldError:
    return FieldError(
        f"state.{name} holds whole numbers, not {what}; round the value, count in smaller units, "
        "or declare the field Real() or Age(slots=False)"
    )


def _check_whole(name: str, value: Any) -> None:
    if not isinstance(value, _WHOLE) and (numbers := np.asarray(value)).dtype.kind == "f":
        is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
        if not is_whole.all():
            raise _fraction_error(name, f"{numbers[~is_whole].flat[0]:g}")


class WholeArray(np.ndarray):
    """A whole field, or a part of one. What is computed from it is an ordinary array."""

    field = ""

    def __array_finalize__(self, parent: Any) -> None:
        if self.base is not None and isinstance(parent, WholeArray):
            self.field = parent.field if np.may_share_memory(self, parent) else ""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.field:
            _check_whole(self.field, value)
        super().__setitem__(index, value)

    def fill(self, value: Any) -> None:
        self[...] = value


def _in_place(operation: Any) -> Any:
    """Return a method such as ``+=``. NumPy refuses all floats there, and this takes those that are whole."""

    def change(self: WholeArray, other: Any) -> Any:
        if not self.field:
            return operation(self, other, out=self)
        self[...] = operation(np.asarray(self), other)
        return self

    return change


_OPERATIONS = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.true_divide}
for _name, _operation in _OPERATIONS.items():
    setattr(WholeArray, f"__i{_name}__", _in_place(_operation))


def _as_field(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f":
        return array
    whole = array.view(WholeArray)
    whole.field = name
    return whole


class PlainState:
    """A state whose attributes are the fields. ``homes`` has the memory that holds each between steps."""

    def __init__(self, homes: dict[str, np.ndarray]) -> None:
        arrays = {name: _as_field(name, home) for name, home in homes.items() if home.ndim}
        vars(self).update(_homes=homes, _arrays=arrays, _given={})

    def _open(self) -> None:
        """Take the values in the memory."""
        self._given.clear()
        numbers = {name: home.item() for name, home in self._homes.items() if not home.ndim}
        vars(self).update(numbers | self._arrays)

    def _hold(self, ceilings: dict[str, float]) -> None:
        """Bring each age that has passed its ceiling back to it."""
        for name, ceiling in ceilings.items():
            if name in self._arrays:
                np.minimum(vars(self)[name], ceiling, out=vars(self)[name])
            else:
                setattr(self, name, min(vars(self)[name], ceiling))

    def _close(self) -> None:
        """Put the arrays that were assigned into the memory."""
        for name, (given, as_it_was) in self._given.items():
            if not np.array_equal(given, as_it_was, equal_nan=True):
                raise FieldError(
                    f"an array was changed after it was assigned to state.{name}, which took a "
                    f"copy; change state.{name} itself, or assign the array last"
                )
        for name, array in self._arrays.items():
            if vars(self)[name] is not array:
                self._homes[name][...] = vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(str(unknown("field", name, vars(self).get("_homes", ()))))

    def __setattr__(self, name: str, value: Any) -> None:
        if (home := self._homes.get(name)) is None:
            self.__getattr__(name)
        if value is vars(self)[name]:  # as it is after `state.age += 1`
            return
        if home.dtype.kind == "i":
            _check_whole(name, value)
        new = np.empty_like(home) if home.ndim else home
        try:
            new[...] = value
        except ValueError:
            raise FieldError(
                f"state.{name} has the shape {home.shape}, and was given {np.shape(value)}; "
                "mend the value, or the field in state()"
            ) from None
        if home.ndim:
            self._watch(name, value)
        vars(self)[name] = _as_field(name, new) if home.ndim else new.item()

    def _watch(self, name: str, value: Any) -> None:
        """Remember an array of the step's own, since a later change to it would not reach the field."""
        self._given.pop(name, None)
        if isinstance(value, np.ndarray) and value.flags.writeable:
            fields = (vars(self)[each] for each in self._arrays)
            if not any(np.may_share_memory(value, field) for field in fields):
                self._given[name] = value, value.copy()

    def __repr__(self) -> str:
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in self._homes)})"
