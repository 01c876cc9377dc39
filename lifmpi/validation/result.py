"""`lifmpi.Validation`"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lifmpi.model.fitted import JSON_FORMAT, plain
from lifmpi.system.fit_warnings import with_warnings

SCORES = ("mae", "rmse", "bias", "crps", "coverage")
RESPONSE_SCORES = ("log_score", "brier", "auc")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Validation:
    """What `Fit.validate` returns: how well the fit predicts values that were held out, in their units.

    Attributes
    ----------
    scheme : "gaps", "random", "blocks", "one-out" or "groups"
    n : the number of held-out values
    mae, rmse, bias : of the prediction less the value
    crps : the continuous ranked probability score, which judges the mean and its standard deviation together
    coverage : the share of values within their 95% intervals
    log_score : for a response that is not Gaussian, minus the mean log probability of the values. Lower is better.
    brier, auc : for zeros and ones, the mean squared error, and the area under the ROC curve
    baselines : the same scores for "average", "regression", "nearest" and "idw"
    by_distance : the scores in classes of distance from the remaining data, each with its "low" and "high" end, its
        "n", its "share" of the weight, and the "baselines"
    by_area : the same in up to nine parts of the area. "low" and "high" are the corners of a part, in the first two
        coordinates.
    warnings : read these before you trust the map
    variables : for a fit of several, a `Validation` of each by its name. The other attributes are then the first's,
        but the warnings and `held_out` are about all.
    alone : for one of several variables, its scores without the others
    uncalibrated : for a calibrated fit, its scores without the calibration
    held_out : columns with a row for each held-out value, as `validate --out` writes them

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((1000, 2))
    >>> found = lifmpi.estimate(coords, lifmpi.simulate(coords)).validate()
    >>> found.rmse < found.baselines["idw"]["rmse"] < found.baselines["average"]["rmse"]
    True
    """

    scheme: str
    n: int
    mae: float
    rmse: float
    bias: float
    crps: float
    coverage: float
    baselines: dict[str, dict[str, float]]
    by_distance: list[dict[str, Any]]
    by_area: list[dict[str, Any]]
    warnings: list[str]
    held_out: dict[str, np.ndarray]
    log_score: float | None = None
    brier: float | None = None
    auc: float | None = None
    alone: dict[str, float] | None = None
    uncalibrated: dict[str, float] | None = None
    variables: "dict[str, Validation] | None" = None
    _headline: str = ""
    _table: str = ""
    _calibration: dict[str, Any] | None = None  # that was found, as a fit keeps it
    _coord_names: tuple[str, ...] = ()
    _target_distances: np.ndarray = field(default_factory=lambda: np.empty(0))
    _draw: Any = None

    def plot(self) -> Any:
        """Return the matplotlib figure of `validate --plot`. For another variable than the first, use `variables`."""
        return self._draw(self)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        names = [one.name for one in fields(self) if one.name != "held_out" and not one.name.startswith("_")]
        record = {name: part for name in names if (part := getattr(self, name)) is not None}
        if self.variables:
            record["variables"] = {name: one.to_dict() for name, one in self.variables.items()}
        return {"format": JSON_FORMAT, **plain(record)}

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(with_warnings(repr(self), self.warnings))

    def __repr__(self) -> str:
        if self.variables:
            return "\n\n".join(f"{name}: {one}" for name, one in self.variables.items())
        return f"{self._headline}\n\n{self._table}"
