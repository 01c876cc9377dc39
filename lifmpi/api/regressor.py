"""`lifmpi.Kriging`"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lifmpi.api.estimate import estimate
from lifmpi.runtime.errors import InputError, check_count
from lifmpi.runtime.extras import optional, require

_base = optional("sklearn.base")
# Without scikit-learn the name still exists, so that `help(lifmpi)` works.
_BASES: Any = (_base.RegressorMixin, _base.BaseEstimator) if _base else ()


class Kriging(*_BASES):  # type: ignore[misc]
    """Kriging as a scikit-learn regressor. The first `dimensions` columns of X are coordinates, the rest covariates.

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
        X, y = _checks().validate_data(
            self, X, y, y_numeric=True, ensure_min_samples=2, ensure_min_features=self.dimensions
        )
        model = {
            name: getattr(self, name) for name in ("family", "method", "mean", "anisotropy", "lonlat", "fix", "seed")
        }
        model |= {"transform": self.transform_values, "threads": self.threads}
        if twice := {"coords", "values", "covariates", *model} & set(self.options or ()):
            raise InputError(f"options cannot hold '{twice.pop()}', which X, y or another parameter gives")
        coords, covariates = self._parts(X)
        self.fit_ = estimate(coords, y, covariates=covariates, **model, **(self.options or {}))
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the kriged means and, with `return_std`, the standard deviations of new measurements around them."""
        _checks().check_is_fitted(self)
        guess = self.fit_.predict(*self._parts(_checks().validate_data(self, X, reset=False)), threads=self.threads)
        return (guess.mean, guess.sd_observed) if return_std else guess.mean

    def _parts(self, X: np.ndarray) -> tuple[Any, Any]:
        if not hasattr(self, "feature_names_in_"):
            return X[:, : self.dimensions], X[:, self.dimensions :] if X.shape[1] > self.dimensions else None
        columns = list(zip(self.feature_names_in_, X.T, strict=True))
        return dict(columns[: self.dimensions]), dict(columns[self.dimensions :]) or None


def _checks() -> Any:
    return require("sklearn.utils.validation", "sklearn", "lifmpi.Kriging")
