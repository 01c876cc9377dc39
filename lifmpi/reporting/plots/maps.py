"""The picture of `predict --plot`: the mean beside its standard deviation."""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.reference import Reference
from lifmpi.inference.uncertainty import Z95
from lifmpi.io.gis.polygons import Polygons
from lifmpi.io.table import PathLike
from lifmpi.io.writers.lattice import Lattice, cell_size
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import fetch_rows
from lifmpi.prediction.results import Prediction, of_variable
from lifmpi.reporting.plots.canvas import BLUE, drawing, label, new_figure, pixels, write_png
from lifmpi.reporting.plots.frame import Colours, Frame, draw_dots, level_words, middle_slice
from lifmpi.reporting.sampling import drawn_rows, with_few_sites
from lifmpi.system.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = Colours("viridis"), Colours("magma")
_MOST_CELLS = 1000  # along a side, which is twice its pixels
_FEWEST_FOR_A_LINE = 30
_FEWEST_CELLS, _FULL = 100, 0.2  # for targets to be drawn as cells, and the share of their grid that they must fill


def plot_prediction(
    path: PathLike,
    fit: FittedModel,
    coords: np.ndarray,
    prediction: Prediction,
    axes: list[np.ndarray] | None,
    peers: Peers = ALONE,
    marks_sites: bool = True,
    polygons: Polygons | None = None,
) -> None:
    """Collective. `axes` are a grid's cell centres, or None for scattered targets. Of replicates, the first is drawn.

    Several variables stand one below the other. The master fetches no more than the picture can show.
    """
    edges = peers.edges(len(coords))
    if axes is not None and len(axes) > 1:
        kept = [np.linspace(0, len(one) - 1, min(len(one), _MOST_CELLS)).round().astype(int) for one in axes[:2]]
        kept += [np.array([len(one) // 2]) for one in axes[2:]]
        shape = [len(one) for one in axes[::-1]]
        rows = np.ravel_multi_index(np.ix_(*kept[::-1]), shape).ravel() if peers.is_master else np.empty(0, int)
        axes = [one[own] for one, own in zip(axes, kept, strict=True)]
    else:
        rows = drawn_rows(int(edges[-1]), peers)
        polygons = polygons if len(rows) == edges[-1] else None
    coords, mean, sd = fetch_rows(peers, edges, rows, coords, prediction.mean, prediction.sd)
    each = with_few_sites(fit, peers, marks_sites)

    def draw() -> None:
        with drawing():
            shown = [of_variable(Prediction(mean, sd, sd, None), at) for at in range(len(each))]
            pictures = [
                pixels(prediction_figure(own, coords, one, axes, polygons))
                for own, one in zip(each, shown, strict=True)
            ]
        write_png(path, pictures)

    peers.on_master(draw)


def prediction_figure(
    fit: FittedModel,
    coords: np.ndarray,
    prediction: Prediction,
    axes: list[np.ndarray] | None,
    polygons: Polygons | None = None,
) -> "Figure":
    """The `fit` has only the sites that are to be marked."""
    observations = fit.observations
    names, value = observations.coord_names, label(observations.value_names[0])
    if observations.unit not in ("", "1"):
        value += f" ({label(observations.unit)})"
    titles = f"{value}: predicted mean", f"{value}: standard deviation"
    layers = [prediction.mean if fit.replicates == 1 else prediction.mean[:, 0], prediction.sd]
    if axes is not None and len(axes) > 1:
        return _on_grid(fit, axes, layers, titles)
    usable = np.isfinite(prediction.sd)
    if not usable.any():
        figure = new_figure(1.0)
        figure.text(0.5, 0.5, "No target has all its coordinates and covariates.", ha="center")
        return figure
    if polygons:
        return _on_polygons(fit, polygons, layers, titles)
    coords, layers = coords[usable], [layer[usable] for layer in layers]
    if len(names) == 1:
        return _on_line(fit, coords[:, 0], layers, titles)
    shown, where = middle_slice(coords, names, observations.time_units)
    if lattice := _even_lattice(coords[shown, :2], fit.geometry):
        cells = lattice.spread({title: layer[shown] for title, layer in zip(titles, layers, strict=True)})
        return _on_grid(fit, [lattice.x, lattice.y], [*cells.values()], (titles[0] + where, titles[1] + where))
    frame = Frame.around(coords[shown], _with_units(fit), fit.geometry)
    figure = new_figure(frame.height + (0.5 if where else 0.3))
    for panel, title, layer, colours in zip(figure.subplots(1, 2), titles, layers, _COLOURS, strict=True):
        frame.draw_sites(panel, title + where, coords[shown], layer[shown], colours)
    _mark_sites(panel, frame, fit)
    return figure


def _even_lattice(coords: np.ndarray, geometry: Geometry) -> Lattice | None:
    """Targets from a raster or a grid's table are drawn as its cells, though they came as a list."""
    if not _FEWEST_CELLS <= len(coords) <= _MOST_CELLS**2:
        return None
    try:
        lattice = Lattice.through(coords, geometry.lonlat)
    except InputError:
        return None
    is_full = len(coords) > _FULL * len(lattice.x) * len(lattice.y)
    return lattice if is_full and cell_size(lattice.x) and cell_size(lattice.y) else None


def _with_units(fit: FittedModel) -> tuple[str, ...]:
    names, unit = fit.observations.coord_names, Reference.of(fit.observations).unit
    return (*(f"{name} ({unit})" if unit and "(" not in name else name for name in names[:2]), *names[2:])


def _mark_sites(panel: "Axes", frame: Frame, fit: FittedModel) -> None:
    """Mark the sites on the map of the uncertainty, which they explain. That leaves the mean clear."""
    if not len(fit.observations.coords):
        return
    x, y = fit.geometry.east_of(frame.low[0], np.unique(fit.observations.coords[:, :2], axis=0)).T
    words = "sites" if len(fit.observations.coords) == fit.n else "some of the sites"
    panel.plot(
        x, y, "o", color="#4fe3f0", markersize=np.clip(40 / len(x) ** 0.5, 0.9, 3), markeredgewidth=0, label=words
    )
    panel.figure.legend(loc="outside lower right", markerscale=3 if len(x) > 500 else 1.5)


def _on_grid(fit: FittedModel, axes: list[np.ndarray], layers: list[np.ndarray], titles: tuple[str, str]) -> "Figure":
    names, units, (x, y) = fit.observations.coord_names, fit.observations.time_units, axes[:2]
    levels = [level_words(names, units, axis, axes[axis][len(axes[axis]) // 2]) for axis in range(2, len(axes))]
    middle = layers[0].size // (len(x) * len(y)) // 2
    where = f"\nat {', '.join(levels)}" if levels else ""
    half_cells = np.array([np.ptp(axis) / max(len(axis) - 1, 1) / 2 for axis in (x, y)])
    frame = Frame.between(np.array([x[0], y[0]]), np.array([x[-1], y[-1]]), half_cells, _with_units(fit), fit.geometry)
    figure = new_figure(frame.height + 0.3 + 0.2 * (titles[0] + where).count("\n"))
    for panel, title, layer, colours in zip(figure.subplots(1, 2), titles, layers, _COLOURS, strict=True):
        frame.draw_raster(panel, title + where, layer.reshape(-1, len(y), len(x))[middle], colours)
    _mark_sites(panel, frame, fit)
    return figure


def _on_polygons(fit: FittedModel, polygons: Polygons, layers: list[np.ndarray], titles: tuple[str, str]) -> "Figure":
    outlines = polygons.outlines(Reference.of(fit.observations))
    frame = Frame.around(np.concatenate([ring for rings in outlines for ring in rings]), _with_units(fit), fit.geometry)
    figure, kept = new_figure(frame.height + 0.3), np.flatnonzero(np.isfinite(layers[1]))
    for panel, title, layer, colours in zip(figure.subplots(1, 2), titles, layers, _COLOURS, strict=True):
        frame.draw_polygons(panel, title, [outlines[at] for at in kept], layer[kept], colours)
    _mark_sites(panel, frame, fit)
    return figure


def _on_line(fit: FittedModel, x: np.ndarray, layers: list[np.ndarray], titles: tuple[str, str]) -> "Figure":
    observations, order = fit.observations, np.argsort(x, kind="stable")
    x, mean, sd = (array[order] for array in (x, *layers))
    frame, figure = Frame.around(x[:, None], observations.coord_names, fit.geometry), new_figure(5.5)
    above, below = figure.subplots(2, height_ratios=(2, 1))
    if len(x) < _FEWEST_FOR_A_LINE:
        above.errorbar(x, mean, Z95 * sd, fmt="o", color=BLUE)
        below.plot(x, sd, "o", color=BLUE)
    else:
        # A run of targets narrower than a pixel is drawn from its least value to its greatest.
        starts = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], 2 * _MOST_CELLS)))
        for panel, low, high, style in (
            (above, mean - Z95 * sd, mean + Z95 * sd, {"alpha": 0.25, "linewidth": 0}),
            (above, mean, mean, {"linewidth": 1.3, "zorder": 3}),
            (below, sd, sd, {"linewidth": 1.3}),
        ):
            ends = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
            panel.fill_between(x[starts], *ends, color=BLUE, **style)
    near = (observations.coords[:, 0] >= frame.low[0]) & (observations.coords[:, 0] <= frame.high[0])
    draw_dots(above, observations.coords[near, 0], observations.values[near, 0], "0.3")
    frame.label_axes(above, f"{titles[0]}, 95% interval without noise, and observations")
    frame.label_axes(below, titles[1])
    above.set_xlabel("")
    below.set_ylim(bottom=0)
    return figure
