"""Scratch planes, laid out so that no lane is wasted on the wrong colour.

`plane[y, x]` is the vector of columns x, x + 2, ..., x + 30 of row y: sixteen sites of one colour. Each row is stored
as its even columns and then its odd ones, so that is one load, and formulas keep full-resolution coordinates.
Nothing is checked: a row has slack for `OVERREACH` columns on either side, and `tiles` allocates spare rows.
"""

import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from mcstream.kernels.jit import intrinsic
from mcstream.kernels.vector import FLOATS, LANES, as_vectors, vector

SPAN = 2 * LANES  # columns that one vector spans
COLUMNS = 512  # the most in a row of a tile
OVERREACH = LANES
# In bytes, with room for the two more spans of `rings`. An odd number of cache lines, so rows fall in different sets.
HALF_ROW = 4 * (COLUMNS // 2 + SPAN + OVERREACH)
ROW = 2 * HALF_ROW

Plane: TypeAlias = Any  # for annotations: planes exist in compiled code only

_BYTES = ir.IntType(8).as_pointer()


class _PlaneType(types.Type):
    def __init__(self) -> None:
        super().__init__("Plane")


_plane = _PlaneType()
register_model(_PlaneType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BYTES))


@intrinsic
def plane_at(typing: Any, address: Any) -> Any:
    return _plane(types.intp), lambda context, builder, signature, values: builder.inttoptr(values[0], _BYTES)


@infer_global(operator.getitem)
class _Load(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return signature(vector, _plane, types.UniTuple(types.intp, 2)) if arguments[0] == _plane else None


@infer_global(operator.setitem)
class _Store(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        plane, _, value = arguments
        return signature(types.none, plane, types.UniTuple(types.intp, 2), value) if plane == _plane else None


def _locate(builder: Any, plane: Any, index: Any) -> Any:
    y, x = builder.extract_value(index, 0), builder.extract_value(index, 1)
    constant = x.type
    # 4 (x // 2) + (x % 2) HALF_ROW, in a form that is linear in x once the compiler knows its parity
    odd = builder.mul(builder.and_(x, constant(1)), constant(HALF_ROW - 2))
    offset = builder.add(builder.add(builder.mul(y, constant(ROW)), odd), builder.mul(x, constant(2)))
    return builder.bitcast(builder.gep(plane, [offset]), FLOATS.as_pointer())


@lower_builtin(operator.getitem, _PlaneType, types.UniTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_locate(builder, *values), align=4)


@lower_builtin(operator.setitem, _PlaneType, types.UniTuple, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (value,) = as_vectors(context, builder, signature.args[2:], values[2:])
    builder.store(value, _locate(builder, *values[:2]), align=4)
    return context.get_dummy_value()
