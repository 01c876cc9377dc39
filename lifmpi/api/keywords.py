"""Keywords that need a look before any work: misspelt ones, and covariates that are files."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from lifmpi.runtime.errors import unknown_name


def check_keywords(function: Callable[..., Any], given: Iterable[str], further: Sequence[str] = ()) -> None:
    """`given` are those that the `**` of `function` has caught, of which only the `further` ones are valid."""
    for keyword in given:
        if keyword not in further:
            raise unknown_name("keyword", keyword, [*[*inspect.signature(function).parameters][:-1], *further])


def without_rasters(covariates: Any) -> tuple[Any, dict[str, str]]:
    """Return the covariates that are given as numbers or labels, and the paths of the others."""
    given = covariates if isinstance(covariates, Mapping) else {}
    rasters = {name: os.fspath(path) for name, path in given.items() if is_path(path)}
    return (
        {name: column for name, column in given.items() if name not in rasters} or None
    ) if rasters else covariates, rasters


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_paths(data: Any) -> list[str]:
    """Return none for what is not one path or a list of them."""
    given = data if isinstance(data, list | tuple) else [data]
    return [os.fspath(one) for one in given] if all(map(is_path, given)) else []
