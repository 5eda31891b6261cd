"""Numba's passes from a part's Python to LLVM's code, without the work that they would repeat.

A part computes the same with them as without. `tests/support/test_lean_passes.py` compares the two.
"""

import copy
import hashlib
import operator
from functools import cache, reduce
from typing import Any

from numba import TypingError, types
from numba.core import cgutils
from numba.core.compiler import DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.extending import models, register_model

# These serve only code that allocates, and so has references to count and arrays to fuse.
_SKIPPED = {"inline_closure_likes", "nopython_rewrites", "ir_legalization"}
_INTP = cgutils.intp_t


def pipeline(state: Any) -> Any:
    """The passes. The part gets contexts of its own too, so no one else's code is affected."""
    state.typingctx = state.targetctx.typing_context = _typing_context(state.typingctx)
    target, mangle = state.targetctx, state.targetctx.mangler
    # A symbol would spell out every field of every argument.
    target.mangler = lambda name, kinds, **tags: mangle(f"{name}_{_digest(kinds)}", (), **tags)
    target.get_abi_sizeof = _sizes(target.codegen())
    manager = DefaultPassBuilder.define_nopython_pipeline(state)
    manager.passes = [
        (_LeanLowering if each is NativeLowering else each, purpose)
        for each, purpose in manager.passes
        if each.name() not in _SKIPPED
    ]
    manager.finalize()
    return manager


def _digest(kinds: Any) -> str:
    return hashlib.sha256(repr(kinds).encode()).hexdigest()[:16]


@cache
def _sizes(codegen: Any) -> Any:
    """Numba would parse a module to find the size of each variable."""
    return cache(lambda kind: kind.get_abi_size(codegen.target_data))


@cache
def _typing_context(usual: Any) -> Any:
    def type_of_value(value: Any) -> Any:
        kind = usual.resolve_value_type(value)
        return _remembering(kind) if type(kind) is types.Function else kind

    def type_of_call(function: Any, given: Any, named: Any) -> Any:
        kind = type_of_value(function) if function is operator.getitem else function
        return type(usual).resolve_function_type(context, kind, given, named)

    def type_of_attribute(owner: Any, name: str) -> Any:
        """A part would be compiled anew for each length of a record's array."""
        kind = usual.resolve_getattr(owner, name)
        is_nested = isinstance(kind, types.NestedArray)
        return types.Array(kind.dtype, kind.ndim, "C") if is_nested else kind

    context = copy.copy(usual)
    context.resolve_value_type, context.resolve_getattr = type_of_value, type_of_attribute
    context.resolve_function_type = type_of_call
    return context


@cache
def _remembering(function: Any) -> Any:
    remembering = _Remembering(function.templates)
    remembering.answers = {}
    return remembering


class _Remembering(types.Function):  # type: ignore[misc]
    """Numba would try every meaning of `+` or `[]` again, several times for each use."""

    def get_call_type(self, context: Any, given: Any, named: Any) -> Any:
        key = (tuple(given), tuple(dict(named).items()))
        if key not in self.answers:
            try:
                self.answers[key] = super().get_call_type(context, given, named)
            except TypingError as error:
                self.answers[key] = error.msg
        if isinstance(self.answers[key], str):
            raise TypingError(self.answers[key])
        return self.answers[key]


register_model(_Remembering)(models.OpaqueModel)


class _Lower(Lower):  # type: ignore[misc]
    """Numba copies an array's whole header to the stack at each use, for LLVM to remove again."""

    def lower_expr(self, result: Any, expression: Any) -> Any:
        if expression.op in ("getitem", "static_getitem"):
            array = expression.value
            index = expression.index if expression.op == "getitem" else expression.index_var
            if count := self._plain_indices(array, index):
                kind, address = self.typeof(array.name), self._address(array, index)
                if count == kind.ndim:
                    value = self.context.unpack_value(self.builder, kind.dtype, address)
                    return self.context.cast(self.builder, value, kind.dtype, result)
                shape, strides = (self._member(array, key)[count:] for key in ("shape", "strides"))
                row = kind.copy(ndim=kind.ndim - count)
                view = self._header(row, address, shape, strides)
                return self.context.cast(self.builder, view, row, result)
        elif expression.op == "getattr" and isinstance(result, types.Array):
            record, name = self.typeof(expression.value.name), expression.attr
            if isinstance(record, types.Record):
                self.context.sentry_record_alignment(record, name)
                kind, start = record.typeof(name), self.loadvar(expression.value.name)
                element = self.context.get_data_type(kind.dtype)
                data = cgutils.get_record_member(self.builder, start, record.offset(name), element)
                return self._header(
                    result, data, [*map(_INTP, kind.shape)], [*map(_INTP, kind.strides)]
                )
        return super().lower_expr(result, expression)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        kind, given = self.typeof(array.name), self.typeof(value.name)
        is_number = isinstance(given, types.Number | types.Boolean)
        if is_number and (count := self._plain_indices(array, index)) and count == kind.ndim:
            number = self.context.cast(self.builder, self.loadvar(value.name), given, kind.dtype)
            self.context.pack_value(self.builder, kind.dtype, number, self._address(array, index))
        else:
            super().lower_setitem(array, index, value, signature)

    def _plain_indices(self, array: Any, index: Any) -> int:
        """How many there are, if all are integers and the array is contiguous. Otherwise 0."""
        kind = self.typeof(array.name)
        if index is None or type(kind) is not types.Array or self.context.enable_boundscheck:
            return 0
        given = self.typeof(index.name)
        indices = given.types if isinstance(given, types.BaseTuple) else [given]
        is_plain = all(types.unliteral(each) == types.intp for each in indices)
        return len(indices) if is_plain and kind.layout == "C" and kind.aligned else 0

    def _member(self, array: Any, name: str) -> Any:
        kind, header = self.typeof(array.name), self.loadvar(array.name)
        position = self.context.data_model_manager[kind].get_field_position(name)
        if name == "data":
            return self.builder.extract_value(header, position)
        return [self.builder.extract_value(header, [position, axis]) for axis in range(kind.ndim)]

    def _address(self, array: Any, index: Any) -> Any:
        """Of the first element that has these indices. Negative ones count from the end."""
        given, shape = self.loadvar(index.name), self._member(array, "shape")
        indices = [given] if given.type == _INTP else cgutils.unpack_tuple(self.builder, given)
        data = self._member(array, "data")
        return cgutils.get_item_pointer2(
            self.context, self.builder, data, shape, None, "C", indices, wraparound=True
        )

    def _header(self, kind: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
        """Of an array that has no owner, since parts count no references."""
        model = self.context.data_model_manager[kind]
        itemsize = self.context.get_abi_sizeof(self.context.get_data_type(kind.dtype))
        members = {
            "data": data,
            "itemsize": _INTP(itemsize),
            "nitems": reduce(self.builder.mul, shape),
            "shape": cgutils.pack_array(self.builder, shape),
            "strides": cgutils.pack_array(self.builder, strides),
        }
        header = model.get_value_type()(None)
        for name, value in members.items():
            header = self.builder.insert_value(header, value, model.get_field_position(name))
        return header


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(NativeLowering):  # type: ignore[misc]
    _name = f"lean_lowering_{id(_Lower)}"  # Numba refuses a name twice, as on a second import.
    lowering_class = _Lower
