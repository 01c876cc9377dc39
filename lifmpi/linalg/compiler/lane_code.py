"""The LLVM code of the functions in `lanes.py`. Importing this file teaches them to numba."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from lifmpi.linalg import lanes
from lifmpi.linalg.lanes import LANES, WORK

_DOUBLE, _INT, _LONG = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_BITS = ir.VectorType(_LONG, LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_TYPE = _LanesType()


def _lower(function: Any, emit: Callable[..., Any], *accepted: Any) -> None:
    """Have `emit(builder, *values)` write the code. Arrays arrive as pointers, floats spread over the lanes."""

    @lower_builtin(function, *accepted)
    def lowered(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = []
        for kind, value in zip(signature.args, arguments, strict=True):
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int64)
            elif isinstance(kind, types.Float):
                value = _shuffle(builder, builder.insert_element(_VECTOR(None), value, _INT(0)), None, [0] * LANES)
            values.append(value)
        result = emit(builder, *values)
        if isinstance(result, tuple):
            return context.make_tuple(builder, signature.return_type, result)
        return context.get_dummy_value() if signature.return_type == types.none else result


def _define(function: Callable[..., Any], emit: Callable[..., Any], returns: Any = _TYPE) -> None:
    type_callable(function)(lambda context: functools.wraps(function)(lambda *arguments: returns))
    _lower(function, emit, types.VarArg(types.Any))


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second or first, ir.VectorType(_INT, len(order))(list(order)))


def _call(name: str, builder: Any, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values)


def _address(builder: Any, array: Any, at: Any, kind: Any = _VECTOR) -> Any:
    return builder.bitcast(builder.gep(array, [at]), kind.as_pointer())


def _strided(builder: Any, array: Any, at: Any, stride: Any) -> list[Any]:
    return [builder.gep(array, [builder.add(at, builder.mul(stride, _LONG(lane)))]) for lane in range(LANES)]


def _emit_gather(builder: Any, *place: Any) -> Any:
    vector = _VECTOR(None)
    for lane, address in enumerate(_strided(builder, *place)):
        vector = builder.insert_element(vector, builder.load(address), _INT(lane))
    return vector


def _emit_scatter(builder: Any, array: Any, at: Any, stride: Any, vector: Any) -> None:
    for lane, address in enumerate(_strided(builder, array, at, stride)):
        builder.store(builder.extract_element(vector, _INT(lane)), address)


def _emit_total(builder: Any, vector: Any) -> Any:
    return functools.reduce(builder.fadd, [builder.extract_element(vector, _INT(lane)) for lane in range(LANES)])


def _spread_bits(builder: Any, number: Any) -> Any:
    return _shuffle(builder, builder.insert_element(_BITS(None), number, _INT(0)), None, [0] * LANES)


def _emit_leading(builder: Any, x: Any, shift: Any, first: Any) -> Any:
    keys = builder.lshr(builder.bitcast(x, _BITS), _spread_bits(builder, shift))
    return builder.bitcast(builder.mul(builder.sub(keys, _spread_bits(builder, first)), _BITS([4] * LANES)), _VECTOR)


def _emit_skip(builder: Any, starts: Any, rows: Any) -> Any:
    whole = builder.sext(builder.fptosi(rows, ir.VectorType(_INT, LANES)), _BITS)
    return builder.bitcast(builder.add(builder.bitcast(starts, _BITS), builder.mul(whole, _BITS([4] * LANES))), _VECTOR)


def _emit_trailing(builder: Any, x: Any, shift: Any) -> Any:
    mask = _spread_bits(builder, builder.shl(_LONG(-1), shift))
    return builder.fsub(x, builder.bitcast(builder.and_(builder.bitcast(x, _BITS), mask), _VECTOR))


def _emit_rows(builder: Any, table: Any, places: list[Any]) -> tuple[Any, ...]:
    """Plain loads of rows and a transposition: gather instructions are slower on most processors."""
    rows = [builder.load(_address(builder, table, place, ir.VectorType(_DOUBLE, 4)), align=8) for place in places]
    joined = [_shuffle(builder, rows[lane], rows[lane + 4], range(LANES)) for lane in range(4)]
    return _swapped(builder, joined)


def _swapped(builder: Any, vectors: list[Any]) -> tuple[Any, ...]:
    """Transpose square blocks, by swapping single numbers between the vectors, then pairs, and so on."""
    for bit in (bit for bit in (1, 2, 4) if bit < len(vectors)):
        low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
        vectors = [
            _shuffle(builder, vectors[at & ~bit], vectors[at | bit], [lane + (at & bit) for lane in low])
            for at in range(len(vectors))
        ]
    return tuple(vectors)


def _emit_rows_at(builder: Any, table: Any, starts: Any) -> tuple[Any, ...]:
    bits = builder.bitcast(starts, _BITS)
    return _emit_rows(builder, table, [builder.extract_element(bits, _INT(lane)) for lane in range(LANES)])


def _emit_rows_stored(builder: Any, table: Any, array: Any, at: Any) -> tuple[Any, ...]:
    addresses = _strided(builder, builder.bitcast(array, _LONG.as_pointer()), at, _LONG(1))
    return _emit_rows(builder, table, [builder.load(address) for address in addresses])


def _emit_transposed(builder: Any, array: Any, at: Any) -> tuple[Any, ...]:
    starts = _strided(builder, array, at, _LONG(LANES))
    return _swapped(builder, [builder.load(builder.bitcast(start, _VECTOR.as_pointer()), align=8) for start in starts])


def _emit_below(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES)), _LONG)


def _emit_work_space(builder: Any) -> Any:
    with builder.goto_entry_block():
        memory = builder.alloca(ir.ArrayType(_DOUBLE, WORK))
    memory.align = 64
    return builder.bitcast(memory, _DOUBLE.as_pointer())


_define(lanes.spread, lambda builder, value: value)
_define(lanes.load, lambda builder, array, at: builder.load(_address(builder, array, at), align=8))
_define(
    lanes.store,
    lambda builder, array, at, value: builder.store(value, _address(builder, array, at), align=8),
    types.none,
)
_define(lanes.gather, _emit_gather)
_define(lanes.scatter, _emit_scatter, types.none)
_define(lanes.transposed, _emit_transposed, types.UniTuple(_TYPE, LANES))
_define(lanes.float_at, lambda builder, array, at: builder.load(builder.gep(array, [at])), types.float64)
_define(
    lanes.int_at, lambda builder, array, at: builder.sext(builder.load(builder.gep(array, [at])), _LONG), types.int64
)
_define(lanes.fma, functools.partial(_call, "fmuladd"))
_define(lanes.sqrt, functools.partial(_call, "sqrt"))
_define(
    lanes.if_greater,
    lambda builder, a, b, then, otherwise: builder.select(builder.fcmp_ordered(">", a, b), then, otherwise),
)
_define(lanes.below, _emit_below, types.int64)
_define(lanes.lowest_bit, lambda builder, bits: builder.cttz(bits, cgutils.true_bit), types.int64)
_define(lanes.total, _emit_total, types.float64)
_define(lanes.work_space, _emit_work_space, types.CPointer(types.float64))
_define(lanes.row_starts, _emit_leading)
_define(lanes.skip_rows, _emit_skip)
_define(lanes.trailing, _emit_trailing)
_define(lanes.rows_at, _emit_rows_at, types.UniTuple(_TYPE, 4))
_define(lanes.rows_stored, _emit_rows_stored, types.UniTuple(_TYPE, 4))


def _arithmetic(context: Any) -> Callable[[Any, Any], Any]:
    return lambda a, b: _TYPE if _TYPE in (a, b) and {a, b} <= {_TYPE, types.float64} else None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        type_callable(_operator)(_arithmetic)
        for _pair in ((_TYPE, _TYPE), (_TYPE, types.float64), (types.float64, _TYPE)):
            _lower(_operator, getattr(ir.IRBuilder, _instruction), *_pair)

# A negation costs nothing within a multiply-add, where a subtraction from 0 would.
type_callable(operator.neg)(lambda context: lambda value: _TYPE if value == _TYPE else None)
_lower(operator.neg, ir.IRBuilder.fneg, _TYPE)
