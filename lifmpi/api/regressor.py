"""`lifmpi.Kriging`"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifmpi.api.estimate import estimate
from lifmpi.system.errors import InputError, check_count
from lifmpi.system.extras import optional, require

_base = optional("sklearn.base")
# Without scikit-learn the name still exists, so that `help(lifmpi)` works.
_BASES: Any = (_base.RegressorMixin, _base.BaseEstimator) if _base else ()


class Kriging(*_BASES):  # type: ignore[misc]
    """Kriging as a scikit-learn regressor. The first `dimensions` columns of X are coordinates, the rest covariates.

    A covariate of words, or a pandas `category`, is a class.

    Parameters
    ----------
    dimensions : how many coordinates there are, from 1 to 3
    family, method, mean, anisotropy, lonlat, transform_values, fix, seed, threads : as in `estimate`, which calls
        `transform_values` just `transform`. That name is a method's in scikit-learn.
    options : a dictionary of any further keywords of `estimate`

    Attributes
    ----------
    fit_ : the `Fit`, with its estimates and warnings

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> from sklearn.model_selection import cross_val_score
    >>> X = np.random.default_rng(0).random((300, 2))
    >>> bool(cross_val_score(lifmpi.Kriging(family="exponential"), X, lifmpi.simulate(X), cv=3).min() > 0.5)
    True
    """

    def __init__(
        self,
        dimensions: int = 2,
        *,
        family: str = "matern",
        method: Any = "lif",
        mean: str | None = None,
        anisotropy: str | None = None,
        lonlat: bool = False,
        transform_values: str | None = None,
        fix: Mapping[str, float] | None = None,
        seed: int = 0,
        threads: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.dimensions, self.family, self.method, self.mean = dimensions, family, method, mean
        self.anisotropy, self.lonlat, self.transform_values, self.fix = anisotropy, lonlat, transform_values, fix
        self.seed, self.threads, self.options = seed, threads, options

    def fit(self, X: Any, y: Any) -> "Kriging":
        """Estimate the mean and the covariance from X, (n, dimensions + covariates), and the values y, (n,)."""
        check_count("dimensions", self.dimensions, 1, 3)
        X, labels = self._split_off_labels(X)
        X, y = _checks().validate_data(
            self, X, y, y_numeric=True, ensure_min_samples=2, ensure_min_features=self.dimensions
        )
        model = {
            name: getattr(self, name) for name in ("family", "method", "mean", "anisotropy", "lonlat", "fix", "seed")
        }
        model |= {"transform": self.transform_values, "threads": self.threads}
        if twice := {"coords", "values", "covariates", *model} & set(self.options or ()):
            raise InputError(f"options cannot hold '{twice.pop()}', which X, y or another parameter gives")
        coords, covariates = self._coords_and_covariates(X, labels)
        self.fit_ = estimate(coords, y, covariates=covariates, **model, **(self.options or {}))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the kriged means and, with `return_std`, the standard deviations of new measurements around them."""
        _checks().check_is_fitted(self)
        X, labels = self._split_off_labels(X)
        X = _checks().validate_data(self, X, reset=False)
        prediction = self.fit_.predict(*self._coords_and_covariates(X, labels), threads=self.threads)
        return (prediction.mean, prediction.sd_observed) if return_std else prediction.mean

    def _split_off_labels(self, X: Any) -> tuple[Any, dict[int, Any]]:
        """Return X with zeros in its categorical columns, since scikit-learn checks for numbers, and those columns."""
        is_frame = hasattr(X, "iloc")
        if getattr(X, "ndim", 0) != 2 or not (is_frame or X.dtype.kind in "OU"):
            return X, {}
        columns = {at: X.iloc[:, at] if is_frame else X[:, at] for at in range(self.dimensions, X.shape[1])}
        labels = {at: one for at, one in columns.items() if _may_be_labels(one)}
        X = (X.copy() if is_frame else X.astype(object)) if labels else X
        for at in labels:
            if is_frame:
                X.isetitem(at, 0.0)
            else:
                X[:, at] = 0.0
        return X, labels

    def _coords_and_covariates(self, X: np.ndarray, labels: dict[int, Any]) -> tuple[Any, Any]:
        names = getattr(self, "feature_names_in_", range(-self.dimensions, X.shape[1]))  # numbers are no names
        columns = [(name, labels.get(at, one)) for at, (name, one) in enumerate(zip(names, X.T, strict=False))]
        coords = dict(columns[: self.dimensions]) if hasattr(self, "feature_names_in_") else X[:, : self.dimensions]
        return coords, dict(columns[self.dimensions :]) or None


def _may_be_labels(column: Any) -> bool:
    return str(column.dtype) == "category" or (
        column.dtype.kind in "OUT" and any(isinstance(one, str) for one in column)
    )


def _checks() -> Any:
    return require("sklearn.utils.validation", "sklearn", "lifmpi.Kriging")
