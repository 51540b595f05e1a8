"""Compile a user's code into an *entry point*, and pack the parameters that it reads as ``self``."""

import inspect
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np

from aoi_gym._jit import structs
from aoi_gym._jit.compiler import Translator, address_of_copy
from aoi_gym._jit.intrinsics import words_on
from aoi_gym._jit.powers import has_powers
from aoi_gym._jit.python_semantics import PassFailed, RealPowers, WholePowers
from aoi_gym.scenario import Law, Source
from aoi_gym.scenario.problem import Blueprint
from aoi_gym.systems import chance as draws
from aoi_gym.systems.chance import RANDOM_STREAM
from aoi_gym.systems.lists import as_parameter
from aoi_gym.systems.runtime.kernels import FINE, MODES, OWN_DRAWS, RAISED
from aoi_gym.systems.runtime.reach import Owner, Reach

_SIGNATURE = numba.intp(numba.intp, *[numba.types.voidptr] * 5)
_CHECKED = {"boundscheck": True, "error_model": "python", "forceinline": True}
_outcomes: dict[str, int | Exception] = {}
"""For each digest that has been tried, the address of its entry point, or why it did not compile."""
_lock = threading.Lock()


def _as_records(sources: Sequence[Any], names: Iterable[str]) -> np.ndarray:
    """Return a record for each source, with those of the named numbers that all have in one shape."""
    columns = {"_": np.zeros(len(sources))}  # a record cannot be empty
    for name in sorted(names):
        column = as_parameter([getattr(source, name, None) for source in sources])
        if isinstance(column, np.ndarray):
            columns[name] = column
    fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    records = np.zeros(len(sources), np.dtype(fields, align=True))
    for name, column in columns.items():
        records[name] = column
    return records


class Parameters:
    """The attributes of ``self``, sorted into methods, values in a ``block``, and compiled-in constants.

    Attributes:
        form: all that compiled code depends on, of the values.
    """

    def __init__(
        self,
        owner: Owner,
        attributes: dict[str, Any],
        sizes: set[int],
        of_sources: Iterable[str] = (),
    ) -> None:
        """Sort the attributes.

        Args:
            sizes: those of the state's axes. They are compiled in, also where a parameter has them.
            of_sources: the attributes to keep of a list of sources, which becomes an array of records.
        """
        self.tables: list[np.ndarray] = []
        self.values: dict[str, np.ndarray] = {}
        self.constants: dict[str, Any] = {}
        self.methods: dict[str, Any] = {}
        for name, value in attributes.items():
            is_list = isinstance(value, list | tuple) and len(value) > 0
            if owner.method(name):
                self.methods[name] = value
            elif isinstance(value, Law):
                self.values[name] = draws.pack_laws([value], self.tables).reshape(())
            elif is_list and all(isinstance(item, Law) for item in value):
                self.values[name] = draws.pack_laws(value, self.tables)
            elif is_list and of_sources and all(isinstance(s, Source | Blueprint) for s in value):
                self.values[name] = _as_records(value, of_sources)
            elif is_list and {int, float} >= set(map(type, value)):
                self.values[name] = np.array(value, float)
            elif isinstance(value, int | float | complex | np.ndarray):
                # Any other kind, such as a whole number beyond 64 bits, leaves it to plain Python.
                if (array := np.asarray(value)).dtype.kind in "bifc":
                    self.values[name] = array
            else:
                self.constants[name] = value
        self.block = structs.block_of(self.values)
        self.kinds = {name: structs.type_of(value) for name, value in self.values.items()}
        self.sizes = {
            name: tuple(size * (size in sizes) for size in value.shape)
            for name, value in self.values.items()
        }
        self.form = str([self.kinds, self.sizes])

    def reader(self, translator: Translator, length: int | None = None) -> Any:
        """Return the compiled function that makes ``self`` from the address of such a block."""
        constants = {name: translator.translate(v, []) for name, v in self.constants.items()}
        methods = {name: translator.copy(method) for name, method in self.methods.items()}
        name, options = f"Self{translator.label}", translator.options
        return structs.define(name, self.kinds, constants, methods, options, length, self.sizes)


# Placeholders for the code that is being compiled, and for the words that its next member lies further on.
_run: Any = None
STRIDES = 0, 0, 0, 0


def _run_each(mode: int, block: Any, row: Any, numbers: Any, stream: Any, out: Any) -> None:
    record = numba.carray(stream, 1, RANDOM_STREAM)[0]
    first = record.position
    for k in range(mode // MODES + 1):
        record.position = first + (k << OWN_DRAWS)
        own_block, own_row = words_on(block, k * STRIDES[0]), words_on(row, k * STRIDES[1])
        own_numbers, own_out = words_on(numbers, k * STRIDES[2]), words_on(out, k * STRIDES[3])
        _run(mode % MODES, own_block, own_row, own_numbers, stream, own_out)


def _entry_point(mode: int, block: Any, row: Any, numbers: Any, stream: Any, out: Any) -> int:
    try:
        _run_each(mode, block, row, numbers, stream, out)
    except Exception:  # the code is then run again as plain Python, which can say where and why
        return RAISED
    return FINE


Build = Callable[[Translator], tuple[Any, tuple[int, int, int, int] | None]]


def _compile(identity: str, reach: Reach, build: Build) -> int | Exception:
    uses_powers = any(map(has_powers, reach.functions))
    for pipeline in [RealPowers, WholePowers] if uses_powers else [RealPowers]:
        try:
            label = f"_{identity}_{pipeline.__name__}"
            translator = Translator(label, **_CHECKED, pipeline_class=pipeline)
            (run, strides), ours = build(translator), Translator(label)
            inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
            run_each = ours.copy(_run_each, STRIDES=strides) if strides else run
            run_each.__globals__["_run"] = inner(run) if strides else None
            entry_point = ours.copy(_entry_point, _run_each=None)
            entry_point.__globals__["_run_each"] = inner(run_each)
            return address_of_copy(entry_point, _SIGNATURE)
        except Exception as error:  # Numba has many kinds, and plain Python may well cope
            failure = error
    return failure


def compile_once(identity: str, reach: Reach, build: Build) -> int | Exception:
    """Return the address of an entry point, or the error with which it did not compile.

    Args:
        identity: a digest of all that the machine code depends on.
        build: returns a translator's copy of the entry point's function, and its ``STRIDES``;
            or None for those, if it is never one of several.
    """
    with _lock:
        if identity not in _outcomes:
            _outcomes[identity] = _compile(identity, reach, build)
    return _outcomes[identity]


def place_in(error: Exception, reach: Reach) -> str | None:
    """Return the first place in the user's code that one of Numba's errors names."""
    files = {Path(inspect.getfile(function)).name for function in reach.functions}
    places = re.findall(r'([^\s"(/\\]+)(?:", line | \()(\d+)', _in_plain_text(error))
    return next((f"{file}, line {line}" for file, line in places if file in files), None)


def _in_plain_text(error: Exception) -> str:
    return re.sub(r"\x1b\[\d*m", "", str(error))


def slowness_notice(title: str, error: Exception, place: str, remedy: str) -> str:
    """Say that some code runs as plain Python, because of a compiler's error at this place."""
    if isinstance(error, PassFailed):
        return (
            f"{title} runs as plain Python, many times slower, since aoi-gym's own compiler pass "
            f"failed under Numba {numba.__version__} ({_in_plain_text(error)}). Your code is not at "
            "fault, and its results are the same. Please report this."
        )
    return (
        f"{title} runs as plain Python, many times slower, since Numba cannot "
        f"compile {place}. {remedy} to hide this notice."
    )
