"""Short LLVM code for `x[i]` and `record.array`, the commonest things in a kernel.

Numba copies the whole array's description to the stack for each, and LLVM then has to undo that.
"""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, config, types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import unliteral
from numba.np.arrayobj import load_item, store_item

_DATA, _SHAPE = 4, 5  # in Numba's model of an array


class _Lower(Lower):  # type: ignore[misc]
    def _item(self, array: Any, index: Any) -> Any:
        """A pointer to it, if this is one number of a C array."""
        kind, index_kind, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        is_tuple = isinstance(index_kind, BaseTuple)
        kinds = list(index_kind) if is_tuple else [index_kind]
        if config.BOUNDSCHECK or not (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Number)
            and (kind.layout, kind.ndim) == ("C", len(kinds))
            and all(unliteral(each) == types.int64 for each in kinds)
        ):
            return None
        whole, at = self.loadvar(array.name), self.loadvar(index.name)
        indices = cgutils.unpack_tuple(builder, at, kind.ndim) if is_tuple else [at]
        shape = [builder.extract_value(whole, [_SHAPE, axis]) for axis in range(kind.ndim)]
        data = builder.extract_value(whole, _DATA)
        return cgutils.get_item_pointer2(self.context, builder, data, shape, None, "C", indices, wraparound=True)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (item := self._item(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name)
        return self.context.cast(self.builder, load_item(self.context, self.builder, kind, item), kind.dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (item := self._item(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        kind = self.typeof(target_var.name)
        return store_item(self.context, self.builder, kind, self._cast_var(value_var, kind.dtype), item)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        record = self.typeof(expr.value.name) if expr.op == "getattr" else None
        if not (
            isinstance(record, types.Record)
            and isinstance(resty, types.NestedArray)
            and isinstance(resty.dtype, types.Number)
        ):
            return super().lower_expr(resty, expr)
        element, at = self.context.get_data_type(resty.dtype), record.offset(expr.attr)
        data = cgutils.get_record_member(self.builder, self.loadvar(expr.value.name), at, element)
        item_bytes = self.context.get_abi_sizeof(element)
        fields = [None, None, math.prod(resty.shape), item_bytes, None, resty.shape, resty.strides]
        return self.builder.insert_value(ir.Constant(self.context.get_value_type(resty), fields), data, _DATA)


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):  # type: ignore[misc]
    _name = "short_lowering"
    lowering_class = _Lower
