"""The types of a kernel's arguments, and how they reach its machine code: as one run of 64-bit words."""

import ctypes
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class ArrayKind:
    """A C-contiguous, writable array. It travels as its address and its shape."""

    dtype: np.dtype
    axes: int


Kind = ArrayKind | type | tuple  # the types are int, float and bool, and a tuple holds arrays

_address_of, _first_byte = ctypes.addressof, ctypes.c_char.from_buffer
_NOWHERE = ctypes.create_string_buffer(64)  # at which empty arrays point


def kinds_of(function: Callable[..., Any]) -> tuple[Kind, ...]:
    hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
    return tuple(hint if hint in (int, float, bool) else hint.__metadata__[0] for hint in hints)


def packer(kinds: tuple[Kind, ...]) -> Callable[[Sequence[Any]], bytes]:
    """Return a function that checks arguments and packs them. The caller must keep the arrays alive."""
    pack = struct.Struct(_layout(kinds)).pack
    return lambda arguments: pack(*_words(kinds, arguments, []))


def _layout(kind: Kind) -> str:
    if isinstance(kind, ArrayKind):
        return "Q" + "q" * kind.axes
    return "".join(map(_layout, kind)) if isinstance(kind, tuple) else "d" if kind is float else "q"


def _words(kinds: tuple[Any, ...], arguments: Sequence[Any], words: list[Any]) -> list[Any]:
    for kind, value in zip(kinds, arguments, strict=True):
        if type(kind) is ArrayKind:
            if value.dtype != kind.dtype or value.ndim != kind.axes:
                raise TypeError(f"a kernel needs {kind}, and got {value.dtype} with the shape {value.shape}")
            # `from_buffer` refuses an array that is read-only or has gaps.
            words.append(_address_of(_first_byte(value) if value.size else _NOWHERE))
            words += value.shape
        elif type(kind) is tuple:
            _words(kind, value, words)
        else:
            words.append(bool(value) if kind is bool else value)
    return words
