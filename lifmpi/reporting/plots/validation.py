"""The picture of a validation, and its section of the report."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.inference.uncertainty import Z95
from lifmpi.io.table import PathLike
from lifmpi.model.fitted import FittedModel
from lifmpi.reporting import rules
from lifmpi.reporting.page import Section
from lifmpi.reporting.plots.canvas import (
    BLUE,
    GREY,
    RED,
    drawing,
    label,
    new_figure,
    pixels,
    pyplot_figure,
    write_png,
)
from lifmpi.validation.result import Validation
from lifmpi.validation.text import area_rows, gain_in_words, score_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINES = {"average": (GREY, ":"), "regression": (GREY, "--"), "nearest": ("#d98e04", ":"), "idw": ("#d98e04", "--")}
_MOST_DOTS = 3000


def plot_validation(path: PathLike, fit: FittedModel, found: Validation) -> None:
    with drawing():
        write_png(path, [section.picture for section in validation_sections(fit, found)])


def validation_sections(fit: FittedModel, found: Validation) -> list[Section]:
    if not found.variables:
        return [_section(fit, found, _value_name(fit))]
    sections = []
    for name, one in found.variables.items():
        section = _section(fit, one, name)
        words = [section.paragraphs[0], f"Against {name} alone, {gain_in_words(one)}.", *section.paragraphs[2:]]
        warnings = [f"{name}: {text}" for text in one.warnings]
        sections.append(replace(section, title=f"Validation of {name}", paragraphs=words, warnings=warnings))
    return sections


def with_plots(fit: FittedModel, found: Validation, name: str | None = None) -> Validation:
    """Return the validation with a working `plot`. For several variables, that draws the first."""
    each = {own: with_plots(fit, one, own) for own, one in (found.variables or {}).items()}
    name = name or _value_name(fit)
    return replace(found, variables=each or None, _draw=partial(pyplot_figure, _figure, name, fit.geometry))


def _value_name(fit: FittedModel) -> str:
    return fit.observations.value_names[0] if fit.replicates == 1 else "value"


def _section(fit: FittedModel, found: Validation, name: str) -> Section:
    advice = (
        "The model should lie below every baseline at the distances at which you map, and the two curves of "
        "distances should agree. If the model loses, --family auto looks for one that maps better."
    )
    shows = "The errors at held-out sites, beside those of four baselines, by distance from the data"
    words, parts = [f"{found._headline}.", advice], area_rows(found)
    if found.brier is not None:
        words.append("In the middle, classes of like probability should lie on the line, within their 95% intervals.")
    if parts:
        words.append("Below are the scores by part of the area. The coverage should be near 0.95 in each.")
    picture = pixels(_figure(name, fit.geometry, found))
    return Section("Validation", picture, shows, words, score_rows(found), found.warnings, parts)


def _figure(name: str, geometry: Geometry, found: Validation) -> "Figure":
    found = (found.variables or {}).get(name, found)
    figure, distance, name = new_figure(3.7), geometry.with_unit("distance to the nearest data"), label(name)
    errors, pairs, reach = figure.subplots(1, 3)
    _by_distance(errors, found)
    errors.set(title="Error by distance", xlabel=distance, ylabel="RMSE" if found.log_score is None else "log score")
    if found.brier is None:
        _pairs(pairs, found.held_out)
        pairs.set(title="Held-out values", xlabel=f"predicted {name}", ylabel=f"observed {name}")
    else:
        _reliability(pairs, found.held_out)
        pairs.set(title="Reliability diagram", xlabel="predicted probability", ylabel="share of ones")
    reach.ecdf(found._target_distances, color=RED, label="targets")
    reach.ecdf(found.held_out["distance"], found.held_out["weight"], color=BLUE, label="held out")
    reach.set(title="What was tested", xlabel=distance, ylabel="share within that distance")
    reach.legend(loc="lower right")
    for panel in (errors, pairs, reach):
        panel.locator_params(axis="x", nbins=4)
    return figure


def _by_distance(panel: "Axes", found: Validation) -> None:
    distances, weights = found.held_out["distance"], found.held_out["weight"]
    classes = [(distances >= one["low"]) & (distances <= one["high"]) for one in found.by_distance]
    score = "rmse" if found.log_score is None else "log_score"
    middles = [np.average(distances[among], weights=weights[among]) for among in classes]
    panel.plot(middles, [one[score] for one in found.by_distance], "o-", color=BLUE, label="model", zorder=3)
    for name, (colour, style) in _LINES.items():
        scores = [one["baselines"][name][score] for one in found.by_distance]
        panel.plot(middles, scores, style, marker=".", color=colour, label=name)
    panel.set_xlim(left=0)
    low, high = 0.0 if found.log_score is None else panel.get_ylim()[0], panel.get_ylim()[1]
    panel.set_ylim(low, low + 1.3 * (high - low))
    panel.legend(loc="upper left", ncols=3, fontsize=8, columnspacing=1.0)


def _pairs(panel: "Axes", columns: dict[str, np.ndarray]) -> None:
    mean, observed = (columns[name][:: -(-len(columns[name]) // _MOST_DOTS)] for name in ("mean", "observed"))
    panel.scatter(mean, observed, np.clip(6000 / len(mean), 3, 16), BLUE, alpha=0.5, linewidths=0)
    ends = min(mean.min(), observed.min()), max(mean.max(), observed.max())
    panel.plot(ends, ends, color=RED, linewidth=1)


def _reliability(panel: "Axes", columns: dict[str, np.ndarray]) -> None:
    """Draw the share of ones in classes of the probability, which are even in it, or else hold equal numbers."""
    chances, values, weights = (columns[name] for name in ("mean", "observed", "weight"))
    count = int(np.clip(len(chances) // rules.VALUES_A_RELIABILITY_CLASS, 1, rules.RELIABILITY_CLASSES))
    edges = np.linspace(chances.min(), chances.max(), count + 1)[1:-1]
    if np.bincount(edges.searchsorted(chances), minlength=count).min() < rules.VALUES_A_RELIABILITY_CLASS:
        edges = np.quantile(chances, np.arange(1, count) / count)
    classes = np.unique(edges.searchsorted(chances), return_inverse=True)[1]
    totals = np.bincount(classes, weights)
    predicted, shares = (np.bincount(classes, weights * one) / totals for one in (chances, values))
    pull = Z95**2 * np.bincount(classes, weights**2) / totals**2  # of Wilson's interval
    middle, half = (shares + pull / 2) / (1 + pull), np.sqrt(pull * (shares * (1 - shares) + pull / 4)) / (1 + pull)
    panel.vlines(predicted, middle - half, middle + half, color=BLUE, alpha=0.5)
    panel.plot(predicted, shares, "o", color=BLUE)
    panel.plot(*[(0, max(predicted.max(), shares.max()))] * 2, color=RED, linewidth=1)
