"""The picture of a test for a change: the series above its statistic."""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.changepoints.result import Detection, headline
from lifmpi.io.table import PathLike
from lifmpi.reporting.plots.canvas import (
    BLUE,
    RED,
    drawing,
    label,
    new_figure,
    pixels,
    require_matplotlib,
    write_png,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 2000  # more than the figure has pixels across


def plot_change(path: PathLike, found: Detection) -> None:
    with drawing():
        write_png(path, [pixels(change_figure(found))])


def change_figure(found: Detection) -> "Figure":
    figure, series = new_figure(5.5), found._series
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    above.plot(*_outline(series.times, series.values), color=BLUE, linewidth=0.8)
    below.plot(*_outline(series.times[found.candidates], found.statistics), color=BLUE, linewidth=0.8)
    below.axhline(found.threshold, color="0.3", linestyle="--", linewidth=1, label="threshold")
    below.plot(found.position, found.statistic, "o", color=RED if found.change else "0.3", label="best candidate")
    if found.change:
        ends = [series.times[0], found.position, series.times[-1]]
        levels = found._level + np.array([0, 1, 1]) * found.shift
        above.step(ends, levels, where="post", color=RED, label="fitted mean")
    if found.burn_in:
        above.axvspan(series.times[0], series.times[found.burn_in - 1], color="0.9", label="burn-in")
    if series.is_dated:
        below.xaxis_date()
        dates = require_matplotlib("matplotlib.dates")
        below.xaxis.set_major_formatter(dates.ConciseDateFormatter(below.xaxis.get_major_locator()))
    above.set(title=headline(found), ylabel=label(series.value_name))
    below.set_xlabel(label(series.time_name))
    below.set_ylabel(f"{found.test} statistic")
    below.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.align_ylabels()
    return figure


def _outline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lowest and highest point of each run, so that a long line looks the same and no spike is lost."""
    length = -(-len(x) // _COLUMNS)
    runs = np.pad(y, (0, -len(y) % length), mode="edge").reshape(-1, length)
    kept = np.unique(np.arange(len(runs)) * length + np.array([runs.argmin(axis=1), runs.argmax(axis=1)]))
    return x[kept], y[kept]
