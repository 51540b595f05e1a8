"""How functions are compiled by Numba, and cached.

A *kernel* is a compiled function that Python calls. The functions that it calls in turn stay plain
Python in their modules, and the kernel gets compiled copies of them.
"""

import enum
import gc
import hashlib
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.extending import is_jitted

from aoi_gym._jit.bundles import KernelPipeline, type_of
from aoi_gym._jit.linking import optimising_once
from aoi_gym._support.cache import PACKAGE, code_digest
from aoi_gym._support.identity import is_standard, names_in, outside_values, package_of

Function = Callable[..., Any]
# No kernel allocates, so none needs the runtime that counts references to arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "pipeline_class": KernelPipeline}
_NOT_FOR_PYTHON = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KNOWN_TO_NUMBA = "numpy", "numba", "scipy"


class _Notice(event.Listener):
    """Says once that something of ours is being compiled, and not just loaded."""

    given = False

    def on_start(self, happening: Any) -> None:
        if not self.given and package_of(happening.data["dispatcher"].py_func) == "aoi_gym":
            self.given = True
            print(
                "Compiling aoi-gym. This takes a few seconds, and is kept for later runs.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def helper(function: Function) -> Any:
    """Mark a function that kernels call. Called from Python, it runs as Python."""
    vars(function)["compile_options"] = _OPTIONS
    return function


def inlined(function: Function) -> Any:
    """Mark a function that becomes a part of each kernel that calls it.

    Called from Python it runs as Python, and raises if it needs something that only kernels have.
    """
    vars(function)["compile_options"] = _OPTIONS | {"forceinline": True}
    return function


def overloaded(function: Function) -> Any:
    """Mark a function whose compiled forms come from Numba's ``overload``, and so is not to be copied."""
    vars(function)["is_overloaded"] = True
    return function


class Translator:
    """Makes copies of functions in which every function that they call is a compiled copy.

    Args:
        label: is added to the copies' names. Machine code is linked by name, so copies of
            different code need different labels.
        options: Numba's, for every copy.
    """

    def __init__(self, label: str = "", **options: Any) -> None:
        self.label, self.options = label, options
        self.compiled: dict[Any, Any] = {}

    def copy(self, function: Any, **replacements: Any) -> Any:
        """Return a copy to compile. ``replacements`` stand in for global names of its module."""
        copy = self._empty_copy(function)
        self._fill(copy, function, replacements)
        return copy

    def _empty_copy(self, function: Any) -> Any:
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        module = {"__name__": function.__module__, "__builtins__": __builtins__}
        copy = types.FunctionType(function.__code__, module, None, function.__defaults__, cells)
        copy.__qualname__ = function.__qualname__ + self.label
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy

    def _fill(self, copy: Any, function: Any, replacements: dict[str, Any]) -> None:
        names = names_in(function)
        cells = dict(zip(function.__code__.co_freevars, copy.__closure__ or (), strict=True))
        for name, value in (outside_values(function) | replacements).items():
            if name in cells:
                cells[name].cell_contents = self.translate(value, names)
            else:
                copy.__globals__[name] = self.translate(value, names)

    def translate(self, value: Any, names: list[str]) -> Any:
        """Return what compiled code is to see in place of a value, of which it may read ``names``."""
        is_code = isinstance(value, types.FunctionType | types.ModuleType | type)
        if not (is_code or is_jitted(value)) or getattr(value, "is_overloaded", False) is True:
            return value
        package = package_of(value)
        if package in _KNOWN_TO_NUMBA or is_standard(package):
            return value
        if isinstance(value, type) and issubclass(value, tuple | enum.Enum | BaseException):
            return value
        if isinstance(value, types.ModuleType | type):
            stand_in = types.ModuleType(value.__name__ + self.label)
            for name in set(names) & set(dir(value)):
                others = [other for other in names if other != name]
                setattr(stand_in, name, self.translate(getattr(value, name), others))
            return stand_in
        if value not in self.compiled:
            function = getattr(value, "py_func", value)
            own = getattr(value, "targetoptions", getattr(value, "compile_options", {}))
            copy = self._empty_copy(function)
            options = {"nopython": True, **own, **_NOT_FOR_PYTHON, **self.options}
            self.compiled[value] = numba.jit(**options)(copy)  # first, as it may call itself
            self._fill(copy, function, {})
        return self.compiled[value]


_TRUSTING = Translator()


def _files_reached(functions: list[Any]) -> set[Path]:
    """Return the files of some functions, and of all of ours that they call or take from a module."""
    things, files = list(functions), set()
    for thing in things:  # the list grows as it is read
        is_module = isinstance(thing, types.ModuleType)
        files.add(Path(thing.__file__ if is_module else thing.__code__.co_filename))
        for value in () if is_module else outside_values(thing).values():
            named = [value]
            if isinstance(value, types.ModuleType):
                named += [getattr(value, name) for name in names_in(thing) if name in vars(value)]
            for each in named:
                is_code = isinstance(each, types.FunctionType | types.ModuleType)
                if is_code and package_of(each) == "aoi_gym" and each not in things:
                    things.append(each)
    return files


def _prepare(function: Function, label: str, helpers: dict[str, Any]) -> tuple[Any, bool]:
    """Return a copy of the function that calls the given helpers, and whether they are all ours.

    Numba notices a change to a cached function's own file, but not to its callees' files. Naming
    the cache after the source of all that it can reach keeps it from going stale. A kernel with a
    user's helpers is not cached, and checks every index.
    """
    functions = [f for f in (function, *helpers.values()) if isinstance(f, types.FunctionType)]
    files = [Path(f.__code__.co_filename) for f in functions]
    is_ours = all(path.is_relative_to(PACKAGE) for path in files)
    reached = _files_reached(functions)
    # Whole subpackages count, since a kernel also compiles in the constants that it imports.
    parts = {path.relative_to(PACKAGE).parts[0] for path in reached if path.is_relative_to(PACKAGE)}
    folders = [PACKAGE / part for part in sorted({"_jit", "engine", *parts})]
    translator = _TRUSTING if is_ours else Translator("_checked", boundscheck=True)
    copy = translator.copy(function, **helpers)
    digest = hashlib.sha256(
        code_digest(*(f if f.is_dir() else PACKAGE for f in folders)).encode()
    ).hexdigest()
    copy.__qualname__ = f"{function.__name__}_{label}_{digest[:12]}"
    return copy, is_ours


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would keep visiting the lasting objects that compiling makes."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
@optimising_once()
def _cached(build: Callable[[bool], Any], function: Function, may_cache: bool) -> Any:
    """Compile with the cache if there is a folder for it, and rebuild a cache that is damaged."""
    try:
        cache = caching.FunctionCache(function) if may_cache else None
    except RuntimeError:  # no folder is writable
        cache = None
    if cache is None:
        return build(False)
    try:
        return build(True)
    except numba.NumbaError:
        raise
    except Exception:  # unpickling a damaged file can raise anything
        try:
            cache.flush()
            return build(True)
        except OSError:  # the disk is full
            return build(False)


def compile_for(function: Function, arguments: tuple, label: str = "", **helpers: Any) -> Function:
    """Compile a kernel for the types of these arguments. It does not check them when it is called.

    ``helpers`` stand in for global names of its module.
    """
    copy, is_ours = _prepare(function, label, helpers)
    kinds = tuple(map(type_of, arguments))

    def build(cache: bool) -> Function:
        options = _OPTIONS | {"no_cfunc_wrapper": True, "boundscheck": not is_ours}
        dispatcher = numba.njit(cache=cache, **options)(copy)
        _alive.append(dispatcher)
        return dispatcher.compile(kinds)

    return _cached(build, copy, is_ours)


def kernel(function: Function) -> Function:
    """Make a kernel that is compiled when it is first called with arguments of new types."""
    compiled: dict[tuple, Function] = {}

    def call(*arguments: Any) -> Any:
        if (kinds := tuple(map(numba.typeof, arguments))) not in compiled:
            compiled[kinds] = compile_for(function, arguments)
        return compiled[kinds](*arguments)

    return call


def steady_kernel(function: Function) -> Function:
    """Make a kernel whose arguments always have the same types, and which is therefore quick to call."""
    compiled: list[Function] = []

    def call(*arguments: Any) -> Any:
        if not compiled:
            compiled.append(compile_for(function, arguments))
        return compiled[0](*arguments)

    return call


def address_of_copy(copy: Function, signature: Any, may_cache: bool = True) -> int:
    """Compile a ``Translator``'s copy, and return the address at which kernels can call it."""

    def build(cache: bool) -> Any:
        with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
            return numba.cfunc(signature, cache=cache, error_model="numpy")(copy)

    _alive.append(_cached(build, copy, may_cache))
    return _alive[-1].address


def address_of(function: Function, signature: Any, label: str, **helpers: Any) -> int:
    """Compile one of our functions, with ``helpers`` in place of global names, and return its address."""
    copy, is_ours = _prepare(function, label, helpers)
    return address_of_copy(copy, signature, is_ours)


_alive: list[Any] = []
"""Whatever owns compiled code, which would be freed with it."""
