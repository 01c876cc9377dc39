"""Keywords that need a look before any work: misspelt ones, and covariates that are files."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from lifmpi.io.arrays.xarray_objects import has_places, is_xarray
from lifmpi.system.errors import unknown_name


def check_keywords(function: Callable[..., Any], given: Iterable[str], further: Sequence[str] = ()) -> None:
    """`given` are those that the `**` of `function` has caught, of which only the `further` ones are valid."""
    for keyword in given:
        if keyword not in further:
            raise unknown_name("keyword", keyword, [*[*inspect.signature(function).parameters][:-1], *further])


def without_rasters(covariates: Any) -> tuple[Any, dict[str, Any]]:
    """Return the covariates that are given as numbers or labels, and the others: paths, and xarray's grids."""
    given = covariates if isinstance(covariates, Mapping) and not is_xarray(covariates) else {}
    rasters = {name: os.fspath(one) if is_path(one) else one for name, one in given.items() if _is_raster(one)}
    columns = {name: column for name, column in given.items() if name not in rasters}
    return (columns or None) if rasters else covariates, rasters


def _is_raster(given: Any) -> bool:
    return is_path(given) or (is_xarray(given) and len(given.sizes) > 1 and has_places(given))


def paths_of(*given: Any) -> list[str]:
    """Return the paths among a caller's arguments, and those of the files that its xarray objects come from."""
    sources = [one.encoding.get("source") if is_xarray(one) else one for one in given]
    return [path for one in sources for path in as_paths(one)]


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_paths(data: Any) -> list[str]:
    """Return none for what is not one path or a list of them."""
    given = data if isinstance(data, list | tuple) else [data]
    return [os.fspath(one) for one in given] if all(map(is_path, given)) else []
