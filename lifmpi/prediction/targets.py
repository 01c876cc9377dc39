"""The targets of a prediction, checked against the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.arrays import named_columns
from lifmpi.data.checks import check_sites
from lifmpi.data.column_names import find, listing, matches
from lifmpi.model.fitted import FittedModel
from lifmpi.runtime.errors import InputError


@dataclass(frozen=True)
class Targets:
    coords: np.ndarray  # (m, d), as the fit's are; NaN where one is missing
    covariates: np.ndarray  # (m, p)
    warnings: tuple[str, ...] = ()


def check_targets(fit: FittedModel, coords: Any, covariates: Any) -> Targets:
    observations = fit.observations
    coords, covariates = check_sites(
        _in_fit_order(coords, observations.coord_names),
        dim=observations.coords.shape[1],
        lonlat=fit.lonlat,
        covariates=covariates,
        covariate_names=observations.covariate_names,
    )
    return Targets(coords, covariates)


def _in_fit_order(coords: Any, names: tuple[str, ...]) -> Any:
    """Pick named columns by the fit's names. Columns with other names go by position."""
    if hasattr(coords, "iloc") and coords.ndim == 1 and all(isinstance(label, str) for label in coords.index):
        coords = {label: [value] for label, value in coords.items()}  # one row of a data frame
    pairs = named_columns(coords) or []
    given = [name for name, _ in pairs]
    found = [matches(name, given) if given and all(given) else [] for name in names]
    if all(found):
        return {name: pairs[find(name, given, "Name the coordinates as in the fit")][1] for name in names}
    if any(places and position not in places for position, places in enumerate(found)):
        raise InputError(f"the fit's coordinates are {listing(names)}, not {listing(given)}: name them as in the fit")
    return coords
