"""Plots of empirical and fitted variograms. Call these inside `canvas.drawing`."""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint_covariance import JointCovariance
from lifmpi.model.specification import practical_range
from lifmpi.reporting.plots.canvas import BLUE, GREY, RED, label, new_figure, plain_log_ticks
from lifmpi.reporting.variograms.cross import CrossVariogram
from lifmpi.reporting.variograms.empirical import Variogram, fitted_variograms
from lifmpi.reporting.variograms.space_time import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CLASS_COLOURS = ("black", BLUE, "#2e7d4f", "#d08a1e", RED)
_STRUCTURE_LINES = ("--", "-.", ":")


def variogram_figure(fit: FittedModel, variograms: list[Variogram]) -> "Figure":
    """Rotated directions share a row. Each axis has its own, as their units may differ."""
    covariance, leading = fit.covariance, fit.covariance.model.most_anisotropic
    groups = [variograms] if len(leading.angles) == 1 else [[one] for one in variograms]
    figure = new_figure(0.6 + 3.0 * len(groups))
    for (linear, logarithmic), group in zip(figure.subplots(len(groups), 2, squeeze=False), groups, strict=True):
        name = group[0].range_name
        along = "" if leading.anisotropy == "none" or len(group) > 1 else f" {direction(fit, name)}"
        distance = fit.geometry.with_unit("distance") if name == leading.ranges[0] else "distance"
        for panel, title in ((linear, f"Variogram{along}"), (logarithmic, "The same on logarithmic axes")):
            panel.set(title=title, xlabel=distance, ylabel="semivariance")
        apart = np.concatenate([one.distances[one.distances > 0] for one in group])
        if not apart.size:
            linear.text(0.5, 0.5, "no pair of sites lies this way", ha="center", transform=linear.transAxes)
            logarithmic.remove()
            continue
        reach = shown_reach(fit, group)
        spans = np.linspace(0, reach, 300), np.geomspace(apart.min() / 1.5, apart.max() * 1.2, 200)
        for one, colours in zip(group, [(BLUE, RED)] if len(group) == 1 else [(BLUE, BLUE), (RED, RED)], strict=True):
            words = f" {direction(fit, one.range_name)}" if len(group) > 1 else ""
            kept = one.distances <= reach, (one.distances > 0) & (one.semivariances > 0)
            for panel, span, shown in zip((linear, logarithmic), spans, kept, strict=True):
                points = one.distances[shown], one.semivariances[shown]
                panel.plot(*points, "o", markersize=4, color=colours[0], clip_on=False, label=f"data{words}")
                nugget, parts = fitted_variograms(fit, one.range_name, span)
                panel.plot(span, nugget + parts.sum(axis=0), color=colours[1], label=f"fitted{words}")
                if covariance.model.is_nested:
                    _draw_structures(panel, covariance, span, parts, colours[1], one is group[0])
        linear.set(xlim=(0, reach), ylim=(min(0, linear.dataLim.y0), None))
        linear.locator_params(nbins=6)
        (logarithmic if covariance.model.is_nested else linear).legend(loc="best")
        logarithmic.set(xscale="log", yscale="log")
        if covariance.model.is_nested:  # a long, smooth structure falls through many decades
            least = min((one.semivariances[one.semivariances > 0].min(initial=np.inf) for one in group), default=0)
            logarithmic.set_ylim(bottom=max(logarithmic.get_ylim()[0], min(least, covariance.sill) / 30))
        plain_log_ticks(logarithmic.xaxis)
        plain_log_ticks(logarithmic.yaxis)
    return figure


def cross_figure(fit: FittedModel, each: list[FittedModel], found: dict[tuple[int, int], CrossVariogram]) -> "Figure":
    """Draw a lower triangle of panels. `each` variable's own fit names it, and `found` has the pairs (a, a) too."""
    covariance, count, leading = fit.covariance, len(each), each[0].covariance.model.most_anisotropic
    assert isinstance(covariance, JointCovariance)
    is_rotated = len(leading.angles) == 1
    names, shown = [label(one.observations.value_names[0]) for one in each], slice(2 if is_rotated else 1)
    figure = new_figure(0.4 + count * min(3.2, 10 / count))
    for (a, b), cross in sorted(found.items()):
        panel = figure.add_subplot(count, count, b * count + a + 1)
        title = names[a] if a == b else f"{names[a]} × {names[b]}"
        panel.set_title(f"{title}: covariance" if cross.is_covariance else title, fontsize=11 if count <= 4 else 8)
        if b == count - 1:
            panel.set_xlabel(fit.geometry.with_unit("distance"))
        if a == 0 and not cross.is_covariance:
            panel.set_ylabel("semivariance")
        panel.axhline(0, color=GREY, linewidth=0.6)
        if not any(one.distances.any() for one in cross.variograms[shown]):
            continue
        reach = max(shown_reach(each[at], cross.variograms[shown]) for at in (a, b))
        for one, colour in zip(cross.variograms[shown], (BLUE, RED), strict=False):
            words, span = f" {direction(each[0], one.range_name)}" if is_rotated else "", np.linspace(0, reach, 200)
            curve = covariance.cross_variogram(a, b, leading.direction(each[0].estimates, one.range_name), span)
            kept = one.distances <= reach
            panel.plot(
                one.distances[kept], one.semivariances[kept], "o", markersize=3.5, color=colour, label=f"data{words}"
            )
            curve = covariance.at_one_site()[a, b] - curve if cross.is_covariance else curve
            panel.plot(span, curve, color=colour if is_rotated else RED, label=f"fitted{words}")
        panel.set_xlim(0, reach)
        panel.locator_params(nbins=5 if count <= 4 else 3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper right")
    return figure


def space_time_figure(fit: FittedModel, sums: np.ndarray) -> "Figure":
    figure = new_figure(4.8)
    names = fit.geometry.with_unit("distance"), f"time lag ({label(str(fit.time_unit))})"
    for axis, (panel, title) in enumerate(zip(figure.subplots(1, 2), ("in space", "in time"), strict=True)):
        found = curves(sums.swapaxes(0, axis))
        for means, colour in zip(found, _CLASS_COLOURS, strict=False):
            words = f"{float(f'{means[:, 1 - axis].mean():.2g}'):g}"
            panel.plot(means[:, axis], means[:, 2], "o", markersize=3.5, color=colour, label=words)
            panel.plot(means[:, axis], means[:, 3], color=colour, linewidth=1.2)
        panel.set(title=f"Variogram {title}", xlabel=names[axis], ylabel="semivariance", ylim=(0, None))
        lengths = np.concatenate([np.empty(0), *(means[:, axis] for means in found)])
        if lengths.any():
            if lengths.all():
                panel.set_xscale("log")
                plain_log_ticks(panel.xaxis)
            else:
                panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(lengths[lengths > 0].min())), linscale=0.4)
                panel.xaxis.set_major_formatter("{x:g}")
                panel.set_xlim(left=0)
            panel.legend(title=f"mean {names[1 - axis]}", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
    return figure


def shown_reach(fit: FittedModel, variograms: list[Variogram]) -> float:
    """Return up to what distance variograms that share a panel are worth showing."""
    apart = np.concatenate([one.distances[one.distances > 0] for one in variograms])
    return 1.05 * min(apart.max(), max(2.5 * _practical_range(fit, variograms[0].range_name), 10 * apart.min()))


def direction(fit: FittedModel, range_name: str) -> str:
    """Say which way a range of an anisotropic fit lies."""
    leading = fit.covariance.model.most_anisotropic
    axis = leading.ranges.index(range_name)
    if len(leading.angles) > 1:
        return f"along the axis of {range_name}"
    if leading.angle:
        return f"at {round(fit.estimates[leading.angle] + 90 * axis) % 180}°"
    if fit.geometry.lonlat:
        return "on the sphere" if axis == 0 else f"along {label(fit.observations.coord_names[2])}"
    if leading.anisotropy == "layered" and axis == 0:
        return "within a layer"
    return f"along {label(fit.observations.coord_names[leading.axis_ranges.index(range_name)])}"


def _draw_structures(
    panel: "Axes", covariance: Covariance, distances: np.ndarray, parts: np.ndarray, colour: str, labelled: bool
) -> None:
    for structure, part in zip(covariance.model.structures, parts, strict=True):
        name = f"{structure.number}: {structure.family}" if labelled else None
        line = _STRUCTURE_LINES[structure.number - 1]
        panel.plot(distances, part, color=colour, linestyle=line, linewidth=1, label=name)


def _practical_range(fit: FittedModel, range_name: str) -> float:
    """Return the longest of the structures' along a range."""
    model, values = fit.covariance.model, fit.covariance.values
    way = model.most_anisotropic.direction(values, range_name)
    reaches = [
        practical_range([one], values) / one.distance_unit(values) / np.linalg.norm(one.transform(values) @ way)
        for one in model.structures
    ]
    return float(min(max(reaches), model.taper or np.inf))
