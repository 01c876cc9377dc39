"""The sections of the report: each has a picture, and says how to read it. Call these inside `canvas.drawing`."""

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.reporting import rules
from lifmpi.reporting.page import Section
from lifmpi.reporting.plots.canvas import label, pixels
from lifmpi.reporting.plots.diagnostics import data_figure, region_figure, residual_figure, trace_figure
from lifmpi.reporting.plots.frame import Frame
from lifmpi.reporting.plots.variograms import cross_figure, direction, space_time_figure, variogram_figure
from lifmpi.reporting.report_data import ReportData, VariableData


def data_section(variable: VariableData) -> Section:
    fit, frame, (low, high) = variable.fit, frame_of(variable), variable.span
    names, drawn = fit.observations.value_names, len(fit.observations.values)
    words = [f"{names[0]} at {fit.n:,} sites, from {low:.5g} to {high:.5g}."]
    if drawn < fit.n:
        words.append(f"The pictures show a sample of {drawn:,}.")
    if fit.replicates > 1:
        words.append(f"It is the first of {fit.replicates:,} replicates.")
    if further := " and ".join(frame.names[2:]):
        words.append(f"The map shows a slice through the middle of {further}.")
    if frame.is_raster(fit.n):
        words.append("Sites that share a pixel are averaged.")
    paragraphs = [" ".join(words)]
    if variable.has_other_parts:
        paragraphs.append(f"The replicates have different gaps, so the figures show only {_first_few(names)}.")
    shows = "The values at their sites, and their histogram"
    return Section(_title("Data", variable), pixels(data_figure(fit, frame)), shows, paragraphs)


def variogram_section(variable: VariableData) -> Section:
    fit, variograms = variable.fit, variable.variograms
    method = [
        "Half the mean squared difference of the values, less their fitted mean, in "
        f"{sum(one.pairs.sum() for one in variograms):,.0f} pairs of sites."
    ]
    if fit.replicates > 1:
        method.append("All replicates are averaged.")
    if fit.observations.noise_sd is not None:
        method.append("The known noise is taken off.")
    if len(variograms) > 1:
        method.append(
            f"The pairs of a direction lie within {rules.PLOT_TOLERANCE}° of it, with each axis divided by its range."
        )
    if fit.geometry.has_time:
        method.append("The pairs lie at nearly one time.")
    if fit.model.taper:
        method.append("The fitted curve includes the taper.")
    if fit.covariance.model.is_nested:
        method.append("The thin curves are the structures, which add up with the nugget.")
    if fit.regions:
        method.append("The fitted curve is the average of the local models.")
    advice = (
        "Short distances decide the fit and the predictions, so there the points should lie on the curve. A wide gap "
        "further out points to a trend, or to a further scale, which a sum such as --family matern+exponential can "
        "describe. At the longest distances the points of a single field stray, together, even if the model is right."
    )
    picture = pixels(variogram_figure(fit, variograms))
    return Section("Variogram", picture, "The empirical and the fitted variogram", [" ".join(method), advice])


def cross_variogram_section(data: ReportData) -> Section:
    each, leading = [one.fit for one in data.variables], data.fit.covariance.model.most_anisotropic
    method = [
        "On the diagonal is half the mean squared difference of a variable's values, less their fitted mean. Below it "
        "is half the mean product of two variables' differences, between sites that have both."
    ]
    if any(one.is_covariance for one in data.cross.values()):
        method.append("Two variables that share few sites have their mean product, the covariance, in place of that.")
    if len(leading.ranges) > 1 and len(leading.angles) != 1:
        method.append(f"The pairs lie {direction(each[0], leading.ranges[0])}.")
    if data.fit.geometry.has_time:
        method.append("The pairs lie at nearly one time.")
    advice = (
        "At short distances the points should lie on the curves. If the variables level off at different distances, "
        "try a sum such as --family exponential+exponential. If they differ in how steeply they start, try "
        "--cross matern."
    )
    picture = pixels(cross_figure(data.fit, each, data.cross))
    shows = "The empirical and the fitted variograms, of each variable and between them"
    return Section("Direct and cross variograms", picture, shows, [" ".join(method), advice])


def space_time_section(variable: VariableData) -> Section:
    assert variable.in_time is not None
    words = [
        f"The points are half the mean squared difference of the values, less their fitted mean, in "
        f"{variable.in_time[..., 0].sum():,.0f} pairs of observations. The lines are the fitted variogram, averaged "
        "over the same pairs. Each colour is a class of time lags on the left, and of distances on the right.",
        "At short distances and lags the points should lie on the lines. If the series of one place stay apart from "
        "those of the others at all lags, add a structure that does not change: --family exponential+exponential "
        "--fix time_range.2=inf. Waves on the right are a daily or yearly cycle, which belongs in the covariates.",
    ]
    picture = pixels(space_time_figure(variable.fit, variable.in_time))
    title = _title("Variogram in space and time", variable)
    return Section(title, picture, "The variogram by distance and by time lag", words)


def residual_section(variable: VariableData, with_method: bool) -> Section:
    fit, residuals, frame = variable.fit, variable.residuals, frame_of(variable)
    site, replicate = np.unravel_index(np.abs(residuals.values).argmax(), residuals.values.shape)
    observations, row = fit.observations, residuals.rows[site]
    place = ", ".join(f"{name} {value:.8g}" for name, value in zip(frame.names, observations.coords[row], strict=True))
    found = (
        f"{residuals.describe()}. The largest is {residuals.values[site, replicate]:.1f}, where "
        f"{observations.value_names[replicate]} is {observations.values[row, replicate]:.6g}, at {place}."
    )
    method = [
        f"The sites are put in random order. Each value is predicted from up to {residuals.neighbours} nearest earlier "
        "ones, and "
        + (
            "its quantile in that prediction is put on the normal's scale. A count, a 0 or a censored value spans a "
            "range of quantiles, of which one is drawn."
            if residuals.are_quantiles
            else "the error is divided by its standard deviation."
        )
    ]
    if len(residuals.rows) < fit.n:
        method.append(f"These are a sample of {len(residuals.rows):,} of the {fit.n:,} sites.")
    if fit.replicates > 1:
        method.append("The map shows the first replicate.")
    if further := " and ".join(frame.names[2:]):
        method.append(f"The map looks along {further}, at all sites.")
    if frame.is_raster(len(residuals.rows)):
        method.append("A cell shows the sum of its residuals over the root of their number.")
    advice = (
        "If the model holds, the map is even noise and about 95% of the quantiles lie in the band. Calm and rough "
        "areas call for --regions, and patches of one colour for a covariate. Quantiles that bend away at the ends "
        "mean outliers or heavy tails: transform the values, or expect more large errors than the intervals allow."
    )
    if fit.distribution:
        advice = (
            "If the model holds, the map is even noise and about 95% of the quantiles lie in the band. Patches of one "
            "colour call for a covariate. Quantiles that rise too steeply mean that the values vary by more than the "
            "response allows: try another --response, or a nugget."
        )
    whose = f" of {label(variable.name)} on its own" if variable.name else ""
    picture = pixels(residual_figure(fit, frame, residuals, whose))
    shows = "The standardised residuals at their sites, and against normal quantiles"
    return Section(f"Residuals{whose}", picture, shows, [found, " ".join(method), advice] if with_method else [found])


def region_section(variable: VariableData) -> Section:
    fit, model = variable.fit, variable.fit.covariance.model
    own = {name: np.array([region["estimates"][name] for region in fit.regions or ()]) for name in model.names}
    changing = {name: own[name] for name in (*model.linear_names, *model.ranges)}
    for first, *further in (one.ranges for one in model.structures):
        changing |= {name: np.round(own[name] / own[first], 9) for name in further}
    names = [name for name in model.names if name in changing and np.ptp(changing[name])] or [model.variances[0]]
    spans = ", ".join(f"{name} from {own[name].min():.4g} to {own[name].max():.4g}" for name in names)
    words = f"The regions have {spans}. The covariance passes smoothly between the regions' centres, as shown."
    if any(one.angle and one.ranges[1] in names for one in model.structures):
        words += " Strokes point along the longer range."
    picture = pixels(region_figure(fit, frame_of(variable), variable.residuals, names))
    return Section("Regions", picture, "The local parameters at the sites", [words])


def optimiser_section(fit: FittedModel) -> Section:
    stages = {entry["stage"] for entry in fit.trace}
    free = [name for name in fit.covariance.model.names if name not in fit.fixed]
    words = ["Every evaluation in order, rejected steps included, with a colour for each stage."]
    if free:
        words.append("Dashed lines mark the estimates.")
    if "pilot" in stages:
        words.append("The pilot is a quick fit by the likelihood, of a sample if there are many sites.")
    if "lif" in stages and fit.regions:
        words.append("The LIF objective jumps whenever the filter is rebuilt.")
    if "safeguard" in stages:
        words.append("In the safeguard the likelihood takes the last steps.")
    picture = pixels(trace_figure(fit, free))
    return Section("Optimiser", picture, "The objective and the parameters at each evaluation", [" ".join(words)])


def frame_of(variable: VariableData) -> Frame:
    observations = variable.fit.observations
    return Frame.around(observations.coords, observations.coord_names, observations.geometry)


def _title(title: str, variable: VariableData) -> str:
    return f"{title}: {variable.name}" if variable.name else title


def _first_few(names: tuple[str, ...]) -> str:
    return ", ".join(names if len(names) <= 3 else [*names[:3], "..."])
