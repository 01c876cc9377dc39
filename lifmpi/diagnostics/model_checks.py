"""Warnings about data that the fitted model fails to describe, each naming what would do better."""

import dataclasses

import numpy as np

from lifmpi.data.rows import row_numbers
from lifmpi.diagnostics import rules
from lifmpi.diagnostics.data_checks import named_rows, sample_of
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.preparation import prepare_like
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.rules import NO_CORRELATION
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values
from lifmpi.model.specification import practical_range
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import gather_rows
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.store import Group, SiteStore, compact_groups
from lifmpi.sites.tree import LEAF, Tree
from lifmpi.sites.variable_neighbours import neighbour_factor
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning


def outliers(problem: Problem, estimate: Estimate) -> list[FitWarning]:
    """Name lone values that their neighbours rule out, if they weigh enough to distort the fit."""
    if problem.count < 20 or not problem.space.free:
        return []
    store, covariance = problem.store, problem.covariance(estimate.values)
    # To weigh among many, a value must stand out.
    sites = (
        np.arange(problem.count)
        if problem.count <= rules.OUTLIER_CANDIDATES
        else np.unique(
            np.concatenate(
                [
                    problem.team.run(_extreme_values, store.tree, label, problem.team.peers)
                    for label in range(len(problem.data.counts))
                ]
            )
        )
    )
    if not sites.size:
        return []
    groups = _in_groups(problem, sites)
    errors, partners = map(
        np.concatenate,
        zip(*problem.team.map(_leave_one_out_errors, groups, store, covariance, estimate.coefficients), strict=True),
    )
    squares, count = errors**2, problem.data.summary.value_count
    if problem.model.variables:  # a value weighs among those of its own variable
        count = problem.data.counts[problem.data.observations_at(problem.team, sites).labels]
    worst = squares.max(axis=1)
    # An outlier inflates the fitted variance, and its neighbours' errors too.
    scale = np.sqrt(
        min(1.0, np.median(squares[squares > 0]) / 0.455 if len(sites) == problem.count and squares.any() else 1.0)
    )
    places = np.minimum(np.searchsorted(sites, partners), len(sites) - 1)
    beside = np.where(sites[places] == partners, worst[places], 0.0)
    is_outlier = (
        (worst > (rules.OUTLIER_SCORE * scale) ** 2)
        & (worst > np.maximum(rules.OUTLIER_SHARE * count, 12.0))
        & (worst >= beside.max(axis=1))
    )
    suspects = np.flatnonzero(is_outlier)
    is_outlier[suspects] = [
        not _is_confirmed(problem, estimate, partners[at], errors[at], scale) for at in suspects.tolist()
    ]
    if not is_outlier.any():
        return []
    site, replicate = np.unravel_index(np.where(is_outlier[:, None], squares, 0).argmax(), squares.shape)
    found = problem.data.observations_at(problem.team, np.append(sites[site], sites[is_outlier]))
    rows = named_rows(row_numbers(found)[1:], int(is_outlier.sum()), found.files)
    label = int(np.ravel(found.labels)[0])
    value = problem.response.transform.of_variable(label).inverse(found.values[0, replicate])
    whose = f"{found.variables[label]} = " if found.variables else ""
    message = (
        f"the neighbours predict other values than those in {rows}: "
        f"{whose}{value:g} has a leave-one-out z-score of {errors[site, replicate]:.1f}. "
        "No site nearby bears it out, and it inflates the variance or the nugget: check for a slip, and if it is one, "
        "correct it or leave it out"
    )
    if not problem.response.transform and problem.data.summary.value_range[0] >= 0 and errors[site, replicate] > 0:
        message += ". If it is real, try --transform log or sqrt"
    return [FitWarning("outlier", message)]


def _is_confirmed(problem: Problem, estimate: Estimate, near: np.ndarray, errors: np.ndarray, scale: float) -> bool:
    """Say whether, without the site `near[0]`, one of its neighbours is extreme in the same direction."""
    near, replicate = near[near >= 0], np.abs(errors).argmax()
    labels = np.broadcast_to(problem.data.observations_at(problem.team, near).labels, len(near))
    witnesses = np.sort(near[1:][labels[1:] == labels[0]])
    if not witnesses.size:
        return False
    arguments = problem.store, problem.covariance(estimate.values), estimate.coefficients, near[0]
    ((theirs, _),) = problem.team.map(_leave_one_out_errors, [Group(witnesses, None)], *arguments)
    least = max(rules.WITNESS_SCORE * scale, rules.WITNESS_SHARE * abs(errors[replicate]))
    return bool((np.sign(errors[replicate]) * theirs[:, replicate]).max() > least)


def _in_groups(problem: Problem, sites: np.ndarray) -> list[Group]:
    """Cut a sample into groups: one for a small fit, and more where many ranks may be at hand."""
    length = min(-(-len(sites) // min(1 + problem.count // 16384, 64)), 2048)
    return [Group(sites[run.start : run.stop], None) for run in spans(len(sites), length)]


def _extreme_values(tree: Tree, label: int, peers: Peers) -> np.ndarray:
    """Return on the master the sites whose values are furthest out among those of one variable, in order."""
    is_own = tree.labels == label if tree.by_variable else np.ones(len(tree.own), dtype=bool)
    values, view = tree.table[:, tree.columns], tree.by_variable[label] if tree.by_variable else tree
    # An odd stride cannot keep in step with two variables that take turns.
    places = tree.own_sample(-(-view.present // rules.SAMPLE_SITES) | bool(tree.by_variable)) - tree.own.start
    sample = gather_rows(peers, values[places[is_own[places]]])
    middle = np.median(sample) if len(sample) else 0.0
    middle, limit = peers.bcast((middle, 3 * np.quantile(np.abs(sample - middle), 0.9)) if len(sample) else (0, np.inf))
    departures = np.abs(values - middle)
    own = np.flatnonzero((departures > limit) & is_own)
    own = np.sort(own[np.argsort(-departures[own], kind="stable")[: rules.OUTLIER_CANDIDATES]])
    sites, departures = gather_rows(peers, tree.own.start + own), gather_rows(peers, departures[own])
    return np.sort(sites[np.argsort(-departures, kind="stable")[: rules.OUTLIER_CANDIDATES]])


def _leave_one_out_errors(
    group: Group, store: SiteStore, covariance: Covariance, coefficients: np.ndarray, without: int = -1
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return standardised errors, which are 0 wherever a value is missing, and the neighbours, `without` a site."""
    index = yield from all_neighbours(
        store.tree, group.sites, round(rules.NEIGHBOURS * neighbour_factor(len(store.tree.by_variable)))
    )
    index[index == without] = -1
    patch = yield from store.patch(group, index)
    rows = conditional_rows(covariance, patch.points, patch.noise(covariance), patch.index)
    return np.nan_to_num(apply_rows(rows, patch.index, patch.residuals(coefficients)), posinf=0, neginf=0), index


def scales(problem: Problem, estimate: Estimate) -> list[FitWarning]:
    """Warn if the field seems to have a longer scale than the one that the shortest distances gave the model."""
    model, tree = problem.model, problem.store.tree
    is_correlated = estimate.gain_over_noise is not None and estimate.gain_over_noise >= NO_CORRELATION
    if model.is_nested or not set(model.ranges) <= set(problem.space.free) or not is_correlated or estimate.regions:
        return []
    reach = practical_range(model.of_variable(0), estimate.values)
    spacing = 3 * tree.spacing() / np.sqrt(model.dim) / LEAF ** (1 / model.dim)
    if model.sole.anisotropy == "none" and not model.space_time and reach < spacing:
        found = f"the correlation ends at {reach:.3g}, within the usual distance between sites, {spacing:.2g}"
    elif (
        estimate.variance_inflation is not None
        and problem.mean.trend.mean != "zero"
        and estimate.variance_inflation[0] > rules.FURTHER_SCALE_INFLATION
    ):
        found = "large areas differ in level by more than the fitted covariance allows"
    else:
        return []
    message = (
        f"{found}, so in gaps the map shows little but the mean. A further scale may describe the field better: try "
        f"--family {model.sole.family}+exponential"
    )
    return [FitWarning("further-scale", message)]


def directions(problem: Problem, estimate: Estimate) -> list[FitWarning]:
    """Say if one range is made to serve directions, or units, that need several."""
    model, observations = problem.model, problem.data.observations
    times = [
        name for name, unit in zip(observations.coord_names[: model.dim], observations.time_units, strict=False) if unit
    ]
    if 0 < len(times) < model.dim and any(structure.anisotropy == "none" for structure in model.structures):
        message = (
            f"'{times[0]}' is a time, but shares its range with the other coordinates: give it as --time, or give "
            "--anisotropy axes"
        )
        return [FitWarning("anisotropy", message)]
    if model.is_nested or model.sole.anisotropy != "none" or model.lonlat or model.dim == 1 or problem.count < 30:
        return []
    sides = problem.data.summary.sides[: model.dim]
    if not set(model.ranges) <= set(problem.space.free) or not sides.all() or problem.restrictions.has_nugget_floor:
        return []
    unlike = model.dim == 3 or sides.max() > 8 * sides.min()
    found = _anisotropy_by_refit(problem) if unlike else _anisotropy_by_score(problem, estimate.values)
    if found is None:
        return []
    word, gain, count = found
    message = (
        f"one range does not suit all directions: on {count:,} sites, --anisotropy {word} gains about {gain:,.0f} in "
        "log-likelihood. Give it, above all if the coordinates differ in kind or unit, as depth and time do"
    )
    return [FitWarning("anisotropy", message)]


def _anisotropy_by_score(problem: Problem, values: Values) -> tuple[str, float, int] | None:
    """Ask the slope of the likelihood, at the fit, for a stretch along the axes and along the diagonals."""
    round_, sites = problem.model.sole, sample_of(problem, 1536 // min(problem.data.summary.gap_patterns, 6))
    groups = _in_groups(problem, sites)
    likelihood = Likelihood(problem, groups, problem.neighbours(rules.NEIGHBOURS))
    rotated = dataclasses.replace(problem.model, anisotropy="rotated")
    turned, gains, stretches = rotated.sole, [], []
    assert turned.angle
    for angle in (0.0, 45.0):
        start = {**values, **dict.fromkeys(turned.ranges, round_.mean_range(values)), turned.angle: angle}
        space = ParameterSpace(rotated, start, dict.fromkeys(turned.ranges, (0.0, np.inf)))
        point = likelihood.of(dataclasses.replace(problem, space=space)).at(space.clipped(start), gradient=True)
        # One range grows as the other shrinks, which leaves the rest of the fit as it is.
        slope, curvature = point.gradient @ [1, -1], point.curvature @ [1, -1] @ [1, -1]
        gains.append(slope**2 / (2 * curvature) if curvature > 0 else 0.0)
        stretches.append(2 * slope / curvature if curvature > 0 else 0.0)
    if sum(gains) < rules.ANISOTROPY_GAIN or np.linalg.norm(stretches) < np.log(rules.ANISOTROPY_RATIO):
        return None
    return "axes" if gains[1] < gains[0] / 10 else "rotated", sum(gains), len(sites)


def _anisotropy_by_refit(problem: Problem) -> tuple[str, float, int] | None:
    """Where units differ, the fit may be too far off for its slope to tell. Fit a few patches both ways."""
    starts = (
        np.unique(np.linspace(0, max(problem.count // rules.REFIT_PATCH_SITES - 1, 0), rules.REFIT_PATCHES).astype(int))
        * rules.REFIT_PATCH_SITES
    )
    near = (starts[:, None] + np.arange(rules.REFIT_PATCH_SITES)).ravel()
    sites = np.union1d(
        near[near < problem.count], sample_of(problem, rules.REFIT_PATCHES * rules.REFIT_PATCH_SITES // 2)
    )
    part, log_likelihoods = problem.data.observations_at(problem.team, sites), []
    given = Constraints(problem.constraints.fix, {}, {})
    for word in ("none", "axes"):
        try:
            trial = prepare_like(problem, part, dataclasses.replace(problem.model, anisotropy=word), given)
        except InputError:  # the part is too poor to tell, as when a covariate is constant in it
            return None
        pilot = fit_pilot(trial)
        trial, found = pilot.problem, pilot.values
        log_likelihoods.append(Likelihood(trial, compact_groups(trial.count), trial.neighbours(20)).at(found).objective)
    ranges = [found[name] for name in trial.model.ranges]
    if log_likelihoods[1] - log_likelihoods[0] < rules.ANISOTROPY_GAIN or max(ranges) < rules.ANISOTROPY_RATIO * min(
        ranges
    ):
        return None
    return "axes", log_likelihoods[1] - log_likelihoods[0], len(sites)
