"""Standard errors, intervals, and the warnings that say when an estimate cannot be trusted."""

from collections.abc import Callable

import numpy as np

from lifmpi.covariance.model import Values
from lifmpi.covariance.parameters import from_search, to_search
from lifmpi.methods.problem import Estimate, Problem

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
        unknown = self._unidentified()
        for at, name in enumerate(space.free):
            error = self._search_error(np.eye(len(space.free))[at])
            vague = name != "nugget" and error > (np.pi / 2 / Z95 if name == "angle" else _VAGUE)
            if vague and name not in unknown and estimate.covariance is not None:
                advice = "the field looks isotropic" if name == "angle" else "--fix it, or bring more data"
                self.warnings.append(f"the data do not identify {name}, so it has no standard error: {advice}")
            self._record(name, values[name], np.inf if vague or name in unknown else error, space.bounds[name])
        for name, value in problem.model.derived(values).items():
            slopes = self._log_slopes(lambda trial, name=name: problem.model.derived(trial)[name])  # type: ignore[misc]
            if slopes.any():
                lost = name in unknown or (name == "practical_range" and unknown & {*problem.model.range_names})
                error = self._search_error(slopes)
                self._record(name, value, np.inf if lost else error, (0.0, np.inf))
        if not estimate.converged:
            self.warnings.append(
                "the optimiser did not converge, so this is only the best point found: try --start, --bounds, "
                "--fix for a parameter that the data hardly see, or another --method"
            )

    def _record(self, name: str, value: float, error: float, bounds: tuple[float, float]) -> None:
        self.errors[name] = self.intervals[name] = None
        if not np.isfinite(error * value):
            return
        ends = [from_search(name, to_search(name, value) + side * Z95 * error) for side in (-1, 1)]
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
                return {*space.free, "microergodic"}
        unknown, trusted = set(), "microergodic figure" if "microergodic" in problem.model.derived(values) else "map"
        for name in problem.model.range_names:
            if name in space.free and values[name] > problem.extents[name]:
                self.warnings.append(
                    f"{name} ({values[name]:.4g}) is beyond the extent of the data ({problem.extents[name]:.4g}): it "
                    f"cannot be told apart from the variance, and only the {trusted} can be trusted. Try --mean "
                    f"linear or covariates, or --fix {name}"
                )
                unknown |= {name, "variance"}
        for name in space.on_bound(values):
            if name == "nugget" and values[name] == 0:
                self.warnings.append("nugget is on its bound, 0: the data show no noise. --fix nugget=0 says the same")
            elif name not in unknown or name in problem.constraints.bounds:
                self.warnings.append(
                    f"{name} is on its bound, {values[name]:.4g}, so its interval is only a guide: widen --bounds "
                    f"if you can, --fix {name}, or try another --family"
                )
        return unknown
