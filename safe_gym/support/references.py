"""Hands a tuple of arrays to a kernel's parts as one pointer.

Numba would spell out its hundred words at every call, which is slow to compile.
"""

from typing import Any

from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.target,)


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


@lower_getattr_generic(_Reference)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index, number = kind.target.fields.index(name), context.get_value_type(types.int32)
    value = builder.load(builder.gep(pointer, [number(0), number(index)], inbounds=True))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.target.types[index], value)
    return value


def _refer(_: Any, target: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            pointer = builder.alloca(values[0].type)
        builder.store(values[0], pointer)
        return pointer

    return _Reference(target)(target), build


by_reference = intrinsic(_refer)
