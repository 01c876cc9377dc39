"""From an estimator's `Estimate` to the `FittedModel` that is reported and stored."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.inference.coefficients import interval_half_width
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.uncertainty import Uncertainty
from lifmpi.model.conventions import conventional, with_placeholders
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.joint import JointModel
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.system.fit_warnings import FitWarning


def in_conventional_form(result: Estimate) -> Estimate:
    """Put the structures, ranges and angles of a result in the order in which they are reported."""
    problem = result.problem
    result.lif_values = result.lif_values and conventional(problem.space, result.lif_values).values
    renamed = conventional(problem.space, result.values)
    result.values, result.problem = renamed.values, replace(problem, space=renamed.space)
    if result.covariance is not None:
        result.covariance = renamed.covariance(result.covariance)
    result.warnings += renamed.warnings
    return result


def as_fitted(
    result: Estimate, model: Model, observations: Observations, method: str, has_errors: bool = True
) -> FittedModel:
    """`model` and `observations` are as they were given: the problem may have lost structures, or merged rows."""
    problem = result.problem
    constraints, team, doubts = problem.constraints, problem.team, list[FitWarning]()
    errors: dict[str, Any] = dict.fromkeys(problem.space.free)
    intervals = errors
    if has_errors:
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
    trend, settings = problem.mean.trend, result.settings
    if trend.is_ridge:
        assert result.shrinkage is not None
        effective, *sds = result.shrinkage.tolist()
        trend = replace(trend, prior_sds=tuple(sds))
        settings = {**settings, "regression": "ridge", **trend.stated_prior(), "effective_coefficients": effective}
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
        settings=plain(settings),
        seed=problem.context.seed,
        ranks=team.size,
        threads=team.threads.count,
        seconds=problem.context.clock.seconds(),
        regions=plain(result.regions),
        **_about_variables(model, problem),
        space_time=model.space_time,
        time_unit=observations.time_unit,
        observations=problem.data.rows.kept,
        trend=trend,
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


def _coefficient_table(problem: Problem, estimate: Estimate, scaled: np.ndarray) -> dict[str, Any]:
    trend, covariance, table = problem.mean.trend, estimate.coefficient_covariance, {}
    entries = [(name, at, scaled, covariance) for at, name in enumerate(trend.names)]
    if trend.is_per_replicate:
        assert covariance is not None
        own = zip(problem.data.observations.value_names, scaled, covariance, strict=True)
        entries = [(f"intercept:{name}", 0, row, spread) for name, row, spread in own]
        entries += [(name, at, scaled[0], covariance[0]) for at, name in enumerate(trend.names) if at]
    unscaling = trend.unscaling() if entries else np.empty(0)
    for name, at, coefficients, spread in entries:
        row = unscaling[at]
        value, error, interval = row @ coefficients, None, None
        if spread is not None:
            error = np.sqrt(row @ (spread + estimate.added_coefficient_covariance) @ row)
            reach = error * interval_half_width(problem, estimate, at, spread[at, at])
            interval = [value - reach, value + reach]
        table[name] = {"estimate": value, "standard_error": error, "interval": interval}
    return plain(table)
