"""Files of sites at which to predict or simulate. Every row is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lifmpi.data.columns.classes import LabelsByCode
from lifmpi.data.columns.names import axis_role, listing, matches, role
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import at_each_time
from lifmpi.io.columns.choice import check_choice, choose_coords, rejoined, resolve
from lifmpi.io.loading import load_columns, matrix_of
from lifmpi.io.sources import Paths, open_source
from lifmpi.io.table import DATE, EVERYTHING, NUMBER, Note, Parser, Selection, Table, silent
from lifmpi.io.text.labels import Censored, Labels
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.errors import InputError

_WAY_OUT = "Name the columns as in the fit"


@dataclass(frozen=True)
class Sites:
    """This rank's block of the rows of a file of sites, in its order, with NaN for what is missing."""

    coords: np.ndarray  # (m, d)
    coord_names: tuple[str, ...]
    columns: dict[str, np.ndarray]  # (m,) each, under the name that was asked for
    covariates: dict[str, np.ndarray]  # (m,) each, with codes for the labels of a class
    words: LabelsByCode  # the labels of those codes
    reference: Reference
    rows: np.ndarray | None  # (m,): each row's number in its file, for messages. None means 1, 2, ...
    row_word: str  # what messages call a row, such as "line" or "cell"
    masked: np.ndarray | None  # (m,): where a raster has no data, if results will be written on its grid
    raster: tuple[int, int, tuple[float, ...]] | None  # height, width and affine transform, if these are its cells
    files: tuple[str, ...]  # the names of the files, if there are several
    selected: frozenset[str]  # the dimensions of `--select` that the file has
    unread: tuple[str, ...] = ()  # the names of its other columns of numbers
    for_totals: dict[str, np.ndarray] = field(default_factory=dict)  # (m,) each: weights, and codes for labels

    def at_times(self, times: np.ndarray, name: str) -> "Sites":
        """Return each site at each of the times, which are in the fit's unit. A raster stays one only at one time."""

        def repeated(column: np.ndarray | None) -> Any:
            return None if column is None else column.repeat(len(times))

        return replace(
            self,
            coords=at_each_time(self.coords, times),
            coord_names=(*self.coord_names, name),
            covariates={key: repeated(column) for key, column in self.covariates.items()},
            for_totals={key: repeated(column) for key, column in self.for_totals.items()},
            rows=repeated(self.rows),
            masked=repeated(self.masked),
            raster=self.raster if len(times) == 1 else None,
        )


def read_sites(
    path: Paths,
    *,
    coords: Sequence[str] | None = None,
    time: str | None = None,
    columns: Sequence[str] = (),
    like: Observations | None = None,
    covariates: tuple[Sequence[str], Sequence[str]] = ((), ()),
    for_totals: tuple[Sequence[str], Sequence[str]] = ((), ()),
    as_raster: bool = False,
    censored: str | None = None,
    select: Selection = EVERYTHING,
    missing: Sequence[float] = (),
    note: Note = silent,
    peers: Peers = ALONE,
) -> Sites:
    """Read the coordinates of the fit's data `like`, further `columns`, and `covariates`: needed and optional ones.

    `for_totals` names any column of weights, and any of labels.
    A file with no header holds them in that order. `as_raster` says that results will be written on the file's grid.
    """
    (needed, optional), wanted = covariates, coords or (like.coord_names if like else ())
    on_axes, (weights, labels) = like.coordinate_covariates(peers) if like else {}, for_totals

    def choose(table: Table) -> tuple[list[int], dict[str, int], list[int], list[str]]:
        """Return the coordinates, the other columns by name, the layers that mask a raster, and the covariates."""
        present = [*needed, *(name for name in optional if matches(name, table.names))]
        at = _named_coords(table, coords, like, as_raster, note)
        shared = {}  # covariates that are coordinates too, and so need no columns of their own
        if like and table.named and len(at) == len(like.coord_names):
            shared = {name: at[axis] for name, axis in on_axes.items() if name in present}
        names = [name for name in dict.fromkeys([*present, *columns, *weights, *labels]) if name not in shared]
        others = _further_columns(table, at, names, present, note) | shared
        when = resolve(table, [time] if time else (), "Choose with --time")
        if not at:
            at = choose_coords(table, None, [*others.values(), *when])
            note(f"coordinates {table.listing(at)}")
        at = [position for position in at if position not in when] + when
        check_choice(table, at[:-1] if time or _time_name(like) else at, [], [], None)
        layers = list(table.layers(at)) if as_raster else []
        return at, others, [others[name] for name in present if others[name] in layers] or layers, present

    if like and columns:  # values are read as the fit's were
        censored, select = censored or like.censored, {**like.select, **select}
    with open_source(path, note, peers, select, _time_name(like)) as source:
        table, columns, words = source.first, rejoined(source.first, columns), LabelsByCode()
        at, others, layers, present = source.decide(choose)
        parsers: dict[int, Parser] = {others[name]: Censored(censored) for name in columns if censored}
        parsers |= {others[name]: Labels(words) for name in present if like and name in like.classes}
        parsers |= {others[name]: Labels(words) for name in labels if name not in (*columns, *weights)}
        if like and set(layers) <= set(others.values()):  # other layers need not share the data's codes
            missing = [*dict.fromkeys([*missing, *like.missing])]
        loaded, rows, reference = load_columns(source, at, [*others.values(), *layers], missing, note, parsers)
    return Sites(
        coords=matrix_of(loaded, at),
        coord_names=table.coord_names(at) if table.named or len(wanted) != len(at) else tuple(wanted),
        columns={name: loaded[others[name]] for name in columns},
        covariates={name: loaded[others[name]] for name in present},
        for_totals={name: loaded[others[name]] for name in (*weights, *labels)},
        words=words,
        reference=reference,
        rows=rows,
        row_word=table.row_word,
        masked=np.logical_and.reduce([np.isnan(loaded[position]) for position in layers]) if layers else None,
        raster=table.raster if set(at) == {0, 1} and not source.names else None,
        files=source.names,
        selected=table.selected,
        unread=tuple(
            name for i, name in enumerate(table.names) if table.kinds[i] == NUMBER and i not in (*at, *others.values())
        ),
    )


def read_labels(
    path: Paths, column: str, like: Observations, note: Note, peers: Peers
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Read the fitted file again: return its coordinates, its first value if it has one, and a column of labels."""

    def choose(table: Table) -> tuple[list[int], list[int], int]:
        at = _coords_like(table, like, False, note) if table.named else list(range(len(like.coord_names)))
        label = resolve(table, column, "Choose with --groups")[0]
        return at, [position for position in matches(like.value_names[0], table.names)[:1] if position != label], label

    with open_source(path, note, peers, like.select, _time_name(like)) as source:
        at, value, label = source.decide(choose)
        parsers: dict[int, Parser] = {position: Censored(like.censored or "drop") for position in value}
        parsers |= {} if label in at else {label: Labels({})}
        loaded, _, _ = load_columns(source, at, [*value, label], like.missing, note, parsers)
    return matrix_of(loaded, at), loaded[value[0]] if value else None, loaded[label]


def _named_coords(
    table: Table, coords: Sequence[str] | None, like: Observations | None, as_raster: bool, note: Note
) -> list[int]:
    """Return the coordinates that the user or the fit names, or [] if neither does."""
    wanted = coords or (like.coord_names if like else ())
    if not table.named and not all(name.isdecimal() or matches(name, table.names) for name in wanted):
        if len(table.names) < len(wanted):
            raise InputError(f"it has too few columns for the coordinates {listing(wanted)}")
        note(f"no header, so by position: coordinates {table.listing(range(len(wanted)))}")
        return list(range(len(wanted)))
    if like and not coords:
        return _coords_like(table, like, as_raster, note)
    at = resolve(table, wanted, _WAY_OUT)
    return at + _time_column(table, like) if like and like.has_time and len(at) < len(like.coord_names) else at


def _coords_like(table: Table, like: Observations, as_raster: bool, note: Note) -> list[int]:
    """Find the fit's coordinates by name, or else take the file's own axes, which may be in another system."""
    if like.has_time:
        return _coords_like(table, like.without_time(), as_raster, note) + _time_column(table, like)
    names, fitted = like.coord_names, Reference.of(like)
    if len(names) < 2 or any(like.time_units[:2]):
        return resolve(table, names, _WAY_OUT)
    is_georeferenced, own = bool(fitted.crs or fitted.degrees), list(table.axes(()))[:2]
    if all(matches(name, table.names) for name in names[:2]):
        pair = resolve(table, names[:2], _WAY_OUT)
        # Beside a geometry, a column x may be left over from any system. Then the geometry is the safer choice.
        declared = table.reference(pair)
        is_trusted = not as_raster and (declared.crs or declared.degrees)
        if is_trusted or not (is_georeferenced and own and set(own) != set(pair) and table.reference(own).crs):
            return pair + _third(table, like)
    elif not own:
        roles = [axis_role(name) for name in table.names]
        if not is_georeferenced or roles.count("lon") != 1 or roles.count("lat") != 1:
            return resolve(table, names, f"{_WAY_OUT}, or choose its coordinates with --coords")
        own = [roles.index("lon"), roles.index("lat")]
    north_first = fitted.swapped or (not is_georeferenced and [axis_role(name) for name in names[:2]] == ["y", "x"])
    at = own[:: -1 if north_first else 1] + _third(table, like)
    note(f"the targets' {table.listing(at)} stand for the fit's {listing(names)}")
    return at


def _third(table: Table, like: Observations) -> list[int]:
    """Find any third coordinate. If the fit's is a date, the only column of dates serves under any name."""
    dates = [position for position, kind in enumerate(table.kinds) if kind == DATE]
    if any(like.time_units[2:]) and len(dates) == 1 and not matches(like.coord_names[2], table.names):
        return dates
    return resolve(table, like.coord_names[2:], _WAY_OUT)


def _time_name(like: Observations | None) -> str:
    return like.coord_names[-1] if like and like.has_time else ""


def _time_column(table: Table, like: Observations) -> list[int]:
    """Find the time by the fit's name, or else take the only column of dates, or the only one named like a time."""
    dates = [position for position, kind in enumerate(table.kinds) if kind == DATE and any(like.time_units[-1:])]
    named = [position for position, name in enumerate(table.names) if role(name) == "time"]
    if not matches(like.coord_names[-1], table.names) and len(found := dates or named) == 1:
        return found
    return resolve(table, like.coord_names[-1:], "The targets need a time: give that column, or --times")


def _further_columns(
    table: Table, at: list[int], names: list[str], covariates: Sequence[str], note: Note
) -> dict[str, int]:
    """Find columns by name. In a file without a header they may just follow the coordinates `at`."""
    in_order = not table.named and at == list(range(len(table.names) - len(names)))
    if in_order and not any(name.isdecimal() for name in names):
        return dict(zip(names, range(len(at), len(table.names)), strict=True))
    found = _on_unnamed_bands(table, names, covariates, note)
    for name in (name for name in names if name not in found):
        positions = resolve(table, name, _WAY_OUT)
        if len(positions) != 1:
            raise InputError(f"'{name}' must be one column, but it is {table.listing(positions)}")
        found[name] = positions[0]
    return found


def _on_unnamed_bands(table: Table, names: list[str], covariates: Sequence[str], note: Note) -> dict[str, int]:
    """Pair the bands that have no name with the columns that the file lacks, in order, if they are as many."""
    found = {name: matches(name, table.names) for name in names}
    if not table.unnamed_bands or all(found[name] or (name.isdecimal() and name not in covariates) for name in names):
        return {}
    # The fit's band_2 need not be this file's, but a band that is asked for by name or number is.
    asked = [name for name in names if name not in covariates and (found[name] or name.isdecimal())]
    bands = [position for position in table.unnamed_bands if position not in resolve(table, asked, _WAY_OUT)]
    lacking = [name for name in names if name not in asked and set(found[name]) <= set(table.unnamed_bands)]
    if len(bands) != len(lacking):
        raise InputError(
            f"{listing(lacking)} must come from its bands, but {len(bands)} of them have no name: give the bands "
            "these names as their descriptions, or give one unnamed band for each, in that order"
        )
    note(f"bands without a name, so by position: {table.listing(bands)} for {listing(lacking)}")
    return dict(zip(lacking, bands, strict=True))
