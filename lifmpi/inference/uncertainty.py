"""Standard errors, intervals, and the warnings that say when an estimate cannot be trusted."""

from collections.abc import Callable

import numpy as np

from lifmpi.inference.problem import Estimate, Problem
from lifmpi.model.covariance import Values
from lifmpi.model.parameters import from_search, to_search

Z95 = 1.959963984540054
_NO_CORRELATION = 3.0  # log-likelihood gain over white noise: a test at about 5% on two parameters
_VAGUE = 2.5  # standard error of a logarithm, at which an interval spans four orders of magnitude


class Assessment:
    """`errors` and `intervals` have a key for every figure that was estimated, with None if it is not identified."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._estimate = problem, estimate
        self.warnings: list[str] = []
        self.errors: dict[str, float | None] = {}
        self.intervals: dict[str, list[float] | None] = {}
        space, values = problem.space, estimate.values
        self._unknown = unknown = self._unidentified()
        self._scale, self._scale_reach = self._scale_interval()
        for name, slopes in zip(space.free, np.eye(len(space.free)), strict=True):
            vague = name != "nugget" and self._search_error(slopes) > (np.pi / 2 / Z95 if name == "angle" else _VAGUE)
            if vague and name not in unknown and estimate.covariance is not None:
                advice = "the field looks isotropic" if name == "angle" else "--fix it, or bring more data"
                self.warnings.append(f"the data do not identify {name}, so it has no standard error: {advice}")
                unknown |= {name, "microergodic"} if name == "smoothness" else {name}
            self._record(name, values[name], slopes, space.bounds[name])
        for name, value in problem.model.derived(values).items():
            slopes = self._log_slopes(lambda trial, name=name: problem.model.derived(trial)[name])  # type: ignore[misc]
            if name == "practical_range" and self._search_error(slopes) > _VAGUE:
                unknown.add(name)
            if slopes.any():
                self._record(name, value, slopes, (0.0, np.inf))
        if not estimate.converged:
            self.warnings.append(
                "the optimiser did not converge, so this is only the best point found: try --start, --bounds, "
                "--fix for a parameter that the data hardly see, or another --method"
            )

    def _scale_interval(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of log ρ, for the mean range ρ, and how far its interval reaches down and up.

        The longer ρ is, the less the data tell about it, so an interval that is symmetric in log ρ ends too low.
        The error is about constant in ρ^-p instead. For a likelihood p = d/2, as the data hold (extent / ρ)^d
        independent patches. Differences see only short lags, where the covariance is linear in ρ^-2.
        """
        model, free = self._problem.model, self._problem.space.free
        slopes = np.isin(free, model.range_names) / len(model.range_names)
        half = Z95 * self._search_error(slopes)
        confounded = {"variance", *model.range_names}
        if not confounded <= set(free) - self._unknown or not np.isfinite(half):
            return np.zeros(len(free)), np.zeros(2)
        used_filter = self._estimate.settings.get("filter")
        if used_filter not in ("polynomial", "laplacian"):
            # The error stops growing where ρ nears the extent, so the interval only moves up, and keeps its width.
            down = np.log1p(half * model.dim / 2) / (model.dim / 2)
            return slopes, np.array([down, 2 * half - down])
        down = np.log1p(2 * half) / 2
        if 2 * half < 1:
            return slopes, np.array([down, -np.log1p(-2 * half) / 2])
        least = model.mean_range(self._estimate.values) * np.exp(-down)
        self.warnings.append(
            f"after the {used_filter} filter the data do not identify range and variance: any range above about "
            f"{least:.2g} fits them. Use the default filter, which sees longer distances, or --fix the range"
        )
        self._unknown |= {*confounded, "practical_range"}
        return np.zeros(len(free)), np.zeros(2)

    def _reach(self, name: str, slopes: np.ndarray, error: float) -> np.ndarray:
        """Return how far the interval reaches down and up. The share of the error that follows ρ has ρ's skew."""
        covariance, scale = self._estimate.covariance, self._scale
        if covariance is None or not scale.any() or name in ("smoothness", "nugget", "angle", "microergodic"):
            return np.full(2, Z95 * error)
        spread = self._search_error(scale)
        shared = slopes[slopes != 0] @ covariance[np.ix_(slopes != 0, scale != 0)] @ scale[scale != 0]
        correlation = np.clip(shared / (spread * error), 0, 1)
        return error * np.sqrt(Z95**2 * (1 - correlation**2) + (correlation * self._scale_reach / spread) ** 2)

    def _record(self, name: str, value: float, slopes: np.ndarray, bounds: tuple[float, float]) -> None:
        self.errors[name] = self.intervals[name] = None
        error = self._search_error(slopes)
        if name in self._unknown or not np.isfinite(error * value):
            return
        down, up = self._reach(name, slopes, error)
        ends = [from_search(name, to_search(name, value) + reach) for reach in (-down, up)]
        if name == "nugget" and value > 2 * Z95 * error:  # clear of 0, a variance is skewed
            ends = [value * np.exp(side * Z95 * error / value) for side in (-1, 1)]
        self.errors[name] = float({"nugget": error, "angle": np.degrees(error)}.get(name, error * value))
        self.intervals[name] = np.clip(ends, *bounds).tolist()

    def _search_error(self, slopes: np.ndarray) -> float:
        covariance, used = self._estimate.covariance, slopes != 0
        if covariance is None:
            return np.inf
        with np.errstate(invalid="ignore", over="ignore"):
            variance = slopes[used] @ covariance[np.ix_(used, used)] @ slopes[used]
        return float(np.sqrt(variance)) if variance > 0 else np.inf

    def _log_slopes(self, figure: Callable[[Values], float]) -> np.ndarray:
        values, slopes = self._estimate.values, []
        for name in self._problem.space.free:
            # One-sided and downwards, since the smoothness may lie at its upper limit.
            lower = {**values, name: values[name] * np.exp(-1e-6)}
            with np.errstate(all="ignore"):
                slopes.append(np.log(np.float64(figure(values)) / figure(lower)) / 1e-6)
        return np.array(slopes)

    def _unidentified(self) -> set[str]:
        problem, estimate = self._problem, self._estimate
        space, values = problem.space, estimate.values
        if space.free and estimate.gain_over_noise is not None and estimate.gain_over_noise < _NO_CORRELATION:
            self.warnings.append(
                "no spatial correlation found: the model explains the data no better than uncorrelated noise, and a "
                "map would show little but the mean. Check the columns, any outliers and any fixed parameters, or "
                "sample more densely"
            )
            if set(space.free) & set(problem.model.range_names):
                return {*space.free, "microergodic", "practical_range"}
        unknown, trusted = set(), "microergodic figure" if "microergodic" in problem.model.derived(values) else "map"
        for name in problem.model.range_names:
            if name in space.free and values[name] > problem.extents[name]:
                self.warnings.append(
                    f"{name} ({values[name]:.4g}) is beyond the extent of the data ({problem.extents[name]:.4g}): it "
                    f"cannot be told apart from the variance, and only the {trusted} can be trusted. Try --mean "
                    f"linear or covariates, or --fix {name}"
                )
                unknown |= {name, "variance", "practical_range"}
        for name in space.on_bound(values):
            if name == "nugget" and values[name] == 0:
                self.warnings.append("nugget is on its bound, 0: the data show no noise. --fix nugget=0 says the same")
            elif name not in unknown or name in problem.constraints.bounds:
                self.warnings.append(
                    f"{name} is on its bound, {values[name]:.4g}, so it is only a guide: widen --bounds "
                    f"if you can, --fix {name}, or try another --family"
                )
        return unknown
