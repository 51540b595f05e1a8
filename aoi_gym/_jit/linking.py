"""Making machine code only for the functions that are called from outside.

Numba gives each function a *library* of LLVM code, with a copy of all that the function calls, and
makes machine code of every one. Only the outermost is ever run, so the rest of that work can be left.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, registry
from numba.core.compiler_lock import global_compiler_lock

_ENTRY_POINTS = "cfunc.", "_ZN7cpython"
"""How the names of the wrappers for C and for Python begin."""
_ENVIRONMENT = "_ZN08NumbaEnv"


class _Library(codegen.JITCodeLibrary):
    """One with no entry point gets no machine code, unless that is asked for."""

    is_deferred = False

    def _optimize_final_module(self) -> None:
        module = self._final_module
        # Functions that call one another in a circle do so by address.
        self.is_deferred = not (
            any(each.name.startswith(_ENTRY_POINTS) for each in module.functions)
            or any(v.name.startswith(codegen.RuntimeLinker.PREFIX) for v in module.global_variables)
        )
        super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if not self.is_deferred:
            return super()._finalize_final_module()
        # Numba is about to note where the function's Python objects lie, which needs a place.
        engine = self._codegen._engine
        names = (variable.name for variable in self._final_module.global_variables)
        if new := [
            n for n in names if n.startswith(_ENVIRONMENT) and not engine.is_symbol_defined(n)
        ]:
            places = self._codegen._create_empty_module(self.name)
            for name in new:
                registry.cpu_target.target_context.declare_env_global(places, name)
            engine.add_module(llvm.parse_assembly(str(places)))
            engine.finalize_object()
        self._finalized = True

    def _catch_up(self) -> None:
        if self.is_deferred:
            self.is_deferred = False
            super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if self.is_deferred and any(each.name == name for each in self.get_defined_functions()):
            self._catch_up()
        return super().get_pointer_to_function(name)

    def _get_compiled_object(self) -> Any:
        self._catch_up()
        return super()._get_compiled_object()


@contextmanager
def only_entry_points() -> Iterator[None]:
    """Whatever is compiled within this block uses such libraries."""
    generator = registry.cpu_target.target_context.codegen()
    with global_compiler_lock:
        usual, generator._library_class = generator._library_class, _Library
        try:
            yield
        finally:
            generator._library_class = usual
