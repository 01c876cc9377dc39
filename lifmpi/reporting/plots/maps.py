"""The picture of `predict --plot`: the mean beside its standard deviation, and any quantiles and exceedances."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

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
from lifmpi.prediction.outputs import output_variables
from lifmpi.prediction.results import Prediction, QuantilesAndThresholds, of_variable
from lifmpi.reporting.plots.canvas import BLUE, RED, drawing, label, new_figure, pixels, write_png
from lifmpi.reporting.plots.frame import Colours, Frame, draw_dots, level_words, middle_slice, usual_limits
from lifmpi.reporting.sampling import drawn_rows, shown_times, with_few_sites
from lifmpi.system.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ANSWERS = 4  # quantiles that are drawn, and exceedances
_UNASKED = QuantilesAndThresholds()
_MOST_CELLS = 1000  # along a side, which is twice its pixels
_FEWEST_FOR_A_LINE = 30
_FEWEST_CELLS, _FULL = 100, 0.2  # for targets to be drawn as cells, and the share of their grid that they must fill


class _Layer(NamedTuple):
    words: str
    values: np.ndarray
    colours: Colours


_CHANCE = Colours("YlOrRd", (0.0, 1.0))


def plot_prediction(
    path: PathLike,
    fit: FittedModel,
    coords: np.ndarray,
    prediction: Prediction,
    axes: list[np.ndarray] | None,
    peers: Peers = ALONE,
    marks_sites: bool = True,
    polygons: Polygons | None = None,
    questions: QuantilesAndThresholds = _UNASKED,
) -> None:
    """Collective. `axes` are a grid's cell centres, or None for scattered targets. Of replicates, the first is drawn.

    Several variables stand one below the other. The master fetches no more than the picture can show.
    """
    each = with_few_sites(fit, peers, marks_sites, shown_times(fit, coords, prediction.sd, axes, peers))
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
    names = [name for name in ("mean", "sd", "quantiles", "exceeds") if getattr(prediction, name) is not None]
    coords, *arrays = fetch_rows(peers, edges, rows, coords, *(getattr(prediction, name) for name in names))
    own = dict(zip(names, arrays, strict=True))
    fetched = Prediction(
        own["mean"], own["sd"], own["sd"], None, quantiles=own.get("quantiles"), exceeds=own.get("exceeds")
    )

    def draw() -> None:
        with drawing():
            pictures = [
                pixels(prediction_figure(own, coords, of_variable(fetched, at), axes, polygons, questions))
                for at, own in enumerate(each)
            ]
        write_png(path, pictures)

    peers.on_master(draw)


def prediction_figure(
    fit: FittedModel,
    coords: np.ndarray,
    prediction: Prediction,
    axes: list[np.ndarray] | None,
    polygons: Polygons | None = None,
    questions: QuantilesAndThresholds = _UNASKED,
) -> "Figure":
    """The `fit` has only the sites that are to be marked."""
    names, units = fit.observations.coord_names, fit.observations.time_units
    layers = _layers(prediction, fit.replicates, questions)
    if axes is not None and len(axes) > 1:
        levels = [level_words(names, units, axis, axes[axis][len(axes[axis]) // 2]) for axis in range(2, len(axes))]
        return _on_grid(fit, axes[0], axes[1], layers, f"\nat {', '.join(levels)}" if levels else "")
    usable = np.isfinite(prediction.sd)
    if not usable.any():
        figure = new_figure(1.0)
        figure.text(0.5, 0.5, "No target has all its coordinates and covariates.", ha="center")
        return figure
    layers = _at_rows(layers, usable)
    if polygons:
        outlines = polygons.outlines(Reference.of(fit.observations))
        shown, where = middle_slice(coords[usable], names, units)
        drawn = [outlines[at] for at in np.flatnonzero(usable)[shown]]
        frame = Frame.around(np.concatenate([ring for own in outlines for ring in own]), _with_units(fit), fit.geometry)
        return _panels(fit, frame, _at_rows(layers, shown), where, partial(_draw_with, frame.draw_polygons, drawn))
    coords = coords[usable]
    if len(names) == 1:
        return _on_line(fit, coords[:, 0], layers)
    shown, where = middle_slice(coords, names, units)
    coords, layers = coords[shown], _at_rows(layers, shown)
    if lattice := _even_lattice(coords[:, :2], fit.geometry):
        cells = [layer._replace(values=lattice.spread({"": layer.values})[""]) for layer in layers]
        return _on_grid(fit, lattice.x, lattice.y, cells, where)
    frame = Frame.around(coords, _with_units(fit), fit.geometry)
    return _panels(fit, frame, layers, where, partial(_draw_with, frame.draw_sites, coords))


def _layers(prediction: Prediction, replicates: int, questions: QuantilesAndThresholds) -> list[_Layer]:
    """Return the mean, its standard deviation, and then what was asked for: of many, a few from the least on."""
    count = len(prediction.sd)

    def answers(asked: np.ndarray | None, results: np.ndarray | None) -> list[tuple[float, np.ndarray]]:
        if asked is None or results is None:
            return []
        order = np.argsort(asked.ravel())
        order = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_ANSWERS)).round().astype(int)]
        return [(asked.ravel()[at], results.reshape(count, replicates, -1)[:, 0, at]) for at in order]

    quantiles, chances = (
        answers(questions.quantiles, prediction.quantiles),
        answers(questions.exceeds, prediction.exceeds),
    )
    known = np.concatenate([np.empty(0), *(values[np.isfinite(values)] for _, values in quantiles)])
    shared = Colours("viridis", usual_limits(known) if known.size else None)  # so that they can be compared
    return [
        _Layer("predicted mean", prediction.mean.reshape(count, replicates)[:, 0], Colours("viridis")),
        _Layer("standard deviation", prediction.sd, Colours("magma")),
        *(_Layer(f"{level:g} quantile", values, shared) for level, values in quantiles),
        *(_Layer(f"chance of more than {threshold:g}", values, _CHANCE) for threshold, values in chances),
    ]


def _at_rows(layers: list[_Layer], rows: np.ndarray | slice) -> list[_Layer]:
    return [layer._replace(values=layer.values[rows]) for layer in layers]


def _title(fit: FittedModel, words: str, space: str = " ") -> str:
    unit = output_variables(fit)[0].unit
    return f"{label(fit.observations.rate_names[0])}{'' if unit in ('', '1') else f' ({label(unit)})'}:{space}{words}"


def _draw_with(
    draw: Callable[..., None], places: Any, panel: "Axes", title: str, values: np.ndarray, colours: Colours
) -> None:
    draw(panel, title, places, values, colours)


def _panels(fit: FittedModel, frame: Frame, layers: list[_Layer], where: str, draw: Callable[..., None]) -> "Figure":
    """Give each layer a panel, on which `draw(panel, title, values, colours)` puts it."""
    across = 1 if frame.is_wide else 3 if len(layers) % 3 == 0 and frame.shape > 1 else 2
    down = -(-len(layers) // across)
    figure = new_figure(down * (frame.row_height(across) + 0.2 * (bool(where) + (across == 3))) + 0.3)
    panels = [figure.add_subplot(down, across, at + 1) for at in range(len(layers))]
    for panel, layer in zip(panels, layers, strict=True):
        draw(panel, _title(fit, layer.words, "\n" if across == 3 else " ") + where, layer.values, layer.colours)
    _mark_sites(panels[1], frame, fit)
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
    words += " with a reading at that time" if fit.geometry.has_time and fit.observations.coords.shape[1] > 2 else ""
    panel.plot(
        x, y, "o", color="#4fe3f0", markersize=np.clip(40 / len(x) ** 0.5, 0.9, 3), markeredgewidth=0, label=words
    )
    panel.figure.legend(loc="outside lower right", markerscale=3 if len(x) > 500 else 1.5)


def _on_grid(fit: FittedModel, x: np.ndarray, y: np.ndarray, layers: list[_Layer], where: str) -> "Figure":
    """Of several levels or times, the middle one is drawn."""
    middle = layers[0].values.size // (len(x) * len(y)) // 2
    half_cells = np.array([np.ptp(axis) / max(len(axis) - 1, 1) / 2 for axis in (x, y)])
    frame = Frame.between(np.array([x[0], y[0]]), np.array([x[-1], y[-1]]), half_cells, _with_units(fit), fit.geometry)
    rasters = [layer._replace(values=layer.values.reshape(-1, len(y), len(x))[middle]) for layer in layers]
    return _panels(fit, frame, rasters, where, frame.draw_raster)


def _on_line(fit: FittedModel, x: np.ndarray, layers: list[_Layer]) -> "Figure":
    observations, order = fit.observations, np.argsort(x, kind="stable")
    x, ((mean_words, mean, _), (sd_words, sd, _), *answers) = x[order], _at_rows(layers, order)
    has_chances = any(layer.colours == _CHANCE for layer in answers)
    frame, figure = (
        Frame.around(x[:, None], observations.coord_names, fit.geometry),
        new_figure(5.5 + 1.8 * has_chances),
    )
    above, below, *lowest = figure.subplots(2 + has_chances, height_ratios=(2, 1, 1)[: 2 + has_chances])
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
    drawn = np.unique(np.linspace(0, len(x) - 1, 4 * _MOST_CELLS).astype(int))
    for (words, values, colours), dashes in zip(answers, cycle(("-", "--", "-.", ":"))):
        panel, line = lowest[0] if colours == _CHANCE else above, len(x) >= _FEWEST_FOR_A_LINE
        panel.plot(
            x[drawn], values[drawn], color=RED, linewidth=1, linestyle=dashes, marker="" if line else "_", label=words
        )
        panel.legend(ncols=_MOST_ANSWERS)
    for panel in lowest:
        frame.label_axes(panel, _title(fit, "chance of exceedance"))
        panel.set_ylim(-0.03, 1.03)
    frame.label_axes(above, _title(fit, f"{mean_words}, 95% interval without noise, and observations"))
    frame.label_axes(below, _title(fit, sd_words))
    above.set_xlabel("")
    below.set_ylim(bottom=0)
    return figure
