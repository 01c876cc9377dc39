"""Values drawn at their sites: over a line, as dots on a map, or as a raster where there are many."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.times.units import format_time
from lifmpi.reporting.plots.canvas import BLUE, label, plain_log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_DOTS = 2500  # beyond which they overlap
_CELLS = 440  # along a raster's longer side, which is about its size on the page
_ROW, _BESIDE_A_PANEL = 11.0, 1.5  # inches: of a picture, and for the labels and the colour bar
_SMALLEST_SLICE = 300  # sites, for a map of one level


@dataclass(frozen=True)
class Colours:
    name: str = "viridis"
    limits: tuple[float, float] | None = None  # by default the extreme hundredth is cut off
    log: bool = False


@dataclass(frozen=True)
class Frame:
    """The part of the first two coordinates, or of the only one, that a picture shows."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    shape: float  # height over width
    geometry: Geometry
    west: float | None  # the meridian from which longitudes are counted, if theirs jump within the frame

    @classmethod
    def around(cls, coords: np.ndarray, names: tuple[str, ...], geometry: Geometry) -> "Frame":
        (low, high), west = geometry.bounds(coords[:, :2]), None
        if high[0] - low[0] < np.ptp(coords[:, 0]):
            if low[0] < -180:  # 170 to 190 reads better than -190 to -170
                low[0], high[0] = low[0] + 360, high[0] + 360
            west = (low[0] + high[0]) / 2 - 180
        return replace(cls.between(low, high, 0.025 * (high - low), names, geometry), west=west)

    @classmethod
    def between(
        cls, low: np.ndarray, high: np.ndarray, margins: np.ndarray, names: tuple[str, ...], geometry: Geometry
    ) -> "Frame":
        margins = np.where(margins > 0, margins, np.maximum(1e-6 * np.abs(low), (high - low).max() / 4 or 0.5))
        low, high, shape = low - margins, high + margins, 0.6
        if len(low) == 2:
            true = (high[1] - low[1]) / (high[0] - low[0]) / max(geometry.x_scale((low[1] + high[1]) / 2), 0.1)
            shape = true if 0.2 < true < 3 else shape  # a sliver is stretched: its units probably differ
        return cls(names, low, high, shape, geometry, None)

    @property
    def height(self) -> float:
        """The inches that a row of two panels needs."""
        return self.row_height(2)

    @property
    def is_wide(self) -> bool:
        """Whether it is a strip or goes most of the way round the Earth, and so needs the whole width of a picture."""
        return self.shape < 0.4 or (self.geometry.lonlat and self.high[0] - self.low[0] > 270)

    def row_height(self, panels: int) -> float:
        """Return the inches that a row of so many panels needs."""
        return (_ROW / panels - _BESIDE_A_PANEL) * min(self.shape, 0.55 * panels) + 1.0

    def is_raster(self, count: int) -> bool:
        return len(self.low) == 2 and count > _MOST_DOTS

    def place(self, coords: np.ndarray) -> np.ndarray:
        return coords if self.west is None else self.geometry.east_of(self.west, coords)

    def label_axes(self, panel: "Axes", title: str) -> None:
        panel.set(title=title, xlabel=label(self.names[0]), xlim=(self.low[0], self.high[0]))
        longest = len(f"{max(abs(self.low[0]), abs(self.high[0])):.0f}")
        panel.locator_params(axis="x", nbins=max(2, int((6 if longest < 5 else 4) / max(self.shape, 1))))
        if len(self.low) == 2:
            panel.set(ylabel=label(self.names[1]), ylim=(self.low[1], self.high[1]), box_aspect=self.shape)

    def draw_sites(
        self, panel: "Axes", title: str, coords: np.ndarray, values: np.ndarray, colours: Colours, pooled: bool = False
    ) -> None:
        """A raster's cell shows the mean of its values or, if `pooled`, their sum over the root of their number."""
        if len(self.low) == 1:
            draw_dots(panel, coords[:, 0], values, BLUE)
        elif not self.is_raster(len(values)):
            order = np.argsort(np.abs(values - np.median(values)), kind="stable")  # the unusual on top
            size = np.clip(3e4 * min(self.shape, 1 / self.shape) / len(values), 6, 50)
            x, y = self.place(coords)[order, :2].T
            dots = panel.scatter(x, y, size, values[order], edgecolors="0.4", linewidths=0.3 if size > 20 else 0)
            _add_colour_bar(panel, dots, values, colours)
        else:
            self.draw_raster(panel, title, self.rasterise(coords, values, pooled), colours)
        self.label_axes(panel, title)

    def draw_raster(self, panel: "Axes", title: str, raster: np.ndarray, colours: Colours) -> None:
        """`raster` (ny, nx) fills the frame, with its first row at the bottom."""
        extent = self.low[0], self.high[0], self.low[1], self.high[1]
        image = panel.imshow(raster, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        _add_colour_bar(panel, image, raster[np.isfinite(raster)], colours)
        self.label_axes(panel, title)

    def draw_polygons(
        self, panel: "Axes", title: str, outlines: list[list[np.ndarray]], values: np.ndarray, colours: Colours
    ) -> None:
        from matplotlib.collections import PathCollection
        from matplotlib.path import Path

        paths = [Path.make_compound_path(*(Path(self.place(ring), closed=True) for ring in own)) for own in outlines]
        shapes = PathCollection(paths, array=values, edgecolors="0.4", linewidths=0.3 if len(paths) < _MOST_DOTS else 0)
        _add_colour_bar(panel, panel.add_collection(shapes), values, colours)
        self.label_axes(panel, title)

    def rasterise(self, coords: np.ndarray, values: np.ndarray, pooled: bool) -> np.ndarray:
        """Empty cells take the value of the nearest site, up to about their spacing. So only true gaps stay empty."""
        from scipy.ndimage import distance_transform_edt
        from scipy.spatial import KDTree

        across = _CELLS // 2 if pooled else _CELLS
        size = round(across * min(self.shape, 1)), round(across / max(self.shape, 1))
        x, y = self.place(coords).T[:2]
        cells = _cells(y, self.low[1], self.high[1], size[0]) * size[1] + _cells(x, self.low[0], self.high[0], size[1])
        counts, sums = (np.bincount(cells, weights, size[0] * size[1]).reshape(size) for weights in (None, values))
        occupied = np.argwhere(counts)
        fourth_nearest = KDTree(occupied).query(occupied[:: 1 + len(occupied) // 1000], k=5)[0][:, -1]
        reach = min(0.75 * np.median(fourth_nearest) + 0.6, across / 50)
        distances, nearest = distance_transform_edt(counts == 0, return_indices=True)
        shown = sums[*nearest] / counts[*nearest] ** (0.5 if pooled else 1)
        return np.where(distances <= reach, shown, np.nan)


def middle_slice(
    coords: np.ndarray, names: tuple[str, ...], time_units: tuple[str, ...] = ()
) -> tuple[np.ndarray | slice, str]:
    """Return the rows that a map shows and words for its title: those around the median of each further coordinate."""
    if coords.shape[1] < 3:
        return slice(None), ""
    shown, words = np.ones(len(coords), dtype=bool), []
    for axis in range(2, coords.shape[1]):
        further, count = coords[shown, axis], int(shown.sum())
        offsets = np.abs(further - np.partition(further, count // 2)[count // 2])
        kept = offsets == 0
        if kept.sum() < min(_SMALLEST_SLICE, max(count / 1000, 10)):  # no layer, so a slab
            wanted = min(count, max(_SMALLEST_SLICE, count // 8)) - 1
            kept = offsets <= np.partition(offsets, wanted)[wanted]
        shown[shown] = kept
        words.append(level_words(names, time_units, axis, further[kept].min(), further[kept].max()))
    return shown, f"\nat {', '.join(words)}"


def level_words(names: tuple[str, ...], time_units: tuple[str, ...], axis: int, *ends: float) -> str:
    unit = time_units[axis] if time_units else ""
    return f"{label(names[axis])} {' to '.join(dict.fromkeys(format_time(end, unit) for end in ends))}"


def draw_dots(panel: "Axes", x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Of many points, draw one for each pixel that holds any: the picture is the same, and no outlier is lost."""
    size = 4.0 if len(x) <= 300 else 2.0 if len(x) <= _MOST_DOTS else 1.0
    if len(x) > 10 * _MOST_DOTS:
        owners = np.full(_CELLS**2, -1)
        cells = _cells(x, x.min(), x.max(), _CELLS) * _CELLS + _cells(y, y.min(), y.max(), _CELLS)
        owners[cells] = np.arange(len(x))
        x, y = x[owners[owners >= 0]], y[owners[owners >= 0]]
    panel.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0)


def _cells(values: np.ndarray, low: float, high: float, count: int) -> np.ndarray:
    return np.clip((values - low) * (count / ((high - low) or 1)), 0, count - 1).astype(np.intp)


def usual_limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.005, 0.995] if len(values) > 200 else [0, 1])
    return low, high


def _add_colour_bar(panel: "Axes", artist: "ScalarMappable", values: np.ndarray, colours: Colours) -> None:
    least, greatest = values.min(), values.max()
    low, high = colours.limits or usual_limits(values)
    low, high = (least, greatest) if low == high else (low, high)
    log = colours.log and high > 4 * low
    artist.set_cmap(colours.name)
    artist.set_norm("log" if log else "linear")
    artist.set_clim(low, high)
    arrows = ("neither", "min", "max", "both")[int(least < low) + 2 * int(greatest > high)]
    wide = 2 if (spec := panel.get_subplotspec()) and spec.get_geometry()[1] == 1 else 1
    bar = panel.figure.colorbar(artist, cax=panel.inset_axes((1 + 0.03 / wide, 0, 0.035 / wide, 1)), extend=arrows)
    if log:
        plain_log_ticks(bar.ax.yaxis)
