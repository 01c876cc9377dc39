"""The result of a fit."""

import copy
import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.data.observations import Observations

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from lifmpi.model.trend import Trend
    from lifmpi.prediction.kriging import Prediction

JSON_FORMAT = 1
# The keys of `to_dict`, in order. "regions" follows if there are any.
SUMMARY_KEYS = (
    *("method", "family", "anisotropy", "lonlat", "mean", "n", "replicates", "dropped"),
    *("estimates", "standard_errors", "intervals", "fixed", "coefficients", "objective", "log_likelihood"),
    *("converged", "warnings", "evaluations", "settings", "seed", "ranks", "threads", "seconds"),
)


@dataclass(frozen=True)
class Basis:
    """What prediction and the report need besides the estimates."""

    observations: Observations
    trend: "Trend"
    coefficients: np.ndarray  # of the trend's scaled regressors
    coefficient_covariance: np.ndarray | None
    trace: list[dict[str, Any]]


@dataclass(kw_only=True, eq=False, repr=False)
class Fit:
    """A fitted model with its data, from `estimate` or `load`. The attributes are the keys of the JSON."""

    method: str
    family: str
    anisotropy: str
    lonlat: bool
    mean: str
    n: int
    replicates: int
    dropped: int
    estimates: dict[str, float]
    standard_errors: dict[str, float | None]
    intervals: dict[str, list[float] | None]
    fixed: list[str]
    coefficients: dict[str, dict[str, Any]]
    objective: float | None
    log_likelihood: float | None
    converged: bool
    warnings: list[str]
    evaluations: int
    settings: dict[str, Any]
    seed: int
    ranks: int
    threads: int
    seconds: dict[str, float]
    regions: list[dict[str, Any]] | None = None
    _basis: Basis
    _usage: list[dict[str, Any]] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        keys = SUMMARY_KEYS + ("regions",) * (self.regions is not None)
        return {"format": JSON_FORMAT, **{key: plain(getattr(self, key)) for key in keys}}

    def predict(
        self,
        coords: "ArrayLike | None" = None,
        covariates: Any = None,
        *,
        neighbours: int | None = None,
        samples: int = 0,
        seed: int = 0,
        threads: int | None = None,
        comm: Any = None,
    ) -> "Prediction":
        """Krige at `coords`, (m,) or (m, d). The result has `mean`, `sd`, `sd_observed` and `samples`.

        `covariates` are needed if the fit has any. `comm` is as in `estimate`.
        """
        from lifmpi.prediction.kriging import predict
        from lifmpi.runtime.team import run_on

        return run_on(comm, threads, lambda team: predict(team, self, coords, covariates, neighbours, samples, seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as HDF5. A failure leaves an existing file as it was."""
        from lifmpi.io.fit_file import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        from lifmpi.reporting.text import describe

        return describe(self)


def plain(value: Any) -> Any:
    """Return a copy that JSON can hold: Python's own types, and None for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else copy.copy(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
