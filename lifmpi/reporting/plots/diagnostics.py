"""Plots of the data, the residuals, the regions and the optimiser's trace. Call these inside `canvas.drawing`."""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.reporting.plots.canvas import BLUE, GREY, RED, label, new_figure, plain_log_ticks
from lifmpi.reporting.plots.frame import Colours, Frame, middle_slice
from lifmpi.reporting.residuals import Residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STAGE_COLOURS = (BLUE, RED, "#2e7d4f", "#8a5aa8")
_TRACES_A_ROW = 4
_NARROWEST_SCALE = 2.0  # greatest over least, for a local parameter
_WIDEST_SCALE = 1e-4  # the least value on a logarithmic scale, over the greatest. A nugget may be 0


def data_figure(fit: FittedModel, frame: Frame) -> "Figure":
    observations, figure = fit.observations, new_figure(max(frame.height, 3.0))
    name, values = label(observations.value_names[0]), observations.values[:, 0]
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    shown, where = middle_slice(observations.coords, frame.names, observations.time_units)
    frame.draw_sites(left, f"Data: {name}{where}", observations.coords[shown], values[shown], Colours())
    # Whole numbers would fall unevenly into bins of another width.
    bins, low, high = int(np.clip(np.sqrt(fit.n), 6, 60)), values.min(), values.max()
    if 0 < high - low < 1e6 and (values[:10_000] % 1 == 0).all():
        width = np.ceil((high - low + 1) / bins)
        bins = int((high - low) // width) + 1
        low, high = low - 0.5, low - 0.5 + bins * width
    counts, edges = np.histogram(values - low, bins, (0, high - low))
    right.stairs(counts, edges + low, fill=True, color=BLUE)
    right.set(title="Histogram", xlabel=name, ylabel="sites")
    right.locator_params(axis="x", nbins=5)
    right.locator_params(axis="y", nbins=5, integer=True)
    return figure


def residual_figure(fit: FittedModel, frame: Frame, residuals: Residuals, whose: str = "") -> "Figure":
    figure, coords = new_figure(max(frame.height, 3.6)), fit.observations.coords[residuals.rows]
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    colours = Colours("RdBu_r", (-4, 4))
    kind = "Randomised quantile" if residuals.are_quantiles else "Standardised"
    frame.draw_sites(left, f"{kind} residuals{whose}", coords, residuals.values[:, 0], colours, pooled=True)
    if coords.shape[1] > 1:
        left.set_facecolor("0.85")  # or a residual of 0 would look like a gap
    _draw_quantiles(right, np.sort(residuals.values, axis=None))
    return figure


def region_figure(fit: FittedModel, frame: Frame, residuals: Residuals, names: list[str]) -> "Figure":
    """Map these parameters. An angle is drawn as a stroke at each region's centre, over the ratio of the ranges."""
    assert fit.regions is not None
    rows, coords = -(-len(names) // 2), fit.observations.coords[residuals.rows]
    figure, (shown, where) = new_figure(rows * frame.height + 0.2), middle_slice(coords, frame.names)
    centres = frame.place(np.array([region["centre"] for region in fit.regions]))
    values = fit.local_covariance.values_at(fit.geometry.points(coords[shown]))
    ratios = {one.ranges[1]: one for one in fit.model.structures if len(one.ranges) > 1}
    for at, name in enumerate(names):
        panel, local, title = figure.add_subplot(rows, 2, at + 1), values[name], name
        if structure := ratios.get(name):
            local, title = values[structure.ranges[0]] / local, f"{structure.ranges[0]} / {name}"
        local = np.maximum(local, _WIDEST_SCALE * local.max() or 1.0)
        # A scale stretched over a change of 1% would make it look like structure.
        slack = max(_NARROWEST_SCALE * local.min() / local.max(), 1.0) ** 0.5
        limits = local.min() / slack, local.max() * slack
        frame.draw_sites(panel, f"Local {title}{where}", coords[shown], local, Colours(limits=limits, log=True))
        if coords.shape[1] == 1:
            panel.set_ylim(0, 1.1 * limits[1])
        if coords.shape[1] == 3 or len(centres) > 256:
            continue
        if structure and structure.angle:
            angles = np.radians([one["estimates"][structure.angle] for one in fit.regions])
            strokes = *centres.T, np.cos(angles), np.sin(angles)
            panel.quiver(*strokes, color="white", headlength=0, headaxislength=0, pivot="middle", angles="xy")
        else:
            heights = centres[:, 1] if coords.shape[1] == 2 else [one["estimates"][name] for one in fit.regions]
            panel.plot(centres[:, 0], heights, "o", markersize=3, color="white", markeredgecolor="black")
    return figure


def trace_figure(fit: FittedModel, free: list[str]) -> "Figure":
    """Each stage has an objective of its own, on a scale of its own, so each gets a panel."""
    trace = fit.trace
    steps, stage_of = np.arange(1, len(trace) + 1), np.array([entry["stage"] for entry in trace])
    stages = list(dict.fromkeys(stage_of))
    series = [(f"Objective: {stage}", "objective", [stage]) for stage in stages] + [(one, one, stages) for one in free]
    rows = -(-len(series) // _TRACES_A_ROW)
    figure = new_figure(0.2 + 2.1 * rows)
    for at, (title, key, own) in enumerate(series):
        panel = figure.add_subplot(rows, -(-len(series) // rows), at + 1, title=title, xlabel="step")
        values = np.array([entry.get(key) for entry in trace], dtype=float)
        shown = np.isin(stage_of, own)
        panel.plot(steps[shown], values[shown], color="0.75", linewidth=1)
        for stage in own:
            colour = _STAGE_COLOURS[stages.index(stage) % len(_STAGE_COLOURS)]
            panel.plot(steps[stage_of == stage], values[stage_of == stage], "o", markersize=3.5, color=colour)
        if key != "objective":
            panel.axhline(fit.estimates[key], color=GREY, linestyle="--", linewidth=1)
        panel.set_xlim(0, len(trace) + 1)
        panel.locator_params(axis="x", integer=True, nbins=5)
        panel.locator_params(axis="y", nbins=4)
        if panel.dataLim.y0 > 0 and panel.dataLim.y1 > 100 * panel.dataLim.y0:
            panel.set_yscale("log")
            plain_log_ticks(panel.yaxis)
    return figure


def _draw_quantiles(panel: "Axes", ordered: np.ndarray) -> None:
    """Of many residuals, draw those at even steps of the normal quantile, which keeps every one in the far tails."""
    from scipy.special import betaincinv, ndtr, ndtri

    count = len(ordered)
    ranks = np.arange(count)
    if count > 500:
        ranks = np.unique((ndtr(np.linspace(-1, 1, 500) * ndtri(1 - 0.5 / count)) * count).astype(int))
    # The k-th of n uniform numbers has the distribution Beta(k, n + 1 - k).
    low, expected, high = (ndtri(betaincinv(ranks + 1, count - ranks, share)) for share in (0.025, 0.5, 0.975))
    panel.fill_between(expected, low, high, color=RED, alpha=0.18, linewidth=0, label="95% band")
    panel.plot(expected, expected, color=RED, linewidth=1, label="model")
    panel.plot(expected, ordered[ranks], "o", markersize=3, color=BLUE, label="residuals")
    panel.set(title="Normal Q-Q plot", xlabel="normal quantile", ylabel="standardised residual")
    panel.legend(loc="upper left")
