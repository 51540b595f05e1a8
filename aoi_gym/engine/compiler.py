"""How functions are compiled by Numba, and cached."""

import gc
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler, event

from aoi_gym.cache import code_digest

Function = Callable[..., Any]
_ENGINE = Path(__file__).parent
# No kernel allocates, so none needs the runtime that counts references to arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


class _Notice(event.Listener):
    """Says once that something of ours is being compiled, and not just loaded."""

    given = False

    def on_start(self, happening: Any) -> None:
        if not self.given and happening.data["dispatcher"].py_func.__module__.startswith("aoi_gym"):
            self.given = True
            print(
                "Compiling aoi-gym. This takes a few seconds, and is kept for later runs.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _ForLinking(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, and is optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCompiler(compiler.Compiler):
    """Numba would optimise and assemble each helper, and then do so again in each of its callers.

    Leaving that to the kernel halves the time to compile.
    """

    def compile_extra(self, function: Function) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__name__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        handle = list[
            None
        ]().append  # Numba files code under a built-in object: any new one will do
        result.target_context.insert_user_function(handle, result.fndesc, [result.library])
        return result._replace(entry_point=handle)


_HELPER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
if numba.version_info.short <= (0, 68):  # it leans on Numba's insides, so later ones go without
    _HELPER["pipeline_class"] = _HelperCompiler


def helper(function: Function) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(**_HELPER)(function)


def inlined(function: Function) -> Any:
    """Compile a function that only kernels call, and that becomes a part of each caller."""
    return numba.njit(forceinline=True, **_HELPER)(function)


def _named_after_source(
    function: Function, label: str, helpers: dict[str, Any]
) -> tuple[Any, bool]:
    """A copy of the function that calls the given helpers, and whether it may be cached.

    Numba notices a change to a cached function's own file, but not to its callees' files. Naming
    the cache after all of their source keeps it from going stale.
    """
    own, *theirs = (Path(f.__code__.co_filename) for f in (function, *helpers.values()))
    ours = [path.parent for path in (own, *theirs) if path.is_relative_to(_ENGINE.parent)]
    digest = hashlib.sha256(code_digest(*sorted({_ENGINE, *ours})).encode())
    foreign = [path for path in theirs if not path.is_relative_to(_ENGINE.parent)]
    copy = types.FunctionType(function.__code__, function.__globals__ | helpers)
    copy.__qualname__ = f"{function.__name__}_{label}_{digest.hexdigest()[:12]}"
    return copy, not foreign  # nothing tells us when a user's helpers have changed


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes many lasting objects, which the garbage collector would keep visiting."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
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
    except numba.core.errors.NumbaError:
        raise
    except Exception:  # unpickling a damaged file can raise anything
        try:
            cache.flush()
            return build(True)
        except OSError:  # the disk is full
            return build(False)


def compile_for(function: Function, arguments: tuple, label: str = "", **helpers: Any) -> Function:
    """A kernel: a function that Python calls, compiled for the types of these arguments.

    It does not check them when it is called. ``helpers`` stand in for global names of its module.
    """
    copy, may_cache = _named_after_source(function, label, helpers)
    kinds = tuple(map(numba.typeof, arguments))

    def build(cache: bool) -> Function:
        dispatcher = numba.njit(cache=cache, no_cfunc_wrapper=True, **_OPTIONS)(copy)
        _alive.append(dispatcher)
        return dispatcher.compile(kinds)

    return _cached(build, copy, may_cache)


def kernel(function: Function) -> Function:
    """A kernel that is compiled when it is first called with arguments of new types."""
    compiled: dict[tuple, Function] = {}

    def call(*arguments: Any) -> Any:
        if (kinds := tuple(map(numba.typeof, arguments))) not in compiled:
            compiled[kinds] = compile_for(function, arguments)
        return compiled[kinds](*arguments)

    return call


def address_of(function: Function, signature: Any, label: str, **helpers: Any) -> int:
    """Where a function lies once it is compiled by itself, so that any kernel can call it there."""
    copy, may_cache = _named_after_source(function, label, helpers)
    _alive.append(
        _cached(
            lambda cache: numba.cfunc(signature, cache=cache, error_model="numpy")(copy),
            copy,
            may_cache,
        )
    )
    return _alive[-1].address


_alive: list[Any] = []
"""Whatever owns compiled code, which would be freed with it."""
