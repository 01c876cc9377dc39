"""From data and a choice of model and method to a fitted model."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import evened, has_gaps, only_rows
from lifmpi.diagnostics.review import review
from lifmpi.estimators.settings import METHODS, SPS, Krylov, Settings, settings_for
from lifmpi.inference.coefficients import finalise_coefficients, interval_half_width
from lifmpi.inference.context import Context
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.preparation import prepare_problem
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.repeats.copies import without_copies
from lifmpi.inference.restrictions import with_mean_held, with_nugget_floor
from lifmpi.inference.transform_choice import TransformRequest, choose_transform
from lifmpi.inference.uncertainty import Uncertainty
from lifmpi.model.candidates import AUTO
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.model.constraints import Constraints
from lifmpi.model.conventions import conventional, with_placeholders
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.joint import JointModel, model_of
from lifmpi.model.parameters import Values
from lifmpi.model.response import GaussianResponse
from lifmpi.model.specification import Model
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.peers import Peers, require_share
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError, check_count
from lifmpi.system.fit_warnings import FitWarning
from lifmpi.system.progress import Clock, step


@dataclass(frozen=True)
class FitRequest:
    """All that decides a fit, apart from the data."""

    settings: Settings
    family: str
    anisotropy: str
    mean: str
    fix: Any
    start: Any
    bounds: Any
    seed: int
    left_open: frozenset[str] = frozenset()  # the choices that `--family auto` may make, besides the family
    scaling: TransformRequest = TransformRequest()
    cross: str | None = None
    space_time: str | None = None

    @classmethod
    def given(
        cls, method: Any, options: dict[str, Any], family: str, anisotropy: str | None, mean: str | None, *rest: Any
    ) -> "FitRequest":
        """Return what a user asks for, who has left out what is None. The `rest` are the other fields."""
        settings = settings_for(method, options)
        has_regression = "regression" in options or settings.regression != type(settings).regression
        is_open = {"anisotropy": anisotropy is None, "mean": mean is None, "regression": not has_regression}
        words = family, "none" if anisotropy is None else anisotropy, "constant" if mean is None else mean
        return replace(cls(settings, *words, *rest), left_open=frozenset(name for name in is_open if is_open[name]))

    @classmethod
    def like(cls, fit: FittedModel) -> "FitRequest":
        """Return the request that fits the same model to other rows. What depends on their number is left open."""
        kept = set(METHODS[fit.method].__dataclass_fields__) & {"regression", "filter", "order", "taper", "blocking"}
        options = {name: value for name, value in fit.settings.items() if name in kept}
        settings = settings_for(fit.method, options | ({"regions": len(fit.regions)} if fit.regions else {}))
        scaling = TransformRequest.given(fit.transform, fit.shift, fit.limits, False)
        fix = {name: fit.estimates[name] for name in fit.fixed}
        return cls(
            settings,
            fit.family,
            fit.anisotropy,
            fit.mean,
            fix,
            None,
            None,
            fit.seed,
            scaling=scaling,
            cross=fit.cross,
            space_time=fit.space_time,
        )

    def transformed(self, transform: Any, shift: Any, limits: Any) -> "FitRequest":
        scaling = TransformRequest.given(transform, shift, limits, self.is_auto)
        return replace(
            self, scaling=scaling, left_open=self.left_open | ({"transform"} if transform is None else set())
        )

    @property
    def is_auto(self) -> bool:
        return isinstance(self.family, str) and self.family == AUTO

    def model(
        self, dim: int = 2, lonlat: bool = False, variables: tuple[str, ...] = (), has_time: bool = False
    ) -> Model:
        """Return the model, or refuse it. In the plane, only what is wrong whatever the data are is refused."""
        model = model_of(self.family, self.anisotropy, dim, lonlat, variables, self.cross, has_time, self.space_time)
        refuse_conflicts(model.features | self.settings._features() | {f"--mean {self.mean}"})
        return model

    def checked(self, observations: Observations | None = None) -> tuple[Model, Constraints]:
        """Return the model of these data, or else that of one variable in the plane."""
        model = self.model(
            *(
                (len(observations.coord_names), observations.lonlat, observations.variables, observations.has_time)
                if observations
                else ()
            )
        )
        if observations and observations.noise_sd is not None:
            refuse_conflicts(model.features | {"--noise-sd"})
        return model, Constraints.checked(model, self.fix, self.start, self.bounds)


def fit_observations(
    team: Team, observations: Observations, request: FitRequest, journal: Journal, clock: Clock
) -> FittedModel:
    """Run on the master of a team. The `observations` are distributed, as are the result's."""
    clock.enter("setup")
    check_count("seed", request.seed, 0)
    model, constraints = request.checked(observations)
    settings, seed = request.settings, int(request.seed or 0)
    by_station = settings._follows_likelihood()
    observations = team.run(
        _usable, observations, by_station and getattr(settings, "regions", None) is None, team.peers
    )
    response = GaussianResponse(choose_transform(team, observations, request.scaling, model, request.mean, seed))
    scaled = team.run(response.to_field_scale, observations, team.peers)
    # krylov and sps have ordinary least squares of their own.
    is_ordinary = settings.regression == "ols" and not isinstance(settings, Krylov | SPS)

    def prepared() -> Problem:
        context, options = Context(team, seed, journal, clock), {"by_station": by_station, "is_ordinary": is_ordinary}
        problem = prepare_problem(context, scaled, model, constraints, request.mean, **options)
        return without_copies(replace(problem, response=response))

    result = _estimate(prepared, settings)
    fit = as_fitted(result, model, scaled, settings.name)
    return on_data_scale(result.problem, fit, observations if result.problem.data.rows.kept is scaled else None)


def on_data_scale(problem: Problem, fit: FittedModel, given: Observations | None) -> FittedModel:
    """Return the fit of transformed values as one of the values. Those are `given`, unless rows have been merged."""
    team, response = problem.team, problem.response
    if not response.transform:
        return fit
    given = given or team.run(response.to_data_scale, fit.observations)
    jacobian = problem.data.reading_count * team.run(response.mean_log_jacobian, given, team.peers)
    return replace(
        fit,
        observations=given,
        scale=response.transform,
        log_likelihood=None if fit.log_likelihood is None else fit.log_likelihood + jacobian,
        **response.transform.stated(),
    )


def _estimate(prepared: Callable[[], Problem], settings: Settings) -> Estimate:
    """Run the estimator, and then the checks. It alone holds the first problem, and so frees that if it sorts again."""
    estimator = importlib.import_module(settings.module)
    result: Estimate = estimator.fit(prepared(), settings)
    if settings._follows_likelihood():  # the pilot sees only a sample, and so may have missed the need for these
        restricted = None if result.converged else with_nugget_floor(result.problem, result.values)
        if restricted := restricted or with_mean_held(result.problem, result.coefficients):
            result = estimator.fit(restricted, settings)
    problem = result.problem
    result.settings |= {"regression": "ols"} if problem.mean.is_ordinary else {}
    with warn_on_failure(result.warnings, "the check of the mean's standard errors"):
        finalise_coefficients(problem, result)
    result.warnings += review(problem, result)
    result.lif_values = result.lif_values and conventional(problem.space, result.lif_values).values
    renamed = conventional(problem.space, result.values)
    result.values, result.problem = renamed.values, replace(problem, space=renamed.space)
    if result.covariance is not None:
        result.covariance = renamed.covariance(result.covariance)
    result.warnings += renamed.warnings
    return result


def as_fitted(result: Estimate, model: Model, observations: Observations, method: str) -> FittedModel:
    """`model` and `observations` are as they were given: the problem may have lost structures, or merged rows."""
    problem = result.problem
    constraints, team, doubts = problem.constraints, problem.team, list[FitWarning]()
    errors: dict[str, Any] = dict.fromkeys(problem.space.free)
    intervals = errors
    with warn_on_failure(doubts, "working out the standard errors"):
        uncertainty = Uncertainty(problem, result)
        errors, intervals, doubts = uncertainty.errors, uncertainty.intervals, uncertainty.warnings

    def reported(values: Values) -> dict[str, float]:
        estimates = model.estimates(with_placeholders(model, problem.model, {**constraints.fix, **values}))
        return plain(estimates) | model.endless(estimates)

    unused = dict.fromkeys(name for name in model.names if name not in (*problem.model.names, *constraints.fix))
    warnings = [*observations.warnings, *problem.warnings, *doubts, *result.warnings]
    coefficients = problem.store.offset + result.coefficients
    if problem.mean.trend.is_per_replicate:
        coefficients[:, 0] += problem.mean.replicate_levels
    return FittedModel(
        method=method,
        family=model.family,
        anisotropy=model.anisotropy,
        lonlat=model.lonlat,
        mean=problem.mean.trend.mean,
        n=problem.data.rows.kept_count,
        replicates=problem.data.replicates,
        dropped=observations.dropped,
        estimates=reported(result.values),
        lif_estimates=result.lif_values and reported(result.lif_values),
        standard_errors=plain(errors | unused),
        intervals=plain(intervals | unused),
        fixed=[name for name in model.names if name in constraints.fix],
        coefficients=_coefficient_table(problem, result, coefficients),
        objective=plain(result.objective),
        log_likelihood=plain(result.log_likelihood),
        converged=bool(result.converged),
        warnings=plain(warnings),
        evaluations=sum(entry["stage"] != "pilot" for entry in problem.context.trace),
        settings=plain(result.settings),
        seed=problem.context.seed,
        ranks=team.size,
        threads=team.threads.count,
        seconds=problem.context.clock.seconds(),
        regions=plain(result.regions),
        **_about_variables(model, problem),
        space_time=model.space_time,
        time_unit=observations.time_unit,
        observations=problem.data.rows.kept,
        trend=problem.mean.trend,
        scaled_coefficients=coefficients,
        coefficient_covariance=result.coefficient_covariance,
        trace=plain(problem.context.trace),
        warning_codes={str(warning): warning.code for warning in warnings},
    )


def _about_variables(model: Model, problem: Problem) -> dict[str, Any]:
    if not isinstance(model, JointModel):
        return {}
    counts = dict(zip(model.variables, problem.data.counts.tolist(), strict=True))
    return {"variables": [*model.variables], "cross": model.cross, "counts": counts}


def _usable(observations: Observations, takes_gaps: bool, peers: Peers) -> Observations:
    """Return the rows that the method can use, evenly spread, if there is room to sort them."""
    if not takes_gaps and has_gaps(observations, peers):
        observations = _complete(observations, peers)
    count, (coords, values) = peers.count(len(observations.values)), (observations.coords, observations.values)
    columns = 3 * coords.shape[1] + 2 * observations.covariates.shape[1] + 2 * values.shape[1] + 6
    columns *= 2 * len(observations.variables) or 1
    require_share(peers, 8 * columns * count / peers.size, f"sorting {count:,} sites", "thin them, or use more nodes")
    step(f"sorting {count:,} sites", 0.05)
    return evened(observations, peers)


def _complete(observations: Observations, peers: Peers) -> Observations:
    complete = ~np.isnan(observations.values).any(axis=1)
    lost, way_out = peers.count((~complete).sum()), "the default method and vecchia, without --regions, use every value"
    if peers.count(complete.sum()) < 2:
        raise InputError(
            f"nothing can be estimated: nearly every row has a missing value in some replicate. Only {way_out}"
        )
    warning = FitWarning("gaps", f"{lost:,} rows that lack a value in some replicate are dropped whole: {way_out}")
    kept = only_rows(observations, complete, peers)
    return replace(kept, dropped=kept.dropped + lost, warnings=(*kept.warnings, warning))


def _coefficient_table(problem: Problem, estimate: Estimate, scaled: np.ndarray) -> dict[str, Any]:
    trend, covariance, table = problem.mean.trend, estimate.coefficient_covariance, {}
    entries = [(name, at, scaled, covariance) for at, name in enumerate(trend.names)]
    if trend.is_per_replicate:
        assert covariance is not None
        own = zip(problem.data.observations.value_names, scaled, covariance, strict=True)
        entries = [(f"intercept:{name}", 0, row, spread) for name, row, spread in own]
        entries += [(name, at, scaled[0], covariance[0]) for at, name in enumerate(trend.names) if at]
    for name, at, coefficients, spread in entries:
        row = trend.unscaling()[at]
        value, error, interval = row @ coefficients, None, None
        if spread is not None:
            error = np.sqrt(row @ spread @ row)
            reach = error * interval_half_width(problem, estimate, at, spread[at, at])
            interval = [value - reach, value + reach]
        table[name] = {"estimate": value, "standard_error": error, "interval": interval}
    return plain(table)
