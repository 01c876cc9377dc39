"""numba turns a kernel into LLVM's language, and LLVM turns that into an object file that needs no numba to run."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import binding
from numba.extending import register_jitable

from lifmpi.linalg.arguments import kinds_of
from lifmpi.linalg.compiler import arrays, lane_code  # noqa: F401
from lifmpi.linalg.loader import entry_name, target_machine

# Without numba's runtime, code cannot allocate, and so counts no references.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_SIGNATURE = numba.int32(numba.types.CPointer(numba.int64), numba.types.CPointer(numba.float64))
_known: set[Callable[..., Any]] = set()
_one_at_a_time = threading.Lock()


def object_code(function: Callable[..., Any], parts: Sequence[Callable[..., Any]]) -> bytes:
    """The `parts` are the functions that it may call."""
    with _one_at_a_time:
        return target_machine().emit_object(_optimised(function, parts))


def assembly(function: Callable[..., Any], parts: Sequence[Callable[..., Any]]) -> str:
    return target_machine().emit_assembly(_optimised(function, parts))


def _optimised(function: Callable[..., Any], parts: Sequence[Callable[..., Any]]) -> Any:
    """Return a module in which all is inlined into the entry, the one function that is visible."""
    entry = _entry(function, parts)
    module, machine = binding.parse_assembly(entry.inspect_llvm()), target_machine()
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"
    for part in module.functions:
        if part.name == entry.native_name:
            part.name = entry_name(function)
        elif not part.is_declaration:
            part.linkage = "internal"
            if b"noinline" not in b" ".join(part.attributes):
                part.add_function_attribute("alwaysinline")
    builder = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    if needed := [part.name for part in module.functions if part.name.startswith(("numba_", "NRT_", "Py"))]:
        raise RuntimeError(f"the kernel {function.__name__} would need numba at run time, for {', '.join(needed)}")
    return module


def _entry(function: Callable[..., Any], parts: Sequence[Callable[..., Any]]) -> Any:
    """Compile a C function that takes the packed arguments and a place for the result, and returns 1 on an error."""
    for part in {function, *parts} - _known:
        register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(part)
        _known.add(part)
    unpack, has_result = arrays.unpacker(kinds_of(function)), function.__annotations__.get("return") is not None

    def entry(words: Any, result: Any) -> int:
        try:
            if has_result:
                result[0] = function(*unpack(words))
            else:
                function(*unpack(words))
        except Exception:
            return 1
        return 0

    return numba.cfunc(_SIGNATURE, **_OPTIONS)(entry)
