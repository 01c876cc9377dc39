"""The one path by which measurements are read, from files of any format, and the steps that sites share with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lifmpi.data.checks.sentinels import stands_apart
from lifmpi.data.checks.values import check_observations
from lifmpi.data.columns.arrays import as_floats, stack
from lifmpi.data.columns.classes import Words, numbers_as_labels, with_classes
from lifmpi.data.columns.names import listing, matches, role
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.rows import ROWS_A_FILE
from lifmpi.data.times.units import unit_of
from lifmpi.io.arrays.packing import equals
from lifmpi.io.columns.choice import choose_coords, choose_values, resolve
from lifmpi.io.distribution import Reading
from lifmpi.io.formats.detection import naming
from lifmpi.io.gis.raster_values import absolute, covariates_at, split_rasters
from lifmpi.io.sources import Paths, Source, open_source
from lifmpi.io.table import EVERYTHING, TEXT, Note, Parser, Selection, Table, silent
from lifmpi.io.text.dates import Dates, from_digits
from lifmpi.io.text.labels import Censored, Labels, numbers_or_classes
from lifmpi.io.text.numbers import parse_column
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
    The result's `rows` are line numbers for a text file. Among `peers`, each gets a run of the rows.
    """

    value, flag = (variables, "--variables") if variables else (value, "--value")
    covariates, rasters = split_rasters(covariates or ())
    rasters |= grids or {}
    covariates += [name for name in classes if not matches(name, [*covariates, *rasters])]

    def choose(table: Table) -> list[list[int]]:
        check_selection(table, select)
        at = resolve(table, coords or (), "Choose with --coords")
        values = resolve(table, value or (), f"Choose with {flag}")
        regressors = resolve(table, covariates or (), "Choose with --covariates")
        noise = resolve(table, noise_sd or (), "Choose with --noise-sd")
        when = resolve(
            table, [time] if time else (), "Choose with --time. In wide form, name the columns by their dates"
        )
        values = values or ([len(table.names) - 1] if table.is_melted else [])
        at = at or choose_coords(table, values, regressors + noise + when, lonlat=lonlat, dim=dim)
        at = [position for position in at if position not in when]
        at = at[:2] if len(at) > 3 and not coords else at  # a raster's own check then names its further axes
        if when and (len(when) > 1 or not at):
            raise InputError("--time needs one column, beside 1 to 3 --coords. For a plain series, give it as --coords")
        values = values or choose_values(table, at + when + regressors + noise)
        check_choice(table, at, values, regressors + noise + when, dim)
        at += when
        table.check_values(at, values)
        if not coords or not value:
            origin = "" if table.named else "no header, so by position: "
            note(f"{origin}coordinates {listed(table, at) or 'by row number'}; {flag[2:]} {listed(table, values)}")
        return [
            at,
            values,
            regressors,
            noise,
            resolve(table, [name for name in classes if not matches(name, [*rasters])], "Choose with --classes"),
        ]

    with open_source(path, note, peers, select, time or "") as source:
        table, (at, values, regressors, noise, labelled) = source.first, source.decide(choose)
        words, limits = Words(), Censored(censored or "")
        labels = {i: Labels(words, i in labelled) for i in regressors if i in labelled or table.kinds[i] == TEXT}
        parsers: dict[int, Parser] = {i: numbers_or_classes for i in regressors if i not in at}
        parsers |= {**labels, **dict.fromkeys(values if censored else (), limits)}
        columns, rows, reference = load_columns(source, at, values + regressors + noise, missing, note, parsers)
        reference = reference.declared(crs, lonlat=lonlat)
        if changed := peers.count(sum(limits.counts)):
            note(f"{changed:,} values lie beyond a limit of detection, and are read by --censored {censored}")
        if lonlat and reference.swapped and reference.degrees:
            raise InputError(f"the coordinates {listed(table, at)} look swapped: give longitude first, then latitude")
        degrees = reference.degrees and not reference.swapped
        if degrees and not lonlat:
            note("the coordinates are in degrees: distances are on the sphere, in km, as with --lonlat")
        count = peers.count(len(columns[values[0]]))
        if not at and rows is not None and not source.names and rows[-1] - rows[0] >= count:
            note("blank lines and comments are no steps of the series: write NA where a value is missing")
        places, names = (
            matrix_of(columns, at) if at else np.arange(1.0, count + 1),
            (*_names(table, regressors), *rasters),
        )
        system = replace(reference, degrees=reference.degrees or lonlat).named(coord_names_of(table, at))
        given = [
            *(columns[position] for position in regressors),
            *covariates_at(rasters, places, system, peers).values(),
        ]
        has_time = bool(time) or (
            finds_time and len(at) > 1 and [*map(bool, reference.time_units)] == [False] * (len(at) - 1) + [True]
        )
        if has_time and not time:
            note(f"'{table.names[at[-1]]}' is modelled as a time, as with --time")
        observations = check_observations(
            places,
            matrix_of(columns, values),
            covariates=np.column_stack(given) if given else None,
            noise_sd=matrix_of(columns, noise) if noise else None,
            lonlat=lonlat or degrees,
            coord_names=coord_names_of(table, at) or ("row",),
            value_names=_names(table, values) if table.named else None,
            covariate_names=names,
            rows=rows,
            files=source.names,
            has_time=has_time,
            peers=peers,
        )
        found = [names[regressors.index(i)] for i, one in labels.items() if i in labelled or peers.any(one.has_words)]
        found += [name for name in rasters if any(matches(one, [name]) for one in classes)]
        observations = replace(with_classes(observations, found, words, peers), rasters=absolute(rasters))
        observations = replace(observations, censored=censored, missing=tuple(missing), select=dict(select))
        observations = replace(observations, unit=table.units.get(values[0], ""))
        if variables:
            units = tuple(table.units.get(position, "") for position in values)
            observations = replace(observations, variables=observations.value_names, units=units, unit="")
    if observations.dropped:
        unit = "rows" if table.row_word == "line" else f"{table.row_word}s"
        note(f"dropped {observations.dropped:,} of {count:,} {unit} for missing values")
    return reference.attached_to(observations)


def check_selection(table: Table, select: Selection) -> None:
    for name in (name for name in select if name not in table.selected):
        raise InputError(f"--select needs a dimension of a NetCDF file, and it has none called '{name}'")


def check_choice(table: Table, at: list[int], values: list[int], others: list[int], dim: int | None) -> None:
    if len(at) > 3 or (at and dim not in (None, len(at))):
        raise InputError(f"--coords must name {dim or '1 to 3'} of the columns, not {listed(table, at)}")
    twice = [position for position in at + values if (at + values).count(position) > 1]
    twice += [position for position in values if position in others]
    if twice:
        raise InputError(f"column '{table.names[twice[0]]}' is given twice: each column can play one part")


def load_columns(
    source: Source,
    at: list[int],
    others: list[int],
    missing: Sequence[float],
    note: Note,
    parsers: Mapping[int, Parser],
) -> tuple[dict[int, np.ndarray], np.ndarray | None, Reference]:
    """Return float64 columns by position, with NaN for what is missing, each row's place, and what `at` refer to."""
    table, peers, chosen = source.first, source.peers, list(dict.fromkeys(at + others))

    def clean(position: int, piece: np.ndarray) -> np.ndarray:
        if piece.ndim > 1:
            raise InputError(f"column '{table.names[position]}' holds points, not numbers")
        if isinstance(labels := parsers.get(position), Labels) and labels.is_sure and piece.dtype != np.float64:
            return np.where(np.isnan(_without(piece, missing)), np.nan, numbers_as_labels(piece, labels.words))
        return piece if position in at else _without(piece, missing)

    source.decide(lambda table: table.check(at, others))
    reference = source.decide(lambda table: table.reference(at))
    units, columns = dict(zip(at, reference.time_units, strict=False)), {}
    dates = {position: Dates(may_wait=bool(source.names)) for position in at}
    parsers = {**{position: partial(parse_column, dates=own) for position, own in dates.items()}, **parsers}
    reading = Reading(source, at, chosen, reference, clean, note, parsers)
    loaded, rows = reading.columns()
    if sum(own.must_reread(peers) for own in dates.values()):
        loaded, rows = replace(reading, is_again=True, note=silent).columns()
    zones = [table.zones.get(position) or own.zone(peers) for position, own in dates.items()]
    reference = replace(reference, zone=max(zones, default="") or reference.zone)
    count = peers.count(len(loaded[0]))
    for position in chosen:
        name, column = table.names[position], loaded.pop(0)
        if column.dtype.kind in "iuf":
            if position in at:
                column = _without(column, _no_places(column, missing, name, note, peers))
            if role(name) == "time" and "date" in name.lower():
                column = from_digits(column, peers)
        if column.dtype.kind in "Mm":
            units[position] = unit_of(column)
            note(f"'{name}' is read in days" + (" since 1970-01-01" if column.dtype.kind == "M" else ""))
        columns[position] = column = as_floats(column, f"column '{name}'")
        with peers.failing_together():
            for first in np.flatnonzero(np.isinf(column))[:1].tolist():
                file, row = divmod(first + 1 if rows is None else int(rows[first]), ROWS_A_FILE)
                with naming(source.files[file].name):
                    raise InputError(
                        f"{table.row_word} {row}, column '{name}': the number is infinite. Correct it, or if it "
                        f"stands for no data, give --missing={column[first]}"
                    )
    if reference.crs and reference.degrees and 2 * peers.count((np.abs(columns[at[0]]) > 720).sum()) > count:
        note("the coordinates cannot be degrees, as the file has it, so their reference system is taken as unknown")
        reference = replace(reference, crs="", degrees=False)
    return columns, rows, replace(reference, time_units=tuple(units.get(position, "") for position in at))


def _without(column: np.ndarray, missing: Sequence[float]) -> np.ndarray:
    marked = np.logical_or.reduce([equals(column, value) for value in missing if column.dtype.kind in "iuf"])
    return np.where(marked, np.nan, column) if marked.any() else column


def _no_places(column: np.ndarray, missing: Sequence[float], name: str, note: Note, peers: Peers) -> list[float]:
    """0 or -99 may stand for no data in the values and still be a real place. Return those that are none."""
    found, cleared = [value for value in missing if peers.any(equals(column, value).any())], _without(column, missing)
    kept = [value for value in found if not stands_apart(cleared.astype(float, copy=False), value, peers)]
    for value in kept:
        note(f"{value:g} is kept in the coordinate '{name}', where it lies among the other sites")
    return [value for value in found if value not in kept]


def matrix_of(columns: dict[int, np.ndarray], positions: list[int]) -> np.ndarray:
    return stack([(str(position + 1), columns[position]) for position in positions], "the file")


def _names(table: Table, positions: Sequence[int]) -> tuple[str, ...]:
    names = [table.names[position] for position in positions]
    return tuple(
        name if name and names.count(name) == 1 else f"column_{position + 1}"
        for name, position in zip(names, positions, strict=True)
    )


def coord_names_of(table: Table, at: list[int]) -> tuple[str, ...]:
    leading = not table.named and at == list(range(len(at))) and len(at) <= 3
    return tuple("xyz"[: len(at)]) if leading else _names(table, at)


def listed(table: Table, positions: Sequence[int]) -> str:
    return listing(_names(table, positions), most=6)
