"""Structs that compiled code can use as ``self`` and ``chance``, with attributes and methods.

A struct's attributes are read from a block of 8-byte words, so the same machine code serves any
values of the same types. A number is one word (a complex one two), an array its address and then its
shape, and a record lies in the block itself. All of this uses Numba's extension interface.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

Sizes = tuple[int, ...]
"""For each axis of an array, its size if that is compiled in, and otherwise 0."""


def type_of(value: Any) -> Any:
    """Return the Numba type of an attribute. Arrays are read-only, since all lanes share them."""
    kind = numba.from_dtype(value.dtype)
    return types.Array(kind, value.ndim, "C", readonly=True) if value.ndim else kind


def block_of(values: Mapping[Any, Any]) -> np.ndarray:
    """Pack some arrays into a block of words. The 0-d ones are numbers or records.

    The block holds only the addresses of the others, so the caller must keep them alive.
    """
    words = [np.zeros(0, np.int64)]
    for value in values.values():
        if value.ndim:
            words.append(np.array([value.ctypes.data, *value.shape], np.int64))
        else:
            words.append(np.frombuffer(value.tobytes().ljust(8, b"\0"), np.int64))
    return np.concatenate(words)


def _read(context: Any, builder: Any, kind: Any, words: Any, sizes: Sizes = ()) -> tuple[Any, int]:
    """Return the value of a type that begins at ``words``, and how many words it takes."""

    def word(number: int) -> Any:
        return builder.load(builder.gep(words, [ir.IntType(64)(number)]))

    if isinstance(kind, types.BaseTuple):
        items: list[Any] = []
        size = 0
        for item_kind in kind:
            item, more = _read(
                context, builder, item_kind, builder.gep(words, [ir.IntType(64)(size)])
            )
            items, size = [*items, item], size + more
        return context.make_tuple(builder, kind, items), size
    if isinstance(kind, types.Record):
        return builder.bitcast(words, context.get_value_type(kind)), kind.size // 8
    if not isinstance(kind, types.Array):
        pointer = builder.bitcast(words, context.get_data_type(kind).as_pointer())
        return context.unpack_value(builder, kind, pointer), 1 + isinstance(kind, types.Complex)
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    for axis, size in enumerate(sizes):
        shape[axis] = ir.IntType(64)(size) if size else shape[axis]
    strides = [ir.IntType(64)(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    data = builder.inttoptr(word(0), array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue(), 1 + kind.ndim


def _leaves(value: Any) -> Iterator[np.ndarray]:
    for item in value:
        yield from _leaves(item) if isinstance(item, tuple) else [np.asarray(item)]


class Packed:
    """A tuple of arrays, numbers and further tuples, which compiled code can read from one ``address``.

    Numba takes time for each array that Python passes to a kernel, and none for those behind an address.
    """

    def __init__(self, value: tuple) -> None:
        leaves = list(_leaves(value))
        assert all(leaf.flags.c_contiguous for leaf in leaves)
        self.value, self.block = value, block_of(dict(enumerate(leaves)))
        self.address = self.block.ctypes.data


def tuple_reader(example: Callable[[], tuple]) -> Any:
    """Return the compiled function that reads a ``Packed`` tuple, of an example's types, from its address."""

    @extending.intrinsic
    def read_tuple(_typing: Any, _address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            words = builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())
            return _read(context, builder, signature.return_type, words)[0]

        return numba.typeof(example())(types.intp), generate

    return read_tuple


def _asks_for_arrays(function: Any, arguments: Any, keywords: Any) -> bool:
    """Return whether a call, given the types of its arguments, has a ``size`` or some sequence."""
    given = inspect.signature(function).bind(*arguments, **keywords).arguments
    is_left_out = isinstance(given.get("size"), types.NoneType | types.Omitted | None)
    sequences = types.Array | types.BaseTuple | types.List
    return not is_left_out or any(isinstance(kind, sequences) for kind in given.values())


def _add_method(struct: type, name: str, function: Any, options: dict[str, Any]) -> None:
    @functools.wraps(function)  # so that it has the method's arguments
    def implement(*arguments: Any, **keywords: Any) -> Any:
        if hasattr(function, "of_arrays") and _asks_for_arrays(function, arguments, keywords):
            return function.of_arrays
        return function

    extending.overload_method(struct, name, jit_options=options, strict=False)(implement)


def _add_constant(struct: type, name: str, value: Any) -> None:
    extending.overload_attribute(struct, name)(lambda _self: lambda _self: value)


def define(
    name: str,
    attributes: Mapping[str, Any],
    constants: Mapping[str, Any],
    methods: Mapping[str, Any],
    options: dict[str, Any],
    length: int | None = None,
    sizes: Mapping[str, Sizes] | None = None,
) -> Any:
    """Define a new struct type, and return the compiled function that reads one from a pointer.

    Args:
        attributes: the type of each attribute that is read from the block, in the block's order.
        constants: attributes whose values are compiled in, such as text and functions.
        methods: functions whose first argument is the struct. One may have a second form,
            ``of_arrays``, for calls with arrays.
        options: Numba's options for compiling the methods.
        length: what ``len`` gives for it, if anything.
        sizes: those of some attributes. A loop over a known size needs no checks of its indices.
    """
    struct: Any = type(name, (types.Type,), {})
    instance = struct(name)
    members = [(f"field{k}", kind) for k, kind in enumerate([*attributes.values(), types.intp])]

    @extending.register_model(struct)
    class Model(extending.models.StructModel):
        def __init__(self, manager: Any, kind: Any) -> None:
            super().__init__(manager, kind, members)

    for attribute, (member, _) in zip(attributes, members, strict=False):
        extending.make_attribute_wrapper(struct, member, attribute)
    for attribute, value in constants.items():
        _add_constant(struct, attribute, value)
    for attribute, function in methods.items():
        _add_method(struct, attribute, function, options)
    if length is not None:
        extending.overload(len)(lambda obj: (lambda obj: length) if obj == instance else None)

    @extending.intrinsic
    def read_struct(_typing: Any, _pointer: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            words = builder.bitcast(arguments[0], ir.IntType(64).as_pointer())
            made = context.make_helper(builder, instance)
            # The last member only keeps a struct from being empty.
            for attribute, (member, kind) in zip(attributes, members, strict=False):
                value, size = _read(context, builder, kind, words, (sizes or {}).get(attribute, ()))
                setattr(made, member, value)
                words = builder.gep(words, [ir.IntType(64)(size)])
            return made._getvalue()

        return instance(types.voidptr), generate

    return read_struct
