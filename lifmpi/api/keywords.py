"""Keywords that need a look before any work: misspelt ones, and covariates that are files."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from lifmpi.io.arrays.xarray_objects import has_places, is_xarray
from lifmpi.system.errors import unknown_name
from lifmpi.workflows.paths import is_path


def check_keywords(function: Callable[..., Any], given: Iterable[str], further: Sequence[str] = ()) -> None:
    """Refuse what the `**` of `function` has caught, except the `further` keywords, and suggest the nearest."""
    for keyword in given:
        if keyword not in further:
            *named, _ = inspect.signature(function).parameters
            raise unknown_name("keyword", keyword, dict.fromkeys([*named, *further]))


def split_covariates(covariates: Any) -> tuple[Any, dict[str, Any]]:
    """Split covariates into columns of numbers or labels, and rasters: paths, or xarray's grids."""
    given = covariates if isinstance(covariates, Mapping) and not is_xarray(covariates) else {}
    rasters = {name: os.fspath(one) if is_path(one) else one for name, one in given.items() if _is_raster(one)}
    columns = {name: column for name, column in given.items() if name not in rasters}
    return (columns or None) if rasters else covariates, rasters


def _is_raster(given: Any) -> bool:
    return is_path(given) or (is_xarray(given) and len(given.sizes) > 1 and has_places(given))
