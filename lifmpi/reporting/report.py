"""The report: check a fit against its data, draw the result, and say how to read it."""

import textwrap
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.io.table import PathLike
from lifmpi.io.writers.outputs import suffix_of
from lifmpi.model.fitted import FittedModel
from lifmpi.reporting.page import Section, page
from lifmpi.reporting.plots.canvas import RED, drawing, label, new_figure, pixels, png, write_bytes
from lifmpi.reporting.plots.diagnostics import data_figure, region_figure, residual_figure, trace_figure
from lifmpi.reporting.plots.frame import Frame
from lifmpi.reporting.plots.validation import validation_sections
from lifmpi.reporting.plots.variograms import cross_figure, direction, space_time_figure, variogram_figure
from lifmpi.reporting.report_data import Findings
from lifmpi.reporting.residuals import Residuals
from lifmpi.reporting.text import headline, shown_estimates
from lifmpi.reporting.variograms.empirical import Variogram
from lifmpi.system import progress
from lifmpi.validation.result import Validation

SUFFIXES = (".html", ".htm", ".png")


def write_report(findings: Findings, path: PathLike, validation: Validation | None = None) -> None:
    whole = findings.whole
    with drawing():
        progress.step("drawing", 0.7)
        checks = validation_sections(whole, validation) if validation else []
        sections = _of_several(findings, checks) if findings.each else _of_one(findings, checks)
        sections += [_trace(whole, whole.covariance.model.names)] if len(whole.trace) > 1 else []
        if suffix_of(path, SUFFIXES) == ".png":
            content = png(np.concatenate([_heading(whole, validation), *(section.picture for section in sections)]))
        else:
            content = page(whole, sections).encode(errors="replace")
    write_bytes(path, content)


def variogram_picture(findings: Findings) -> Any:
    """Return the report's figure of the variogram. Call this inside `drawing`."""
    if findings.each:
        return cross_figure(findings.whole, [one.part for one in findings.each], findings.cross)
    if findings.in_time is not None:
        return space_time_figure(findings.part, findings.in_time)
    return variogram_figure(findings.part, findings.variograms, findings.residuals.local)


def _of_one(findings: Findings, checks: list[Section]) -> list[Section]:
    fit, residuals, frame = findings.part, findings.residuals, _frame(findings)
    sections = [_data(fit, frame, findings.span), *checks]
    if findings.in_time is None or fit.model.most_anisotropic.anisotropy != "none":
        sections.append(_variogram(fit, findings.variograms, residuals))
    sections += [*_in_time(findings), _residuals(fit, frame, residuals)]
    sections += [_regions(fit, frame, residuals, fit.model.ranges)] if fit.regions else []
    if findings.has_other_parts:
        shown = ", ".join(fit.observations.value_names[:3]) + ", ..." * (fit.replicates > 3)
        sections[0].paragraphs.append(f"The replicates have different gaps, so the figures show only {shown}.")
    return sections


def _of_several(findings: Findings, checks: list[Section]) -> list[Section]:
    whole, data = findings.whole, []
    residuals: list[Section] = []
    for name, one in zip(whole.model.variables, findings.each, strict=True):
        data.append(replace(_data(one.part, _frame(one), one.span), title=f"Data: {name}"))
        section = _residuals(one.part, _frame(one), one.residuals, f" of {label(name)} on its own")
        words = section.paragraphs[: None if not residuals else 1]  # the method is told once
        residuals.append(replace(section, paragraphs=words))
    leading = whole.covariance.model.most_anisotropic
    method = [
        "On the diagonal is half the mean squared difference of a variable's values, less their fitted mean. Below it "
        "is half the mean product of two variables' differences, between sites that have both.",
        "Two variables that share few sites have their mean product, the covariance, in place of that."
        * any(one.is_covariance for one in findings.cross.values()),
        f"The pairs lie {direction(findings.part, leading.ranges[0])}."
        * (len(leading.ranges) > 1 and len(leading.angles) != 1),
        "The pairs lie at nearly one time." * bool(whole.space_time),
    ]
    advice = (
        "At short distances the points should lie on the curves. If the variables level off at different distances, "
        "try a sum such as --family exponential+exponential. If they differ in how steeply they start, try "
        "--cross matern."
    )
    picture = pixels(variogram_picture(findings))
    shows = "The empirical and the fitted variograms, of each variable and between them"
    return [
        *data,
        *checks,
        Section("Direct and cross variograms", picture, shows, [_joined(method), advice]),
        *(section for one in findings.each for section in _in_time(one, f": {one.whole.observations.value_names[0]}")),
        *residuals,
    ]


def _frame(findings: Findings) -> Frame:
    observations = findings.part.observations
    return Frame.around(observations.coords, observations.coord_names, observations.lonlat)


def _heading(fit: FittedModel, validation: Validation | None) -> np.ndarray:
    """Without the page, the figure must itself say what was fitted, and what went wrong."""
    estimates = ",  ".join(
        f"{name}\u00a0{value:.4g}" for name, value in shown_estimates(fit).items() if value is not None
    )
    warnings = [*fit.warnings, *(validation.warnings if validation else ())]
    texts = [(headline(fit), "black"), (estimates, "black"), *((f"warning: {text}", RED) for text in warnings)]
    lines = [(line, colour) for text, colour in texts for line in textwrap.wrap(text, 135)]
    figure = new_figure(0.2 * (len(lines) + 1))
    for at, (line, colour) in enumerate(lines):
        figure.text(0.01, 1 - (at + 1.3) / (len(lines) + 1), line, color=colour)
    return pixels(figure)


def _data(fit: FittedModel, frame: Frame, span: tuple[float, float]) -> Section:
    observations, drawn = fit.observations, len(fit.observations.values)
    further = " and ".join(frame.names[2:])
    words = [
        f"{observations.value_names[0]} at {fit.n:,} sites, from {span[0]:.5g} to {span[1]:.5g}.",
        f"The pictures show a sample of {drawn:,}." * (drawn < fit.n),
        f"It is the first of {fit.replicates:,} replicates." * (fit.replicates > 1),
        f"The map shows a slice through the middle of {further}." * bool(further),
        "Sites that share a pixel are averaged." * frame.is_raster(fit.n),
    ]
    picture = pixels(data_figure(fit, frame))
    return Section("Data", picture, "The values at their sites, and their histogram", [_joined(words)])


def _variogram(fit: FittedModel, variograms: list[Variogram], residuals: Residuals) -> Section:
    figure = variogram_figure(fit, variograms, residuals.local)
    method = [
        "Half the mean squared difference of the values, less their fitted mean, in "
        f"{sum(one.pairs.sum() for one in variograms):,.0f} pairs of sites.",
        "All replicates are averaged." * (fit.replicates > 1),
        "The known noise is taken off." * (fit.observations.noise_sd is not None),
        "The pairs of a direction lie within 30° of it, with each axis divided by its range." * (len(variograms) > 1),
        "The pairs lie at nearly one time." * bool(fit.space_time),
        "The fitted curve includes the taper." * bool(fit.model.taper),
        "The thin curves are the structures, which add up with the nugget." * fit.covariance.model.is_nested,
        "The fitted curve is the average of the local models." * bool(fit.regions),
    ]
    advice = (
        "Short distances decide the fit and the predictions, so there the points should lie on the curve. A wide gap "
        "further out points to a trend, or to a further scale, which a sum such as --family matern+exponential can "
        "describe. At the longest distances the points of a single field stray, together, even if the model is right."
    )
    return Section("Variogram", pixels(figure), "The empirical and the fitted variogram", [_joined(method), advice])


def _in_time(findings: Findings, whose: str = "") -> list[Section]:
    if findings.in_time is None:
        return []
    words = [
        f"The points are half the mean squared difference of the values, less their fitted mean, in "
        f"{findings.in_time[..., 0].sum():,.0f} pairs of observations. The lines are the fitted variogram, averaged "
        "over the same pairs. Each colour is a class of time lags on the left, and of distances on the right.",
        "At short distances and lags the points should lie on the lines. If the series of one place stay apart from "
        "those of the others at all lags, add a structure that does not change: --family exponential+exponential "
        "--fix time_range.2=inf. Waves on the right are a daily or yearly cycle, which belongs in the covariates.",
    ]
    picture = pixels(space_time_figure(findings.part, findings.in_time))
    return [Section(f"Variogram in space and time{whose}", picture, "The variogram by distance and by time lag", words)]


def _residuals(fit: FittedModel, frame: Frame, residuals: Residuals, whose: str = "") -> Section:
    observations = fit.observations
    site, replicate = np.unravel_index(np.abs(residuals.values).argmax(), residuals.values.shape)
    row = residuals.rows[site]
    place = ", ".join(f"{name} {value:.8g}" for name, value in zip(frame.names, observations.coords[row], strict=True))
    found = (
        f"{residuals.describe()}. The largest is {residuals.values[site, replicate]:.1f}, where "
        f"{observations.value_names[replicate]} is {observations.values[row, replicate]:.6g}, at {place}."
    )
    method = [
        f"The sites are put in random order. Each value is predicted from up to {residuals.neighbours} nearest earlier "
        "ones, and the error is divided by its standard deviation.",
        f"These are a sample of {len(residuals.rows):,} of the {fit.n:,} sites." * (len(residuals.rows) < fit.n),
        "The map shows the first replicate." * (fit.replicates > 1),
        f"The map looks along {' and '.join(frame.names[2:])}, at all sites." * (len(frame.names) > 2),
        "A cell shows the sum of its residuals over the root of their number." * frame.is_raster(len(residuals.rows)),
    ]
    advice = (
        "If the model holds, the map is even noise and about 95% of the quantiles lie in the band. Calm and rough "
        "areas call for --regions, and patches of one colour for a covariate. Quantiles that bend away at the ends "
        "mean outliers or heavy tails: transform the values, or expect more large errors than the intervals allow."
    )
    picture = pixels(residual_figure(fit, frame, residuals, whose))
    shows = "The standardised residuals at their sites, and against normal quantiles"
    return Section(f"Residuals{whose}", picture, shows, [found, _joined(method), advice])


def _regions(fit: FittedModel, frame: Frame, residuals: Residuals, range_names: tuple[str, ...]) -> Section:
    own = {
        name: [one["estimates"][name] for one in fit.regions or ()] for name in (*fit.model.variances, range_names[0])
    }
    spans = " and ".join(f"{name} from {min(values):.4g} to {max(values):.4g}" for name, values in own.items())
    words = [
        f"The regions have {spans}. Prediction blends these between the regions' centres, as shown.",
        "It changes all ranges by the same factor." * (len(range_names) > 1),
    ]
    picture = pixels(region_figure(fit, frame, residuals, range_names[0]))
    return Section("Regions", picture, "The local variance and range at the sites", [_joined(words)])


def _trace(fit: FittedModel, names: tuple[str, ...]) -> Section:
    stages = {entry["stage"] for entry in fit.trace}
    free = [name for name in names if name not in fit.fixed]
    words = [
        "Every evaluation in order, rejected steps included, with a colour for each stage.",
        "Dashed lines mark the estimates." * bool(free),
        "The pilot is a quick fit by the likelihood, of a sample if there are many sites." * ("pilot" in stages),
        "The LIF objective jumps whenever the filter is rebuilt." * ("lif" in stages and bool(fit.regions)),
        "In the safeguard the likelihood takes the last steps." * ("safeguard" in stages),
    ]
    picture = pixels(trace_figure(fit, free))
    return Section("Optimiser", picture, "The objective and the parameters at each evaluation", [_joined(words)])


def _joined(sentences: list[str]) -> str:
    return " ".join(filter(None, sentences))
