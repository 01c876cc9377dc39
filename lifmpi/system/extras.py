"""Late imports of the optional libraries."""

import importlib
from types import ModuleType

from lifmpi.system.errors import InputError


def require(module_name: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say which `extra` to install for `purpose`, a phrase such as "reading GeoTIFF"."""
    try:
        return importlib.import_module(module_name)
    except ImportError as error:
        library = module_name.partition(".")[0]
        raise InputError(
            f"{purpose} needs {library}, which could not be imported ({error}): install the '{extra}' extra with "
            f'`pip install ".[{extra}]"` in the lifmpi checkout'
        ) from None


def optional(module_name: str) -> ModuleType | None:
    """Import a module that lifmpi can do without, or return None."""
    try:
        return importlib.import_module(module_name)
    except ImportError:
        return None
