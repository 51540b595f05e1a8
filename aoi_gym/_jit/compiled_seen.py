"""The ``seen`` that a compiled policy is given: read-only fields, in a row of 8-byte words."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr

from aoi_gym._jit.compiled_state import ReadOnlyType, UnknownField, raise_if

_WORD = ir.IntType(64)
Place = tuple[int | None, str, tuple[int, ...]]
"""A field's first word, or None if it is hidden; its NumPy type; and its shape."""


class SeenType(ReadOnlyType):
    """The Numba type of the fields at these places. A boolean is the lowest byte of its word."""

    def __init__(self, places: dict[str, Place]) -> None:
        self.places = places
        super().__init__(f"Seen({places})")

    def type_of(self, name: str) -> Any:
        """Return the Numba type of a field."""
        _, dtype, shape = self.places[name]
        number, order = numba.from_dtype(np.dtype(dtype)), "A" if dtype == "?" else "C"
        return types.Array(number, len(shape), order, readonly=True) if shape else number


@extending.register_model(SeenType)
class _SeenModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SeenType) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)


@infer_getattr
class _SeenAttributes(AttributeTemplate):
    key = SeenType

    def generic_resolve(self, seen: SeenType, name: str) -> Any:
        if name not in seen.places:
            raise UnknownField(name)
        return seen.type_of(name)


@lower_getattr_generic(SeenType)
def _read_field(context: Any, builder: Any, seen: SeenType, row: Any, name: str) -> Any:
    (first, _, shape), kind = seen.places[name], seen.type_of(name)
    if first is None:  # as in Python, only a branch that is taken fails
        raise_if(context, builder, cgutils.true_bit, "a hidden field was read")
    item = context.get_data_type(getattr(kind, "dtype", kind))
    data = builder.bitcast(builder.gep(row, [_WORD(8 * (first or 0))]), item.as_pointer())
    if not shape:
        return context.unpack_value(builder, kind, data)
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=data,
        shape=list(map(_WORD, shape)),
        strides=[_WORD(8 * math.prod(shape[axis + 1 :])) for axis in range(len(shape))],
        itemsize=_WORD(context.get_abi_sizeof(item)),
        meminfo=None,
    )
    return array._getvalue()


def seen_opener(kind: SeenType) -> Any:
    """Return the compiled function that makes a ``seen`` from the address of its row."""

    @extending.intrinsic
    def open_seen(_typing: Any, _row: Any) -> Any:
        return kind(types.voidptr), lambda _context, _builder, _signature, arguments: arguments[0]

    return open_seen
