"""Arrays over memory that numba does not own: a kernel's arguments, and its room on the stack."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, type_callable

from lifmpi.linalg.arguments import ArrayKind, Kind
from lifmpi.linalg.scratch import on_stack

_BYTE, _LONG = ir.IntType(8), ir.IntType(64)


def unpacker(kinds: tuple[Kind, ...]) -> Any:
    """Return a compiled function that turns the words of `arguments.packer` back into a tuple of arguments."""
    result = _numba_type(kinds)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = (builder.load(builder.gep(arguments[0], [_LONG(at)])) for at in range(1 << 30))
        return _unpack(context, builder, result, words)

    return intrinsic(lambda typing_context, words: (result(words), emit))


def _numba_type(kind: Kind) -> Any:
    if isinstance(kind, ArrayKind):
        return types.Array(numba.from_dtype(kind.dtype), kind.axes, "C")
    if isinstance(kind, tuple):
        return types.Tuple([*map(_numba_type, kind)])
    return {int: types.int64, float: types.float64, bool: types.boolean}[kind]


def _unpack(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    if isinstance(kind, types.Tuple | types.UniTuple):
        return context.make_tuple(builder, kind, [_unpack(context, builder, part, words) for part in kind.types])
    if isinstance(kind, types.Array):
        memory = builder.inttoptr(next(words), _BYTE.as_pointer())
        return _array(context, builder, kind, memory, [next(words) for _ in range(kind.ndim)])
    if kind == types.float64:
        return builder.bitcast(next(words), ir.DoubleType())
    return context.cast(builder, next(words), types.int64, kind)


def _array(context: Any, builder: Any, kind: Any, memory: Any, shape: Sequence[Any]) -> Any:
    array, size = context.make_array(kind)(context, builder), _item_size(context, kind)
    array.data, array.itemsize = builder.bitcast(memory, array.data.type), size
    array.nitems, array.shape = functools.reduce(builder.mul, shape), cgutils.pack_array(builder, shape)
    strides = [functools.reduce(builder.mul, shape[axis + 1 :], size) for axis in range(len(shape))]
    array.strides = cgutils.pack_array(builder, strides)
    return array._getvalue()


def _item_size(context: Any, kind: Any) -> Any:
    return _LONG(context.get_abi_sizeof(context.get_data_type(kind.dtype)))


@type_callable(on_stack)
def _type_on_stack(context: Any) -> Any:
    return lambda shape, dtype: types.Array(dtype.instance_type, len(shape), "C")


@lower_builtin(on_stack, types.BaseTuple, types.NumberClass)
def _emit_on_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lengths = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
    shape = [context.cast(builder, length, kind, types.int64) for length, kind in lengths]
    size = functools.reduce(builder.mul, shape, _item_size(context, signature.return_type))
    memory = builder.alloca(_BYTE, size)
    memory.align = 64
    cgutils.memset(builder, memory, size, 0)
    return _array(context, builder, signature.return_type, memory, shape)
