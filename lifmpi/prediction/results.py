"""`lifmpi.Prediction`, and the ways to take it apart and put it together."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.prediction.parsing import parse_numbers
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import with_warnings


class Kriged(NamedTuple):
    """Normal distributions at m targets, with a column for each replicate or variable."""

    mean: np.ndarray  # (m, columns)
    variance: np.ndarray  # (m, columns), or (m, 1) if all replicates share it
    samples: np.ndarray  # (m, columns, K)
    factors: np.ndarray  # of any calibration, like `variance`. It and the samples have had them, but the nugget has not


@dataclass(frozen=True, repr=False)
class Prediction:
    """What `Fit.predict` returns: a row for each of m targets, in the order given and in the units of the values.

    A target that lacks a coordinate or covariate has NaN. For a fit of R replicates, all but the two standard
    deviations have an axis of length R after the first. For a fit of several variables all have an axis for those.

    Attributes
    ----------
    mean : (m,), the expectation of the noise-free value
    sd : (m,), its standard deviation as a prediction of the noise-free value
    sd_observed : (m,), the same for a new measurement: √(sd² + nugget), unless the fit has a transform or a
        calibration
    samples : (m, K) conditional simulations of the noise-free value; None unless asked for
    sd_by_replicate : (m, R) if replicates differ in it, and then `sd` is its root mean square; otherwise None
    warnings : what looks wrong about the targets
    median, mean_observed : with a transform, the median and the expectation of a new measurement; otherwise None
    latent_mean, latent_sd : for a response that is not Gaussian, those of η; otherwise None. All else is then of the
        probability or rate, and a measurement is of one trial or one unit of exposure.
    quantiles, exceeds : (m, Q), for each level or threshold that was asked for, or (m,) for a single number
    parameters : if asked for, each parameter of the covariance at the targets, by its name
    axes : from `Fit.grid` or a raster, the cell centres along each coordinate

    Examples
    --------
    >>> import lifmpi
    >>> model = {"variance": 1, "range": 1, "nugget": 4}
    >>> fit = lifmpi.estimate([0, 1, 2, 3], [1, 3, 2, 4], family="gaussian", fix=model)
    >>> guess = fit.predict([0.5, 1.5, 9], samples=5)
    >>> guess.samples.shape, (guess.sd_observed**2 - guess.sd**2).round(9)
    ((3, 5), array([4., 4., 4.]))
    """

    mean: np.ndarray
    sd: np.ndarray
    sd_observed: np.ndarray
    samples: np.ndarray | None
    warnings: tuple[str, ...] = ()
    sd_by_replicate: np.ndarray | None = None
    median: np.ndarray | None = None
    mean_observed: np.ndarray | None = None
    quantiles: np.ndarray | None = None
    exceeds: np.ndarray | None = None
    axes: tuple[np.ndarray, ...] | None = None
    parameters: dict[str, np.ndarray] | None = None
    latent_mean: np.ndarray | None = None
    latent_sd: np.ndarray | None = None
    _normal: tuple[np.ndarray, np.ndarray] | None = None  # of a measurement on the model's scale, to score by
    _labels: Any = field(
        default=None, compare=False
    )  # the targets' index, grid and reference system, which the methods need

    def to_frame(self) -> Any:
        """Return a pandas data frame with a row for each target, and the columns that `lifmpi predict` writes.

        It has the targets' index. Geometries give a GeoDataFrame in their system, and otherwise `attrs` has the "crs".
        """
        return self._labels.to_frame(self)

    def to_xarray(self) -> Any:
        """Return an xarray data set, on the grid or the dimensions of the targets, with units and reference system."""
        return self._labels.to_xarray(self)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write .csv or .h5; for targets on a grid also .tif or .nc, and for polygons .gpkg or .geojson."""
        self._labels.save(self, path)

    def score(
        self, values: Any, variable: str | None = None, *, trials: Any = None, exposure: Any = None
    ) -> dict[str, float]:
        """Compare with the values measured at the targets, as `--score` does. Of several variables, name one.

        A DataArray is matched to the targets by its coordinates. If the targets were a data frame or a Dataset,
        `values` may be the name of its column. So may the `trials` or the `exposure`, which by default is the fit's.
        """
        return self._labels.score(self, values, variable, exposure if trials is None else trials)

    def plot(self, variable: str | None = None) -> Any:
        """Return a matplotlib figure of what `--plot` draws, by default for the first variable."""
        return self._labels.plot(self, variable)

    def __repr__(self) -> str:
        lines = ["Prediction"]
        for name, part in vars(self).items():
            if isinstance(part, np.ndarray):
                known = part[np.isfinite(part)]
                span = f"{known.min():.5g} to {known.max():.5g}" if known.size else "no values"
                empty = part.size - known.size
                lines.append(f"  {name:<16}{part.shape}, {span}" + (f", {empty:,} empty" if empty else ""))
        return with_warnings("\n".join(lines), self.warnings)


@dataclass(frozen=True)
class QuantilesAndThresholds:
    """The levels of quantiles, and thresholds. Each is a number, a list of them, or None."""

    quantiles: np.ndarray | None = None
    exceeds: np.ndarray | None = None

    @classmethod
    def given(cls, quantiles: Any, exceeds: Any) -> "QuantilesAndThresholds":
        levels, thresholds = _numbers("quantiles", quantiles), _numbers("exceeds", exceeds)
        if levels is not None and not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"--quantiles needs levels between 0 and 1, like 0.05,0.95, not {quantiles}")
        return cls(levels, thresholds)

    def __bool__(self) -> bool:
        return self.quantiles is not None or self.exceeds is not None


def _numbers(flag: str, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    numbers = parse_numbers(given)
    if numbers.ndim > 1 or not np.isfinite(numbers).all() or not 0 < len(np.unique(numbers)) == numbers.size:
        raise InputError(f"--{flag} needs one or more different numbers, not {given!r}")
    return numbers


def join_variables(each: list[Prediction]) -> Prediction:
    """Join the predictions of several variables. Without a transform, a median or a measurement's mean is the mean."""
    if len(each) == 1:
        return each[0]
    arrays: dict[str, Any] = {"samples": None}
    for name in {name for one in each for name, part in vars(one).items() if isinstance(part, np.ndarray)}:
        arrays[name] = np.stack([one.mean if (part := getattr(one, name)) is None else part for one in each], axis=1)
    if any(one._normal for one in each):
        normals = [one._normal or (one.mean[:, None], one.sd_observed[:, None]) for one in each]
        arrays["_normal"] = tuple(map(np.hstack, zip(*normals, strict=True)))
    return Prediction(**arrays)


def of_variable(prediction: Prediction, label: int) -> Prediction:
    """Undo `join_variables`. A prediction of one variable is its own."""
    if prediction.sd.ndim == 1:
        return prediction
    own = with_arrays(replace(prediction, parameters=None), lambda array: array[:, label])
    return replace(own, _normal=own._normal and (own._normal[0][:, None], own._normal[1][:, None]))


def with_arrays(prediction: Prediction, change: Callable[[np.ndarray], np.ndarray]) -> Prediction:
    """Apply `change` to all that has a row for each target."""
    arrays: dict[str, Any] = {
        name: change(one) for name, one in vars(prediction).items() if isinstance(one, np.ndarray)
    }
    arrays["parameters"] = prediction.parameters and {name: change(one) for name, one in prediction.parameters.items()}
    arrays["_normal"] = prediction._normal and tuple(map(change, prediction._normal))
    return replace(prediction, **arrays)


def with_measured(prediction: Prediction, measured: np.ndarray, questions: QuantilesAndThresholds) -> Prediction:
    """Put the measurements (m, R) in place of the prediction, with no uncertainty, wherever they are not NaN."""
    is_known, own = np.isfinite(measured), {}
    for name in ("mean", "median", "mean_observed", "samples", "quantiles", "exceeds", "sd_by_replicate"):
        if (part := getattr(prediction, name)) is not None and part.size:
            known = measured[..., None] > questions.exceeds if name == "exceeds" else measured[..., None]
            known = np.zeros(1) if name == "sd_by_replicate" else known
            own[name] = np.where(is_known[..., None], known, part.reshape(*measured.shape, -1)).reshape(part.shape)
    is_sure = is_known.all(axis=1) if prediction.sd.ndim == 1 else is_known
    own |= {name: np.where(is_sure, 0.0, getattr(prediction, name)) for name in ("sd", "sd_observed")}
    return replace(prediction, **own)  # type: ignore[arg-type]
