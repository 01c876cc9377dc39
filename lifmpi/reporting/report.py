"""The report of a fit: which sections it has, as a page or as one picture."""

import textwrap
from typing import Any

import numpy as np

from lifmpi.io.table import PathLike
from lifmpi.io.writers.outputs import suffix_of
from lifmpi.model.fitted import FittedModel
from lifmpi.reporting.page import Section, page
from lifmpi.reporting.plots.canvas import RED, drawing, new_figure, pixels, write_bytes, write_png
from lifmpi.reporting.plots.diagnostics import residual_figure
from lifmpi.reporting.plots.validation import validation_sections
from lifmpi.reporting.plots.variograms import cross_figure, space_time_figure, variogram_figure
from lifmpi.reporting.report_data import ReportData
from lifmpi.reporting.sections import (
    cross_variogram_section,
    data_section,
    frame_of,
    optimiser_section,
    region_section,
    residual_section,
    space_time_section,
    variogram_section,
)
from lifmpi.reporting.text import headline, shown_estimates
from lifmpi.system import progress
from lifmpi.validation.result import Validation

SUFFIXES = (".html", ".htm", ".png")


def write_report(data: ReportData, path: PathLike, validation: Validation | None = None) -> None:
    with drawing():
        progress.step("drawing", 0.7)
        sections = _sections(data, validation)
        if suffix_of(path, SUFFIXES) == ".png":
            write_png(path, [_heading(data.fit, validation), *(one.picture for one in sections)])
        else:
            write_bytes(path, page(data.fit, sections).encode(errors="replace"))


def variogram_picture(data: ReportData) -> Any:
    """Return the report's main figure: the variogram, or a latent fit's residuals. Call this inside `drawing`."""
    first = data.variables[0]
    if data.fit.is_latent:
        return residual_figure(first.fit, frame_of(first), first.residuals)
    if data.cross:
        return cross_figure(data.fit, [one.fit for one in data.variables], data.cross)
    if first.in_time is not None:
        return space_time_figure(first.fit, first.in_time)
    return variogram_figure(first.fit, first.variograms)


def _sections(data: ReportData, validation: Validation | None) -> list[Section]:
    fit, variables, first = data.fit, data.variables, data.variables[0]
    sections = [data_section(one) for one in variables]
    if validation:
        sections += validation_sections(fit, validation)
    if data.cross:
        sections.append(cross_variogram_section(data))
    elif not fit.is_latent and (first.in_time is None or fit.model.most_anisotropic.anisotropy != "none"):
        sections.append(variogram_section(first))
    sections += [space_time_section(one) for one in variables if one.in_time is not None]
    sections += [residual_section(one, with_method=one is first) for one in variables]
    if fit.regions:
        sections.append(region_section(first))
    if len(fit.trace) > 1:
        sections.append(optimiser_section(fit))
    return sections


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
