"""The ``state`` that compiled code is given. ``systems.runtime.plain_state`` has the plain Python version.

A state lies in a *row* of 8-byte numbers. Assigning to an array field moves that field to new
memory, so an array that was read from it before keeps its old values, as it would in Python. The
step's *frame* says where each field now lies, and ``close_state`` copies the moved ones back.

All of this is written in LLVM's instructions, which compile far sooner than Python does.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import load_item

_WORD, _POINTER = ir.IntType(64), cgutils.voidptr_t
_NEWEST_BLOCK = 0
"""The frame's entry for the memory that was taken last. Each block's first word names the one before.
Entry 1 + k is the address of field k."""


class StateType(types.Type):
    """The Numba type of a state whose row is one NumPy record, and whose ``tallies`` are another."""

    def __init__(self, row: np.dtype, tallies: np.dtype, ceilings: dict[str, float]) -> None:
        self.tallies, self.ceilings = tallies, ceilings
        self.places: dict[str, Any] = dict(row.fields or ()) | dict(tallies.fields or ())
        self.record = {name: place[0] for name, place in self.places.items()}
        self.names = list(self.record)
        super().__init__(f"State({self.places}, {tallies.names}, {ceilings})")

    def type_of(self, name: str) -> Any:
        """Return the Numba type of a field."""
        field = self.record[name]
        number = numba.from_dtype(field.base)
        return types.Array(number, field.ndim, "C") if field.shape else number


@extending.register_model(StateType)
class _StateModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: StateType) -> None:
        members = [("row", types.voidptr), ("tallies", types.voidptr)]
        members += [("frame", types.CPointer(types.voidptr))]
        super().__init__(manager, kind, members)


class UnknownField(KeyError):
    """A step names a field that its state lacks."""


class ReadOnlyType(types.Type):
    """A Numba type whose attributes cannot be assigned."""


class ReadOnlyField(KeyError):
    """Some code assigns to a field of a ``ReadOnlyType``."""


@numba.core.typing.templates.infer_getattr
class _StateAttributes(AttributeTemplate):
    key = StateType

    def generic_resolve(self, state: StateType, name: str) -> Any:
        if name not in state.names:
            raise UnknownField(name)
        return state.type_of(name)


class _Access:
    """Writes the instructions that reach the fields of one state."""

    def __init__(self, context: Any, builder: Any, kind: StateType, value: Any = None) -> None:
        self.context, self.builder, self.kind = context, builder, kind
        self.state = context.make_helper(builder, kind, value)

    def entry(self, number: int) -> Any:
        return self.builder.gep(self.state.frame, [_WORD(number)])

    def entry_of(self, name: str) -> Any:
        return self.entry(1 + self.kind.names.index(name))

    def in_row(self, name: str) -> Any:
        is_tally = name in (self.kind.tallies.names or ())
        home = self.state.tallies if is_tally else self.state.row
        return self.builder.gep(home, [_WORD(self.kind.places[name][1])])

    def number(self, name: str) -> Any:
        """Return a pointer to a field that is one number."""
        data_type = self.context.get_data_type(self.kind.type_of(name))
        return self.builder.bitcast(self.in_row(name), data_type.as_pointer())

    def array(self, name: str, address: Any) -> Any:
        """Return an array of the field's shape at an address. It owns no memory."""
        shape, kind = self.kind.record[name].shape, self.kind.type_of(name)
        strides = [8 * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        array = self.context.make_array(kind)(self.context, self.builder)
        self.context.populate_array(
            array,
            data=self.builder.bitcast(address, array.data.type),
            shape=list(map(_WORD, shape)),
            strides=list(map(_WORD, strides)),
            itemsize=_WORD(8),
            meminfo=None,
        )
        return array

    def new_memory(self, size: int) -> Any:
        """Allocate ``size`` bytes, which last until the state is closed, and return their address."""
        builder, newest = self.builder, self.entry(_NEWEST_BLOCK)
        block = self.context.nrt.allocate(builder, _WORD(8 + size))
        builder.store(builder.load(newest), builder.bitcast(block, _POINTER.as_pointer()))
        builder.store(block, newest)
        return builder.gep(block, [_WORD(8)])

    def free_memory(self) -> None:
        builder, newest = self.builder, self.entry(_NEWEST_BLOCK)
        test, body, done = (builder.append_basic_block(name) for name in ("test", "free", "done"))
        builder.branch(test)
        builder.position_at_end(test)
        block = builder.load(newest)
        builder.cbranch(cgutils.is_null(builder, block), done, body)
        builder.position_at_end(body)
        builder.store(builder.load(builder.bitcast(block, _POINTER.as_pointer())), newest)
        self.context.nrt.free(builder, block)
        builder.branch(test)
        builder.position_at_end(done)

    def array_names(self) -> list[str]:
        return [name for name in self.kind.names if self.kind.record[name].shape]


@lower_getattr_generic(StateType)
def _read_field(context: Any, builder: Any, kind: StateType, value: Any, name: str) -> Any:
    access = _Access(context, builder, kind, value)
    if not kind.record[name].shape:
        return builder.load(access.number(name))
    return access.array(name, builder.load(access.entry_of(name)))._getvalue()


def state_opener(kind: StateType, first_tally: int) -> Any:
    """Return the compiled function that makes a state from the addresses of a row and an outcome.

    It sets the tallies, which lie in the outcome from ``first_tally`` on, to 0.
    """

    @extending.intrinsic
    def open_state(_typing: Any, _row: Any, _outcome: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            access = _Access(context, builder, kind)
            access.state.row = arguments[0]
            access.state.tallies = builder.gep(arguments[1], [_WORD(8 * first_tally)])
            cgutils.memset(builder, access.state.tallies, _WORD(kind.tallies.itemsize), 0)
            access.state.frame = cgutils.alloca_once(builder, _POINTER, 1 + len(kind.names))
            builder.store(_POINTER(None), access.entry(_NEWEST_BLOCK))
            for name in access.array_names():
                builder.store(access.in_row(name), access.entry_of(name))
            return access.state._getvalue()

        return kind(types.voidptr, types.voidptr), generate

    return open_state


@extending.intrinsic
def hold_ages(_typing: Any, state: StateType) -> Any:
    """Bring each age that has passed its ceiling back to it."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        access = _Access(context, builder, state, arguments[0])
        for name, ceiling in state.ceilings.items():
            field = state.record[name]
            first = builder.load(access.entry_of(name)) if field.shape else access.in_row(name)
            number_type = numba.from_dtype(field.base)
            most = context.get_constant(number_type, field.base.type(ceiling).item())
            compare = builder.icmp_signed if field.base.kind == "i" else builder.fcmp_ordered
            with cgutils.for_range(builder, _WORD(math.prod(field.shape))) as loop:
                place = builder.gep(builder.bitcast(first, most.type.as_pointer()), [loop.index])
                age = builder.load(place)
                builder.store(builder.select(compare(">", age, most), most, age), place)

    return types.void(state), generate


@extending.intrinsic
def close_state(_typing: Any, state: StateType) -> Any:
    """Put the fields that have moved back into the row."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        access = _Access(context, builder, state, arguments[0])
        for name in access.array_names():
            home, now = access.in_row(name), builder.load(access.entry_of(name))
            with builder.if_then(builder.icmp_unsigned("!=", home, now)):
                cgutils.raw_memcpy(builder, home, now, _WORD(state.record[name].itemsize), 1)
        access.free_memory()

    return types.void(state), generate


def raise_if(context: Any, builder: Any, condition: Any, message: str) -> None:
    """Emit the instructions that raise a ``ValueError`` with this message if the condition holds."""
    with builder.if_then(condition, likely=False):
        context.call_conv.return_user_exc(builder, ValueError, (message,))


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Cast a number to a field's type. The code raises if an integer field is given a fraction."""
    converted = context.cast(builder, value, kind, wanted)
    if isinstance(kind, types.Float) and isinstance(wanted, types.Integer):
        value = context.cast(builder, value, kind, types.float64)
        floor = builder.call(builder.module.declare_intrinsic("llvm.floor", [value.type]), [value])
        size = builder.call(builder.module.declare_intrinsic("llvm.fabs", [value.type]), [value])
        is_fraction = builder.fcmp_unordered("!=", value, floor)
        is_huge = builder.fcmp_unordered(">=", size, value.type(2.0**63))
        is_unfit = builder.or_(is_fraction, is_huge)
        raise_if(context, builder, is_unfit, "a whole field got a fraction")
    return converted


def _is_real_number(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float | types.Boolean)


def _broadcast_reader(context: Any, builder: Any, value: Any, kind: Any, shape: list[Any]) -> Any:
    """Return a function from indices of ``shape`` to the item of a value that is broadcast to it."""
    if not isinstance(kind, types.Array):
        return lambda _indices: value
    array = context.make_array(kind)(context, builder, value)
    sizes, strides = (cgutils.unpack_tuple(builder, part) for part in (array.shape, array.strides))
    padded = [_WORD(1)] * (kind.ndim - len(shape)) + shape
    steps = []
    for size, stride, wanted in zip(sizes[::-1], strides[::-1], padded[::-1], strict=False):
        is_one = builder.icmp_signed("==", size, _WORD(1))
        fits = builder.or_(is_one, builder.icmp_signed("==", size, wanted))
        raise_if(context, builder, builder.not_(fits), "a field got an array of another shape")
        steps.append(builder.select(is_one, _WORD(0), stride))

    def read(indices: list[Any]) -> Any:
        offset = _WORD(0)
        for index, step in zip(indices[::-1], steps, strict=False):
            offset = builder.add(offset, builder.mul(index, step))
        return load_item(context, builder, kind, cgutils.pointer_add(builder, array.data, offset))

    return read


def _assign_array(access: _Access, name: str, value: Any, kind: Any) -> None:
    context, builder, field = access.context, access.builder, access.kind.record[name]
    wanted, shape = access.kind.type_of(name), list(map(_WORD, field.shape))
    read = _broadcast_reader(context, builder, value, kind, shape)
    is_itself = cgutils.false_bit  # as it is after `state.age += 1`
    if kind == wanted:
        given = context.make_array(kind)(context, builder, value)
        address = builder.bitcast(given.data, _POINTER)
        same_address = builder.icmp_unsigned("==", address, builder.load(access.entry_of(name)))
        same_size = builder.icmp_signed("==", given.nitems, _WORD(math.prod(field.shape)))
        is_itself = builder.and_(same_address, same_size)
    with builder.if_then(builder.not_(is_itself)):
        memory = access.new_memory(field.itemsize)
        target = access.array(name, memory)
        with cgutils.loop_nest(builder, shape, _WORD) as indices:
            item_type = getattr(kind, "dtype", kind)
            item = _converted(context, builder, read(list(indices)), item_type, wanted.dtype)
            builder.store(item, cgutils.get_item_pointer(context, builder, wanted, target, indices))
        builder.store(memory, access.entry_of(name))


@cache
def field_assigner(name: str) -> Any:
    """Return the compiled function that stands for ``state.NAME = value``."""

    @extending.intrinsic
    def assign_field(_typing: Any, state: Any, value: Any) -> Any:
        if isinstance(state, ReadOnlyType):
            raise ReadOnlyField(name)
        if not isinstance(state, StateType):
            return None
        if name not in state.names:
            raise UnknownField(name)
        is_array_field = bool(state.record[name].shape)
        fits = isinstance(value, types.Array) and is_array_field and _is_real_number(value.dtype)
        if not (fits or _is_real_number(value)):
            return None

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            access = _Access(context, builder, state, arguments[0])
            if is_array_field:
                return _assign_array(access, name, arguments[1], value)
            number = _converted(context, builder, arguments[1], value, state.type_of(name))
            builder.store(number, access.number(name))

        return types.void(state, value), generate

    return assign_field


@extending.intrinsic
def check_items(_typing: Any, target: Any, value: Any) -> Any:
    """Raise, ahead of ``target[...] = value``, if that would write a fraction to an integer field."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        item_type = getattr(value, "dtype", value)
        is_whole = isinstance(target, types.Array) and isinstance(target.dtype, types.Integer)
        is_numbers = isinstance(value, types.Array | types.Float)
        if not (is_whole and is_numbers and isinstance(item_type, types.Float)):
            return
        # The arrays that a step makes for itself own their memory, and keep NumPy's rule.
        owner = context.make_array(target)(context, builder, arguments[0]).meminfo
        with builder.if_then(cgutils.is_null(builder, owner)):
            shape = []
            if isinstance(value, types.Array):
                given = context.make_array(value)(context, builder, arguments[1])
                shape = cgutils.unpack_tuple(builder, given.shape)
            read = _broadcast_reader(context, builder, arguments[1], value, shape)
            with cgutils.loop_nest(builder, shape, _WORD) as indices:
                _converted(context, builder, read(list(indices)), item_type, target.dtype)

    return types.void(target, value), generate
