"""From observations and a model to a `Problem`: sort the sites, deal with repeats, and fit a rough mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.variables import side_by_side
from lifmpi.inference import rules
from lifmpi.inference.context import Context
from lifmpi.inference.problem import Problem
from lifmpi.inference.repeats.by_variable import VariableRepeats
from lifmpi.inference.repeats.merging import readings_of, station_means, station_rows
from lifmpi.inference.rough_mean import column_means, ordinary_coefficients, regressor_products, rough_mean, rough_means
from lifmpi.inference.site_data import InputRows, Repeats, SiteData
from lifmpi.inference.site_table import build_store
from lifmpi.inference.stacking import stack_variables
from lifmpi.model.constraints import Constraints
from lifmpi.model.defaults import default_space
from lifmpi.model.mean import Mean
from lifmpi.model.specification import Model
from lifmpi.model.trend import Trend
from lifmpi.sites.repeats import find_repeats
from lifmpi.sites.stations import find_stations
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning


def prepare_problem(
    context: Context,
    observations: Observations,
    model: Model,
    constraints: Constraints,
    mean: str,
    *,
    by_station: bool = False,
    regression: str = "gls",
) -> Problem:
    """With `by_station`, the readings of a station become one site."""
    trend = context.team.run(Trend.of, observations, mean, context.team.peers, regression == "ridge")
    is_ordinary = regression == "ols"
    prepare = _prepare_stacked if observations.variables else _prepare_single
    data, fitted_mean, warnings = prepare(context, observations, model, constraints, trend, by_station, is_ordinary)
    return pose_problem(context, data, fitted_mean, model, constraints, warnings)


def pose_problem(
    context: Context,
    data: SiteData,
    mean: Mean,
    model: Model,
    constraints: Constraints,
    warnings: Sequence[FitWarning] = (),
) -> Problem:
    """Return the problem of fitting any model to data that have been prepared."""
    model, constraints = _without_meaningless(model, constraints, data.shared_sites, data.repeats.by_variable)
    if model.variables:
        _check_each_size(model, constraints, mean.trend, data.counts)
    else:
        _check_size(model, constraints, mean.trend, data.replicates, data.repeats.distinct_sites, data.reading_count)
    space = default_space(model, constraints, data.summary.sides, data.variances, data.repeats.need_nugget)
    return Problem(context, data, mean, space, constraints, warnings=tuple(warnings))


def prepare_like(problem: Problem, observations: Observations, model: Model, constraints: Constraints) -> Problem:
    """Return a problem with the same kind of mean and response for other rows, which may be stacked."""
    team, mean = problem.team, problem.mean
    if observations.variables:
        observations = team.run(side_by_side, observations, team.peers)
    given = problem.context.for_side_fit(), observations, model, constraints, mean.trend.mean
    other = prepare_problem(*given, by_station=problem.data.rows.by_station, regression=mean.regression)
    return replace(other, response=problem.response)


def _prepare_single(
    context: Context,
    given: Observations,
    model: Model,
    constraints: Constraints,
    trend: Trend,
    by_station: bool,
    is_ordinary: bool,
) -> tuple[SiteData, Mean, list[FitWarning]]:
    team, replicates, fixed_nugget = context.team, given.values.shape[1], constraints.fix.get(model.nugget)
    levels = team.run(column_means, given, team.peers) if trend.is_per_replicate else np.zeros(replicates)
    build = partial(
        build_store, context, trend=trend, levels=levels, model=_present(model, constraints), constraints=constraints
    )
    observations, (store, summary) = given, build(given)
    rows = InputRows(store.tree.count + given.dropped, given, store.tree.count, by_station)
    found = team.run(find_repeats, team, store, given, fixed_nugget)
    if found.merged is not None:
        observations, (store, summary) = found.merged, build(found.merged)
    count, warnings = store.tree.count, list(found.warnings)
    if fixed_nugget is not None:
        rows = replace(rows, kept=observations, kept_count=count)
    _check_size(_present(model, constraints), constraints, trend, replicates, count - found.kept, summary.value_count)

    store, variance, averages, products = rough_mean(team, store, trend)
    if is_ordinary:
        store = replace(store, offset=store.offset + ordinary_coefficients(team, store))

    stations = None
    if summary.gap_patterns == 1:
        may_differ = fixed_nugget != 0 and not model.geometry.has_time  # readings at other times are no repeats
        stations = team.run(find_stations, team, store, found.kept > 0, may_differ)
    need_nugget = found.need_nugget or bool(stations and stations.width)
    repeats = Repeats(count - found.kept, observations, need_nugget, stations)
    if stations and by_station:
        blocks = team.run(station_rows, team, stations, observations)
        readings = readings_of(team, blocks, len(trend.names), variance)
        nugget = readings.own_nugget() if fixed_nugget is None else fixed_nugget
        is_informed = fixed_nugget is None and readings.count * replicates >= rules.CONTRASTS_FOR_A_START
        repeats = replace(repeats, readings=readings, nugget_start=nugget if is_informed else None)
        observations, shares = team.run(station_means, team, observations, blocks, readings.blocks, nugget)
        merged, summary = build(observations, shares=shares)
        store = replace(merged, offset=store.offset)
        products = regressor_products(team, store)  # a map weighs each station once
        if stations.width:
            message = (
                f"{readings.count:,} rows lie within {stations.width:.2g} of another: they count as readings at "
                f"{store.tree.count:,} stations, and inform the nugget"
            )
            warnings = [*(one for one in warnings if one.code != "repeats"), FitWarning("repeats", message)]
    data = SiteData(observations, store, summary, np.array([variance]), np.array([[count]]), repeats, rows)
    return data, Mean(trend, is_ordinary, levels, averages, products), warnings


def _prepare_stacked(
    context: Context,
    given: Observations,
    model: Model,
    constraints: Constraints,
    trend: Trend,
    by_station: bool,
    is_ordinary: bool,
) -> tuple[SiteData, Mean, list[FitWarning]]:
    """Several variables get a row for each site and variable, in which any repeated values are averaged."""
    team, levels, warnings = context.team, np.zeros(1), []
    observations, row_count, shared, within = team.run(stack_variables, team, given)
    model, constraints = _without_meaningless(model, constraints, shared, None)
    _check_each_size(model, constraints, trend, np.diag(shared))
    store, summary = build_store(context, observations, trend, levels, model, constraints)
    store, variances, averages, products = rough_means(team, store, trend, model.variables, np.diag(shared))
    contrasts = VariableRepeats.of(within, trend, store.offset) if within else None
    if extra := sum(own.contrasts for own in within):
        summary = replace(summary, value_count=summary.value_count + extra)
        message = f"{extra:,} values repeat a site and a variable: they are averaged, and inform the nuggets"
        warnings.append(FitWarning("repeats", message))
    repeats = Repeats(store.tree.count, observations, by_variable=contrasts)
    rows = InputRows(row_count + given.dropped, given, row_count, by_station)
    data = SiteData(observations, store, summary, variances, shared, repeats, rows)
    return data, Mean(trend, is_ordinary, levels, averages, products), warnings


def _present(model: Model, constraints: Constraints) -> Model:
    """Return the model without the structures whose variances are fixed at 0."""
    return model.with_only([one for one in model.structures if any(constraints.fix.get(n) != 0 for n in one.variances)])


def _without_meaningless(
    model: Model, constraints: Constraints, shared_sites: np.ndarray, repeats: VariableRepeats | None
) -> tuple[Model, Constraints]:
    """Drop structures without variance. Fix at 0 the correlations of those, and of noise that shares no site."""
    model, fix = _present(model, constraints), dict(constraints.fix)
    for coupling in model.couplings:
        for (a, b), name in zip(coupling.pairs, coupling.correlations, strict=True):
            is_apart = coupling == model.couplings[-1] and not shared_sites[a, b]
            if is_apart or 0 in (fix.get(coupling.variances[a]), fix.get(coupling.variances[b])):
                fix.setdefault(name, 0.0)
    for variable, name, own in zip(model.variables, model.nuggets, repeats.within if repeats else (), strict=False):
        if own.contrasts and fix.get(name) == 0:
            raise InputError(
                f"'{variable}' has different values at the same site, which {name} fixed at 0 rules out: free "
                "it, or average the repeats"
            )
    return model, replace(constraints, fix=fix)


def _check_size(model: Model, constraints: Constraints, trend: Trend, replicates: int, sites: int, values: int) -> None:
    free = sum(name not in constraints.fix for name in model.names) + len(trend.unshrunk) + trend.is_ridge
    free += replicates - 1 if trend.is_per_replicate else 0
    if values < free + 2 or sites < (3 if free > 2 else 2):
        raise InputError(
            f"nothing can be estimated: {sites} distinct sites are too few for {free} parameters and "
            f"coefficients. Bring more, or --fix some parameters{_ridge_advice(trend)}"
        )


def _check_each_size(model: Model, constraints: Constraints, trend: Trend, counts: np.ndarray) -> None:
    for label, (variable, count) in enumerate(zip(model.variables, counts, strict=True)):
        own = {name for one in model.couplings for name in one.names_of(label)} - set(constraints.fix)
        coefficients = len(trend.unshrunk) // len(counts) + trend.is_ridge
        if count < (needed := len(own) + coefficients + (2 if own else 0)):
            raise InputError(
                f"'{variable}' has too few values: {count} for its {len(own)} parameters and "
                f"{coefficients} coefficients, which need {needed}. Bring more, or leave it out{_ridge_advice(trend)}"
            )


def _ridge_advice(trend: Trend) -> str:
    may_shrink = len(trend.centres) > 1 and not trend.is_ridge
    return ". With many covariates, give --regression ridge" if may_shrink else ""
