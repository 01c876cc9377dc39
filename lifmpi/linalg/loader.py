"""Linking a kernel's object file into this process, with llvmlite alone."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding

from lifmpi.linalg.arguments import kinds_of, packer

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_char_p, ctypes.POINTER(ctypes.c_double))  # releases the GIL
_engines: list[Any] = []  # which own the code


@cache
def processor() -> tuple[str, str]:
    """Return the name and the features that code is compiled for. numba's variables override them, as in numba."""
    name, features = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name(), ""
    with suppress(RuntimeError):
        features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def target() -> str:
    """Describe what code is compiled by and for, so that unlike nodes on one file system keep apart."""
    return " ".join([llvmlite.__version__, binding.get_process_triple(), *processor()])


def target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    (name, features), kind = processor(), binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if kind.name.startswith("x86") else "pic" if kind.name.startswith("ppc") else "default"
    return kind.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def entry_name(function: Callable[..., Any]) -> str:
    return f"lifmpi_{function.__name__}"


def linked(function: Callable[..., Any], code: bytes) -> Callable[..., Any]:
    """Return a function that runs the object `code` in place of the Python `function`."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    entry, pack = _ENTRY(engine.get_function_address(entry_name(function))), packer(kinds_of(function))
    returns = function.__annotations__.get("return")

    def call(*arguments: Any) -> Any:
        result = ctypes.c_double()
        if entry(pack(arguments), result):
            raise RuntimeError(f"the kernel {function.__name__} has failed: NUMBA_DISABLE_JIT=1 shows where")
        return returns and returns(result.value)

    return call
