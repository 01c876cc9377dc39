"""The weights and groups of `--total`. All of this is collective."""

import itertools
import numbers
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.classes import LabelsByCode, as_number, encode_labels, label_code
from lifmpi.data.columns.names import matches
from lifmpi.data.geometry import is_finite
from lifmpi.data.observations import Observations
from lifmpi.data.times.units import DATES, format_time
from lifmpi.data.times.zones import in_zone
from lifmpi.prediction import rules
from lifmpi.prediction.targets.checks import Targets
from lifmpi.prediction.targets.rows import Rows
from lifmpi.prediction.totals import Terms
from lifmpi.system.errors import InputError
from lifmpi.workflows.map_output import Places
from lifmpi.workflows.requests import TargetRequest
from lifmpi.workflows.targets.rows import TargetRows


def columns_for_totals(observations: Observations, request: TargetRequest) -> tuple[list[str], list[str]]:
    """Return any column of weights, and any of labels, that must be read beside the coordinates and covariates."""
    weights, by = request.weights, request.by
    is_read = isinstance(by, str) and not matches(by, (*observations.coord_names, *observations.covariate_names))
    is_read = is_read and not (matches(by, [*observations.classes]) or (observations.has_time and by == "time"))
    return [weights] if isinstance(weights, str) and np.isnan(as_number(weights)) else [], [by] if is_read else []


def terms_of(
    observations: Observations,
    request: TargetRequest,
    targets: Targets,
    places: Places,
    read: TargetRows | None,
    rows: Rows,
) -> Terms:
    """`read` is None for a grid."""
    peers, measured = rows.peers, read.measured if read else None
    is_summed = is_finite(targets.coords) & is_finite(targets.covariates)
    if measured is not None:
        is_summed |= is_finite(measured) & is_finite(places.coords)
    if not rows.count(is_summed):
        raise InputError("there is nothing to add up: no target has all its coordinates and covariates")
    columns = read.for_totals if read else {}
    for name in itertools.chain(*columns_for_totals(observations, request)):
        if peers.any(name not in columns):
            raise InputError(f"the targets have no column '{name}': give a table of targets that has it")
    weights = _weights(request.weights, columns, read, rows, len(is_summed))
    if rows.count(is_wrong := is_summed & ~np.isfinite(weights)):
        raise InputError(f"--weights has no number for {rows.named(is_wrong)}: give 0 to leave a target out")
    if request.by is None:
        return Terms(weights, is_summed - 1, [None], measured)

    codes, words = _codes(observations, request.by, targets, places, read, rows)
    if rows.count(is_wrong := is_summed & np.isnan(codes)):
        raise InputError(f"--by has no label for {rows.named(is_wrong)}: give them one, or leave them out")
    own = np.unique(codes[is_summed])[: rules.MOST_TOTALS + 1]
    distinct = np.unique(np.concatenate(peers.allgather(own)))
    if len(distinct) > rules.MOST_TOTALS:
        raise InputError(f"--by has more than {rules.MOST_TOTALS:,} labels: name a column of districts, years or such")
    words = {code: word for each in peers.allgather(words) for code, word in each.items()}
    labels = [words.get(code) or (int(code) if code.is_integer() else code) for code in distinct.tolist()]
    order = sorted(range(len(labels)), key=lambda at: (isinstance(labels[at], str), labels[at]))
    groups = np.argsort(order)[distinct.searchsorted(codes).clip(max=len(distinct) - 1)]
    return Terms(weights, np.where(is_summed, groups, -1), [labels[at] for at in order], measured)


def _weights(given: Any, columns: dict[str, np.ndarray], read: TargetRows | None, rows: Rows, count: int) -> np.ndarray:
    if isinstance(given, str):
        return columns[given] if given in columns else np.full(count, float(given))
    if given is None or isinstance(given, numbers.Real):
        return np.full(count, 1.0 if given is None else float(given))
    return _own_rows("weights", as_floats(given, "weights"), read, rows, count)


def _codes(
    observations: Observations, by: Any, targets: Targets, places: Places, read: TargetRows | None, rows: Rows
) -> tuple[np.ndarray, LabelsByCode]:
    """Return a number for each target's label, and the labels that are not their own numbers."""
    words: LabelsByCode = {}
    if not isinstance(by, str):
        codes = encode_labels({"by": np.ravel(by)}, words, ["by"])[0]["by"]
        return _own_rows("by", codes, read, rows, len(targets.coords)), words
    if read and by in read.for_totals:
        return read.for_totals[by], read.source.words
    for name in (name for name in observations.classes if matches(by, [name])):
        first, *others = observations.classes[name]
        codes = np.full(len(targets.coords), label_code(first, words))
        for level in others:
            indicator = targets.covariates[:, observations.covariate_names.index(f"{name}={level}")]
            codes[indicator == 1] = label_code(level, words)
        # The measured rows of a filled map are not kriged, and so have no indicators.
        given = read.covariates.get(name, np.nan) if read else np.nan
        return np.where(is_finite(targets.covariates), codes, given), words
    for at in matches(by, observations.covariate_names):
        return (read.covariates if read else {}).get(observations.covariate_names[at], targets.covariates[:, at]), words
    axis = [*matches(by, observations.coord_names), len(observations.coord_names) - 1][0]
    codes = (places.coords if len(places.coords) else targets.coords)[:, axis]
    if axis == len(observations.coord_names) - 1 and places.reference.time_units[-1:] == (DATES,):
        times = np.unique(codes[np.isfinite(codes)])[: rules.MOST_TOTALS + 1]
        local = in_zone(times, places.reference.zone)
        words = {time: format_time(shown, DATES) for time, shown in zip(times.tolist(), local, strict=True)}
    return codes, words


def _own_rows(name: str, given: np.ndarray, read: TargetRows | None, rows: Rows, count: int) -> np.ndarray:
    """Return this rank's part of what is `given` for all targets, or for all sites if each has several times."""
    edges, given = rows.peers.edges(count), given.ravel()
    if read and read.layout.is_at_times and read.layout.shape and len(given) < edges[-1]:
        given = given.repeat(read.layout.shape[-1])
    if len(given) != edges[-1]:
        raise InputError(f"{name} needs an entry for each of the {edges[-1]:,} targets, not {len(given):,}")
    return given[edges[rows.peers.rank] : edges[rows.peers.rank + 1]]
