"""Treat a kernel's named tuples as single values, which makes it quicker to compile.

Numba passes each field of each array of a tuple as an argument of its own: about 150 for the engine's
``State``. It also keeps the tuple on the stack. LLVM removes all that again, but slowly.
"""

import hashlib
from typing import Any

import numba
from numba.core import compiler, compiler_machinery, ir, lowering, typed_passes, types
from numba.core.datamodel import models
from numba.extending import register_model

_NAMED: Any = vars(types)["NamedTuple"]


class Bundle(_NAMED):
    """The type of a named tuple that is passed as one argument."""

    def __init__(self, kinds: Any, named: type) -> None:
        super().__init__(kinds, named)
        # The name goes into that of each function that takes one, so it is kept short.
        digest = hashlib.sha256(str(self).encode()).hexdigest()
        self.name = named.__name__ + digest[:16]


@register_model(Bundle)
class _BundleModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def type_of(value: Any) -> Any:
    """Return the Numba type with which a kernel takes a value."""
    kind = numba.typeof(value)
    return Bundle(kind.types, kind.instance_class) if type(kind) is _NAMED else kind


class _Lower(lowering.Lower):
    """Reads each bundle straight from the function's arguments, unless its name is assigned again."""

    def init(self) -> None:
        super().init()
        self.bundles = {
            name: values[0].index
            for name, values in self.func_ir._definitions.items()
            if len(values) == 1
            and isinstance(values[0], ir.Arg)
            and isinstance(self.fndesc.typemap.get(name), Bundle)
            and not self.context.enable_nrt
        }

    def loadvar(self, name: str) -> Any:
        return self.fnargs[self.bundles[name]] if name in self.bundles else super().loadvar(name)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name not in self.bundles:
            super().storevar(value, name, argidx)

    def delvar(self, name: str) -> None:
        if name not in self.bundles:
            super().delvar(name)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "aoi_gym_lowering"
    lowering_class = _Lower


class KernelPipeline(compiler.CompilerBase):
    """The usual compiler pipeline, with that treatment of bundles."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [
            (_Lowering if each is typed_passes.NativeLowering else each, title)
            for each, title in passes.passes
        ]
        passes.finalize()
        return [passes]
