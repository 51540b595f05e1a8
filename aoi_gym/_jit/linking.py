"""Optimise and generate machine code once for a kernel, and not once for each function that it calls.

Numba gives every function a library of its own, which it optimises and turns into machine code. A caller
then links the optimised code in, and does both again. A function that only compiled code calls never runs
from its own library, so here it gets no more than the passes over single functions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import codegen, registry
from numba.core.compiler_lock import global_compiler_lock

_ENVIRONMENT = "_ZN08NumbaEnv"
"""The prefix of a variable that the library of each Python function has."""
_WRAPPERS = "_ZN7cpython", "cfunc."
"""The prefixes of the functions through which Python and C call compiled code."""


class _Library(codegen.JITCodeLibrary):
    """Puts off its optimisation and machine code, if nothing but other compiled code can call it."""

    is_deferred = False

    def _optimize_functions(self, module: Any) -> None:
        if numba.version_info.short < (0, 62):  # one pipeline of passes serves the whole module
            return super()._optimize_functions(module)
        # Later versions build a pipeline for each function, even for one that is only declared.
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        module = self._final_module
        variables = [each.name for each in module.global_variables]
        # Functions that call each other in a cycle do so by address.
        is_recursive = any(name.startswith(codegen.RuntimeLinker.PREFIX) for name in variables)
        self.is_deferred = (
            any(name.startswith(_ENVIRONMENT) for name in variables)
            and not is_recursive
            and not any(each.name.startswith(_WRAPPERS) for each in module.functions)
        )
        if not self.is_deferred:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if not self.is_deferred:
            return super()._finalize_final_module()
        self._finalize_dynamic_globals()
        self._finalized = True

    def _generate(self) -> None:
        """Do what was put off, since the machine code is wanted after all."""
        if self.is_deferred:
            self.is_deferred = False
            super()._optimize_final_module()
            super()._finalize_final_module()

    @property
    def codegen(self) -> Any:
        # Numba stores the address of the function's environment in machine code, of which there is none.
        return SimpleNamespace(set_env=lambda *_: None) if self.is_deferred else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if self.is_deferred and name.startswith(_WRAPPERS):
            return 0
        self._generate()
        return super().get_pointer_to_function(name)

    def _get_compiled_object(self) -> Any:
        self._generate()
        return super()._get_compiled_object()


@contextmanager
def optimising_once() -> Iterator[None]:
    """Within the block, optimise each called function only as a part of its callers."""
    with global_compiler_lock:
        generator = registry.cpu_target.target_context.codegen()
        earlier, generator._library_class = generator._library_class, _Library
        try:
            yield
        finally:
            generator._library_class = earlier
