"""The one path by which measurements are read, from files of any format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.checks.values import check_observations, precision_column
from lifmpi.data.columns.censoring import LIKELIHOOD, sides_of
from lifmpi.data.columns.classes import LabelsByCode, with_classes
from lifmpi.data.columns.names import matches
from lifmpi.data.observations import NOISE_SD, Observations
from lifmpi.data.reference import Reference
from lifmpi.data.rows import ROWS_PER_FILE
from lifmpi.io.columns.choice import Chosen, Wanted, choose_columns
from lifmpi.io.errors import naming
from lifmpi.io.gis.raster_values import absolute, covariates_at, split_rasters
from lifmpi.io.loading import load_columns, matrix_of
from lifmpi.io.sources import Paths, Source, open_source
from lifmpi.io.table import EVERYTHING, Note, Parser, Selection, Table, silent
from lifmpi.io.text.labels import Censored, Labels, parse_marks
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.errors import InputError


def read_observations(
    path: Paths,
    *,
    coords: Sequence[str] | None = None,
    value: Sequence[str] | None = None,
    variables: Sequence[str] = (),
    time: str | None = None,
    finds_time: bool = False,
    covariates: Sequence[str] = (),
    noise_sd: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    missing: Sequence[float] = (),
    lonlat: bool = False,
    dim: int | None = None,
    classes: Sequence[str] = (),
    censored: str | None = None,
    crs: str | None = None,
    select: Selection = EVERYTHING,
    grids: Mapping[str, Any] | None = None,
    note: Note = silent,
    peers: Peers = ALONE,
) -> Observations:
    """Read and check measurements. Columns that are not given are chosen, and `note` is told of every such choice.

    `dim` is the number of coordinates required. With 1, a file that has none is a series by row number.
    With `finds_time`, a last coordinate of several that has a unit of time is taken as the `time`.
    `grids` are covariates from rasters, beside any that `covariates` give as NAME=FILE.
    The result's `rows` are line numbers for a text file. Among `peers`, each gets a block of the rows.
    """
    covariates, rasters = split_rasters(covariates or ())
    rasters |= grids or {}
    covariates += [name for name in classes if not matches(name, [*covariates, *rasters])]
    role, precision = precision_column(noise_sd, trials, exposure)
    wanted = Wanted(
        coords=coords or (),
        values=variables or value or (),
        time=[time] if time else (),
        covariates=covariates,
        noise_sd=precision or (),
        noise_flag="--" + role.replace("_", "-"),
        classes=[name for name in classes if not matches(name, [*rasters])],
        value_flag="--variables" if variables else "--value",
    )
    with open_source(path, note, peers, select, time or "") as source:
        table = source.first
        source.decide(lambda table: _check_selection(table, select))
        chosen = source.decide(lambda table: choose_columns(table, wanted, lonlat, dim, note))

        words = LabelsByCode()
        labels = {
            position: Labels(words, is_declared=position in chosen.classes)
            for position in chosen.covariates
            if position in chosen.classes or position not in chosen.coords
        }
        columns, rows, reference = _load(source, chosen, labels, censored, missing, note)
        reference = reference.declared(crs, lonlat=lonlat)
        on_sphere = _is_on_sphere(reference, lonlat, table.listing(chosen.coords), note)
        count = peers.count(len(columns[chosen.values[0]]))
        if not chosen.coords and rows is not None and not source.names and rows[-1] - rows[0] >= count:
            note("blank lines and comments are no steps of the series: write NA where a value is missing")
        places = matrix_of(columns, chosen.coords) if chosen.coords else np.arange(1.0, count + 1)
        coord_names = table.coord_names(chosen.coords)

        system = replace(reference, degrees=reference.degrees or lonlat).named(coord_names)
        regressors = [columns[position] for position in chosen.covariates]
        regressors += covariates_at(rasters, places, system, peers).values()
        covariate_names = (*table.unique_names(chosen.covariates), *rasters)

        found_time = finds_time and not time and _ends_in_time(reference)
        if found_time:
            note(f"'{table.names[chosen.coords[-1]]}' is modelled as a time, as with --time")
        observations = check_observations(
            places,
            matrix_of(columns, chosen.values),
            covariates=np.column_stack(regressors) if regressors else None,
            noise_sd=matrix_of(columns, chosen.noise_sd) if chosen.noise_sd else None,
            role=role,
            sides=_sides(source, chosen, missing) if censored == LIKELIHOOD else None,
            lonlat=on_sphere,
            coord_names=coord_names or ("row",),
            value_names=table.unique_names(chosen.values) if table.named else None,
            covariate_names=covariate_names,
            rows=rows,
            files=source.names,
            has_time=bool(time) or found_time,
            peers=peers,
        )
        categorical = [
            covariate_names[chosen.covariates.index(position)]
            for position, parser in labels.items()
            if parser.is_declared or peers.any(parser.has_words)
        ]
        categorical += [name for name in rasters if any(matches(one, [name]) for one in classes)]
        observations = with_classes(observations, categorical, words, peers)

    if observations.dropped:
        row_word = "row" if table.row_word == "line" else table.row_word
        cause = _main_gap(covariate_names, regressors, observations.dropped, peers)
        note(f"dropped {observations.dropped:,} of {count:,} {row_word}s for missing values{cause}")
    units = tuple(table.units.get(position, "") for position in chosen.values)
    return replace(
        reference.attached_to(observations),
        rasters=absolute(rasters),
        censored=censored,
        size_column="" if role == NOISE_SD else table.names[chosen.noise_sd[0]],
        missing=tuple(missing),
        select=dict(select),
        unit="" if variables else units[0],
        variables=observations.value_names if variables else (),
        units=units if variables else (),
    )


def _main_gap(names: Sequence[str], covariates: Sequence[np.ndarray], dropped: int, peers: Peers) -> str:
    """Collective: name the one covariate among several that costs most of the dropped rows, if there is one."""
    if len(names) < 2:
        return ""
    gaps = peers.sum([np.isnan(column).sum() for column in covariates])
    return f": {gaps.max():,} lack '{names[int(gaps.argmax())]}'" if 2 * gaps.max() > dropped else ""


def _check_selection(table: Table, select: Selection) -> None:
    for name in select:
        if name not in table.selected:
            raise InputError(f"--select needs a dimension of a NetCDF file, and it has none called '{name}'")


def _load(
    source: Source,
    chosen: Chosen,
    labels: Mapping[int, Labels],
    censored: str | None,
    missing: Sequence[float],
    note: Note,
) -> tuple[dict[int, np.ndarray], np.ndarray | None, Reference]:
    """Load the columns, each with the parser that its role needs for text."""
    parsers: dict[int, Parser] = {**labels}
    substitution = Censored(censored or "")
    if censored:
        parsers |= dict.fromkeys(chosen.values, substitution)
    others = chosen.values + chosen.covariates + chosen.noise_sd
    loaded = load_columns(source, chosen.coords, others, missing, note, parsers)
    _refuse_slips(source, labels, *loaded[:2])
    if count := source.peers.count(substitution.count):
        note(f"{count:,} values lie beyond a limit of detection, and are read by --censored {censored}")
    return loaded


def _sides(source: Source, chosen: Chosen, missing: Sequence[float]) -> np.ndarray:
    """Read the values again, for the side of its limit on which each lies."""
    others = chosen.values + chosen.covariates + chosen.noise_sd
    parsers: dict[int, Parser] = {position: parse_marks for position in others if position not in chosen.coords}
    return sides_of(load_columns(source, chosen.coords, others, missing, silent, parsers, True)[0][chosen.values[0]])


def _refuse_slips(
    source: Source, labels: Mapping[int, Labels], columns: Mapping[int, np.ndarray], rows: np.ndarray | None
) -> None:
    """Collective: refuse words among the numbers of a covariate, unless its whole column shows them to be labels."""
    peers = source.peers
    for at in sorted({at for own in peers.allgather([at for at in labels if labels[at].doubt]) for at in own}):
        row = labels[at].first_slip(columns[at], peers)
        with peers.failing_together():
            if row is not None and (doubt := labels[at].doubt):
                with naming(source.files[0 if rows is None else int(rows[row]) // ROWS_PER_FILE].name):
                    raise doubt


def _is_on_sphere(reference: Reference, lonlat: bool, names: str, note: Note) -> bool:
    """A file that declares degrees, longitude first, is fitted on the sphere without being asked."""
    if reference.degrees and reference.swapped and lonlat:
        raise InputError(f"the coordinates {names} look swapped: give longitude first, then latitude")
    if reference.degrees and not reference.swapped and not lonlat:
        note("the coordinates are in degrees: distances are on the sphere, in km, as with --lonlat")
        return True
    return lonlat


def _ends_in_time(reference: Reference) -> bool:
    """Say whether the last of several coordinates is the only one with a unit of time."""
    units = reference.time_units
    return len(units) > 1 and bool(units[-1]) and not any(units[:-1])
