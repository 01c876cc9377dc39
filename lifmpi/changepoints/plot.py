"""The series above its statistic."""

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from lifmpi.changepoints.result import Detection
from lifmpi.changepoints.series import Series
from lifmpi.io.replacing import replacing
from lifmpi.io.table import PathLike

_COLUMNS = 2000  # more than the figure has pixels across
_DATA, _FOUND = "#33608c", "#c8401e"


def save_plot(
    path: PathLike, found: Detection, series: Series, title: str, names: tuple[str, str], dated: bool
) -> None:
    """`names` are those of the coordinate and the value. A `dated` coordinate is in days since 1970."""
    figure = Figure(figsize=(9, 5.5), dpi=130, layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    above.plot(*_outline(series.times, series.values), color=_DATA, linewidth=0.8)
    below.plot(*_outline(series.times[found.candidates], found.statistics), color=_DATA, linewidth=0.8)
    below.axhline(found.threshold, color="0.3", linestyle="--", linewidth=1, label="threshold")
    below.plot(found.position, found.statistic, "o", color=_FOUND if found.change else "0.3", label="best candidate")
    if found.change:
        ends, levels = (
            [series.times[0], found.position, series.times[-1]],
            found._level + np.array([0, 1, 1]) * found.shift,
        )
        above.step(ends, levels, where="post", color=_FOUND, label="fitted mean")
    if found.burn_in:
        above.axvspan(series.times[0], series.times[found.burn_in - 1], color="0.9", label="burn-in")
    if dated:
        below.xaxis_date()
        below.xaxis.set_major_formatter(ConciseDateFormatter(below.xaxis.get_major_locator()))
    above.set_title(title, loc="left", parse_math=False)
    above.set_ylabel(names[1], parse_math=False)
    below.set_xlabel(names[0], parse_math=False)
    below.set_ylabel(f"{found.test} statistic")
    below.set_ylim(bottom=0)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.align_ylabels()
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png")


def _outline(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the lowest and highest point of each run, so that a long line looks the same and no spike is lost."""
    length = -(-len(x) // _COLUMNS)
    runs = np.pad(y, (0, -len(y) % length), mode="edge").reshape(-1, length)
    kept = np.unique(np.arange(len(runs)) * length + np.array([runs.argmin(axis=1), runs.argmax(axis=1)]))
    return x[kept], y[kept]
