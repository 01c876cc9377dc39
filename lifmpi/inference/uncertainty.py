"""Standard errors, intervals, and the warnings that say when an estimate cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.model.parameters import (
    ANGLE,
    CORRELATION,
    DIP,
    INTERACTION,
    NOISE_CORRELATION,
    NUGGET,
    RANGE,
    ROLL,
    SMOOTHNESS,
    TIME_SMOOTHNESS,
    Parameter,
)
from lifmpi.model.specification import PRACTICAL_RANGE, TOTAL_VARIANCE
from lifmpi.model.structure import Structure
from lifmpi.system.fit_warnings import FitWarning, WarningCode

Z95 = 1.959963984540054  # the 97.5% point of the normal distribution
_VAGUE_ERRORS = {
    NUGGET: np.inf,
    **dict.fromkeys((ANGLE, DIP, ROLL), np.pi / 2 / Z95),
    INTERACTION: np.inf,
    CORRELATION: 1.0,
    NOISE_CORRELATION: 1.0,
}

Skew = tuple[np.ndarray, np.ndarray]  # the slopes of a log range, and how far its interval reaches down and up


class Uncertainty:
    """`errors` and `intervals` have a key for every figure that was estimated, with None if it is not identified."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._estimate = problem, estimate
        self.warnings: list[FitWarning] = []
        self.errors: dict[str, float | None] = {}
        self.intervals: dict[str, list[float] | None] = {}
        self._unknown: set[str] = set()
        model, space, values = problem.model, problem.space, estimate.values
        self._vague: list[str] = []  # the parameters of which to warn together
        self._find_unidentified()
        self._skews: dict[str, Skew] = {}
        for structure in model.marginals:
            if skew := self._range_skew(structure):
                self._skews |= dict.fromkeys((structure.variance, *structure.ranges, *_reaches(structure)), skew)
        for name, slopes in zip(space.free, np.eye(len(space.free)), strict=True):
            self._check_vagueness(model.parameters[name], self._search_error(slopes))
            self._record(model.parameters[name], values[name], slopes, space.bounds[name])
        if self._vague:
            have, them = ("they have", "one") if len(self._vague) > 1 else ("it has", "it")
            self._warn(
                "unidentified",
                f"the data do not identify {' or '.join(self._vague)}, so {have} no standard error: --fix {them}, or "
                "bring more data",
            )
        for label in range(len(model.nuggets) if model.structures[0].number else 0):
            self._follow_structures(model.of_variable(label))
        for name, value, slopes in self._derived():
            if name.startswith(PRACTICAL_RANGE) and self._search_error(slopes) > rules.UNIDENTIFIED_ERROR:
                self._unknown.add(name)
            if slopes.any():
                self._record(Parameter(name, RANGE, RANGE.bounds), value, slopes, (0.0, np.inf))
        if not estimate.converged:
            self._warn(
                "not-converged",
                "the optimiser did not converge, so this is only the best point found: try --start, --bounds, "
                "--fix for a parameter that the data hardly see, or another --method",
            )

    def _warn(self, code: WarningCode, text: str) -> None:
        self.warnings.append(FitWarning(code, text))

    def _check_vagueness(self, parameter: Parameter, error: float) -> None:
        name, kind = parameter.name, parameter.kind
        if (
            error > _VAGUE_ERRORS.get(kind, rules.UNIDENTIFIED_ERROR)
            and name not in self._unknown
            and self._estimate.covariance is not None
        ):
            if kind.scale == "radians":
                self._warn(
                    "unidentified",
                    f"the data do not identify {name}, so it has no standard error: the field looks isotropic, and "
                    "may need less --anisotropy",
                )
            # The noise's correlation is vague whenever there is little noise, and a bound has a warning of its own.
            elif kind is not NOISE_CORRELATION and (name not in self._problem.space.on_bound(self._estimate.values)):
                self._vague.append(name)
            self._unknown.add(name)
            if kind is SMOOTHNESS:
                self._unknown |= {one.microergodic for one in self._problem.model.marginals if name in one.names}

    def _follow_structures(self, structures: list[Structure]) -> None:
        """The figures of a sum are as unknown as any of its terms', and as skewed as those of the longest."""
        longest = max(structures, key=lambda structure: structure.distance_unit(self._estimate.values))
        for stem, own in ((TOTAL_VARIANCE, longest.variance), (PRACTICAL_RANGE, longest.practical_range)):
            if own in self._unknown:
                self._unknown.add(stem + longest.suffix)
            if own in self._skews:
                self._skews[stem + longest.suffix] = self._skews[own]

    def _range_skew(self, structure: Structure) -> Skew | None:
        """Return how far the interval of the geometric mean range ρ reaches down and up, in log ρ.

        The longer ρ is, the less the data tell about it, so an interval that is symmetric in log ρ ends too low.
        The error is about constant in ρ^-p instead. For a likelihood p = d/2, as the data hold (extent / ρ)^d
        independent patches. Differences see only short lags, where the covariance is linear in ρ^-2.
        """
        free, confounded = self._problem.space.free, {structure.variance, *structure.ranges}
        slopes = np.isin(free, structure.ranges) / len(structure.ranges)
        half = Z95 * self._search_error(slopes)
        if not confounded <= set(free) - self._unknown or not np.isfinite(half):
            return None
        used_filter = self._estimate.settings.get("filter")
        if used_filter not in ("polynomial", "laplacian"):
            # The error stops growing where ρ nears the extent, so the interval only moves up, and keeps its width.
            down = np.log1p(half * structure.dim / 2) / (structure.dim / 2)
            return slopes, np.array([down, 2 * half - down])
        down = np.log1p(2 * half) / 2
        if 2 * half < 1:
            return slopes, np.array([down, -np.log1p(-2 * half) / 2])
        least = structure.mean_range(self._estimate.values) * np.exp(-down)
        self._warn(
            "unidentified",
            f"after the {used_filter} filter the data do not identify {structure.name(RANGE.stem)} and "
            f"{structure.variance}: any range above about {least:.2g} fits them. Use the default filter, which sees "
            "longer distances, or --fix the range",
        )
        self._unknown |= {*confounded, *_reaches(structure)}
        return None

    def _reach(self, name: str, slopes: np.ndarray, error: float) -> np.ndarray:
        """Return how far the interval reaches down and up. The share of the error that follows ρ has ρ's skew."""
        covariance = self._estimate.covariance
        if covariance is None or name not in self._skews:
            return np.full(2, Z95 * error)
        scale, reach = self._skews[name]
        spread = self._search_error(scale)
        shared = slopes[slopes != 0] @ covariance[np.ix_(slopes != 0, scale != 0)] @ scale[scale != 0]
        correlation = np.clip(shared / (spread * error), 0, 1)
        return error * np.sqrt(Z95**2 * (1 - correlation**2) + (correlation * reach / spread) ** 2)

    def _record(self, parameter: Parameter, value: float, slopes: np.ndarray, bounds: tuple[float, float]) -> None:
        name, error = parameter.name, self._search_error(slopes)
        self.errors[name] = self.intervals[name] = None
        if name in self._unknown or not np.isfinite(error * value):
            return
        down, up = self._reach(name, slopes, error)
        ends = [parameter.from_search(parameter.to_search(value) + reach) for reach in (-down, up)]
        if parameter.kind is NUGGET and self._problem.model.variables:
            ends = self._nugget_ends(parameter, value, error)
        elif parameter.kind is NUGGET and value > 2 * Z95 * error:  # clear of 0, a variance is skewed
            ends = [value * np.exp(side * Z95 * error / value) for side in (-1, 1)]
        if parameter.kind in (CORRELATION, NOISE_CORRELATION) and 1 - abs(value) > error:  # Fisher's z
            ends = [np.tanh(np.arctanh(value) + side * Z95 * error / (1 - value**2)) for side in (-1, 1)]
        self.errors[name] = parameter.error_from_search(value, error)
        self.intervals[name] = np.clip(ends, *bounds).tolist()

    def _nugget_ends(self, parameter: Parameter, value: float, error: float) -> list[float]:
        """Return the interval of one variable's nugget. It is skewed, since the error grows with the nugget."""
        rises, marginals = (
            np.exp(neighbour_variogram(self._problem, self._estimate.values, 0.1)),
            self._problem.model.marginals,
        )
        total = value + sum(rise for rise, one in zip(rises, marginals, strict=True) if one.label == parameter.label)
        growth = min(Z95 * error / total, 0.5)
        return [value - Z95 * error, value + Z95 * error / (1 - growth)]

    def _search_error(self, slopes: np.ndarray) -> float:
        """Return by the delta method the standard error of a figure that has these slopes on the search scale."""
        covariance, used = self._estimate.covariance, slopes != 0
        if covariance is None:
            return np.inf
        with np.errstate(invalid="ignore", over="ignore"):
            variance = slopes[used] @ covariance[np.ix_(used, used)] @ slopes[used]
        return float(np.sqrt(variance)) if variance > 0 else np.inf

    def _derived(self) -> Iterator[tuple[str, float, np.ndarray]]:
        """Yield each derived figure, with the slopes of its logarithm."""
        model, values = self._problem.model, self._estimate.values
        # One-sided and downwards, since the smoothness may lie at its upper limit.
        lower = [model.derived({**values, name: values[name] * np.exp(-1e-6)}) for name in self._problem.space.free]
        for name, value in model.derived(values).items():
            with np.errstate(all="ignore"):
                slopes = np.array([np.log(np.float64(value) / one[name]) / 1e-6 for one in lower])
            yield name, value, slopes

    def _check_ranges(self) -> None:
        problem, values = self._problem, self._estimate.values
        beyond = {
            name: structure
            for structure in problem.model.structures
            for name in structure.ranges
            if name in problem.space.free and values[name] > problem.extents[name]
        }
        for name, structure in beyond.items():
            for one in structure.marginals:
                self._unknown |= {name, one.variance, one.practical_range, one.practical_ranges.get(name, name)}
        if beyond:
            first, *others = beyond
            trusted = "map and the microergodic figure" if beyond[first].traits.has_microergodic else "map"
            likewise = f" (and so for {', '.join(others)})" if others else ""
            self._warn(
                "beyond-extent",
                f"{first} ({values[first]:.4g}) is beyond the extent of the data ({problem.extents[first]:.4g}) and "
                f"cannot be told apart from the variance{likewise}: only the {trusted} can be trusted. If you need "
                f"the parameters, try --mean linear or covariates, or --fix {first}",
            )

    def _check_variables(self) -> None:
        model, free, values = self._problem.model, self._problem.space.free, self._estimate.values
        for structure, coupling in zip(model.structures, model.couplings, strict=False):
            if coupling.margin(values) < rules.EDGE_OF_VALIDITY and set(coupling.correlations) & set(free):
                which = f" of structure {structure.number}" if structure.number else ""
                self._warn(
                    "on-bound",
                    f"the correlations{which} are as strong as "
                    "a valid covariance allows: at that scale some variable follows from the others. The map holds, "
                    "but their standard errors are only a guide",
                )
        for label, variable in enumerate(model.variables):
            own = [one.variance for one in model.of_variable(label)]
            error = self._search_error(np.array([values[name] * (name in own) for name in free]))
            if set(own) <= set(free) and model.sills(values)[label] < min(
                Z95 * error, rules.FAINT_SILL * values[model.nuggets[label]]
            ):
                self._warn(
                    "no-correlation",
                    f"no spatial correlation found in '{variable}': nearly all of its variance is nugget, so its map "
                    "would show little but its mean",
                )

    def _find_unidentified(self) -> None:
        problem, estimate = self._problem, self._estimate
        model, space, values = problem.model, problem.space, estimate.values
        gain = np.inf if estimate.gain_over_noise is None else estimate.gain_over_noise
        if problem.constraints.fix and gain < -rules.WORSE_THAN_NOISE * max(problem.data.summary.value_count, 20):
            self._warn(
                "worse-than-noise",
                f"with the fixed parameters the model is far worse than uncorrelated noise, by {-gain:.3g} in "
                "log-likelihood, so its map and standard deviations can be wild. Most often the nugget is too small: "
                "free it, or fix it at the variance of the measurements' errors",
            )
        if space.free and gain < rules.NO_CORRELATION:
            self._warn(
                "no-correlation",
                "no spatial correlation found: the model explains the data no better than uncorrelated noise, and a "
                "map would show little but the mean. Check the columns, any outliers and any fixed parameters, or "
                "sample more densely",
            )
            if (
                set(space.free) & set(model.ranges) and not problem.data.repeats.readings
            ):  # those tell variance from nugget
                self._unknown |= {*space.free, *model.derived(values)}
                return
        self._check_ranges()
        self._check_variables()
        for name in space.on_bound(values):
            if name == model.nugget and values[name] == 0:
                continue  # data without noise are nothing to act on
            if name in model.nuggets and (
                problem.restrictions.has_nugget_floor or (model.variables and name not in problem.constraints.bounds)
            ):
                continue  # the floor has a warning of its own, or else is as good as 0
            if model.parameters[name].kind in (INTERACTION, TIME_SMOOTHNESS) and values[name] in (0, 1):
                continue  # these ends are ordinary models, and no bound could be wider
            if name not in self._unknown or name in problem.constraints.bounds:
                self._warn(
                    "on-bound",
                    f"{name} is on its bound, {values[name]:.4g}, so it is only a guide: widen --bounds "
                    f"if you can, --fix {name}, or try another --family",
                )


def _reaches(structure: Structure) -> list[str]:
    return [structure.practical_range, *structure.practical_ranges.values()]
