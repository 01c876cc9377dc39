"""Telling the paths of files from other arguments."""

import os
from typing import Any

from lifmpi.io.arrays.xarray_objects import is_xarray


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_paths(given: Any) -> list[str]:
    """Return one path or a list of them as a list. Anything else gives an empty one."""
    entries = given if isinstance(given, list | tuple) else [given]
    return [os.fspath(one) for one in entries] if all(map(is_path, entries)) else []


def paths_of(*inputs: Any) -> list[str]:
    """Return the paths among the inputs, and those of the files that xarray objects were opened from."""
    sources = [one.encoding.get("source") if is_xarray(one) else one for one in inputs]
    return [path for one in sources for path in as_paths(one)]
