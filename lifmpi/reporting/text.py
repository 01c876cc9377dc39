"""A fit as text."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from lifmpi.model.distributions import GAUSSIAN, distribution_of
from lifmpi.model.fitted import Summary, calibration_of
from lifmpi.model.specification import DERIVED, PRACTICAL_RANGE
from lifmpi.model.transforms import NONE, Transform
from lifmpi.system.tables import aligned

_CHOICES = ("family", "anisotropy", "mean", "regression", "transform")
# The heading has words for all but the last.
_UNLISTED = ("safeguarded", "finished_by", "approximation", "screening_neighbours")


def describe(fit: Summary, truth: Mapping[str, float] | None = None) -> str:
    """Return the estimates as a table, beside LIF's own if they differ, and the `truth` if it is known."""
    own = fit.lif_estimates if fit.settings.get("safeguarded") else None
    further = {name: figures for name, figures in (("lif alone", own), ("truth", truth)) if figures}
    head = ["", "estimate", "std. error", "95% interval", *further]
    rows = [[*row, *(_number(figures.get(row[0])) for figures in further.values())] for row in estimate_rows(fit)]
    state = "converged" if fit.converged else "NOT converged"
    cores = f"{_counted(fit.ranks, 'rank')} x {_counted(fit.threads, 'thread')}"
    footer = f"{state} after {_counted(fit.evaluations, 'evaluation')}, {fit.seconds['total']:.1f} s on {cores}"
    if fit.log_likelihood is not None:
        footer = f"log-likelihood {fit.log_likelihood:.2f}; {footer}"
    choice = (
        [*aligned(selection_rows(fit), len(_choices(fit))), "", f"to repeat the choice: {flags_of(fit)}", ""]
        if fit.selection
        else []
    )
    return "\n".join([*choice, headline(fit), "", *aligned([head, *rows]), "", *calibration_lines(fit), footer])


def calibration_lines(fit: Summary) -> list[str]:
    names = [f"{name}: " for name in fit.variables or ()] or [""]
    return [name + one.in_words() for label, name in enumerate(names) if (one := calibration_of(fit, label))]


def in_short(fit: Summary) -> str:
    """Return the model and its parameters in a few lines, as `lifmpi map` prints them."""
    origin = f"chose among {len(fit.selection)} models" if fit.selection else "fitted"
    by_stem: dict[str, list[str]] = {}
    for name in _parameters(fit):
        stem = name.partition(":")[0] if fit.variables else ""
        by_stem.setdefault(stem, []).append(f"{name} {_number(fit.estimates[name], 4)}")
    figures = "\n  ".join(map(", ".join, by_stem.values()))
    units = ["ranges in km"] if fit.lonlat else []
    if fit.space_time:
        units.append(f"time_range in {fit.time_unit}")
    if units:
        figures += f" ({', '.join(units)})"
    return f"{origin} for {_sites(fit)}: {flags_of(fit)}\n  {figures}"


def flags_of(fit: Summary) -> str:
    """Return the flags that fit the same model again."""
    chosen = next((one for one in fit.selection or () if one["chosen"]), None)
    ridge = "ridge" if fit.settings.get("regression") == "ridge" else None
    words = {name: getattr(fit, name) for name in _CHOICES[:3]} | {
        "regression": chosen["regression"] if chosen else ridge
    }
    if fit.response != GAUSSIAN:
        words = {"response": fit.response} | words
    if fit.transform != NONE:
        shift = ",".join(map(str, np.ravel(fit.shift))) if np.any(fit.shift) else None
        words |= {"transform": fit.transform, "shift": shift, "limits": ":".join(map(str, fit.limits or ()))}
    if fit.regions and fit.method != "sps":
        given = {"regions": len(fit.regions), "vary": fit.settings.get("vary")}
        words |= {"regions": "auto"} if chosen and "regions" in chosen else given
        words |= {"method": fit.method if fit.method != "lif" else None}
    flags = " ".join(
        f"--{name} {word}"
        for name, word in (words | {"cross": fit.cross, "space-time": fit.space_time}).items()
        if word
    )
    return flags + (", without the covariates" if chosen and chosen.get("covariates") == "none" else "")


def selection_rows(fit: Summary) -> list[list[str]]:
    """Return the heads, and a row for each model that was tried, the best first."""
    score = "crps" if fit.response == GAUSSIAN else "log_score"
    rows = [
        [
            *(str(one.get(name, "")) for name in _choices(fit)),
            "" if one["log_likelihood"] is None else f"{one['log_likelihood']:.1f}",
            f"{one[score]:#.4g}",
            "chosen" if one["chosen"] else "",
        ]
        for one in sorted(fit.selection or (), key=lambda one: one[score])
    ]
    return [[*_choices(fit), "log-likelihood", choice_score(fit), ""], *rows]


def choice_score(fit: Summary) -> str:
    return "CRPS" if fit.response == GAUSSIAN else "log score"


def _choices(fit: Summary) -> tuple[str, ...]:
    tried = [name for name in ("covariates", "regions") if any(name in one for one in fit.selection or ())]
    return *_CHOICES, *tried, *(name for name in ("cross", "space_time") if getattr(fit, name))


def _sites(fit: Summary) -> str:
    return _counted(fit.n, "observation" if fit.space_time else "site")


def _parameters(fit: Summary) -> list[str]:
    """Leave out the figures that follow from the others."""
    return [
        name
        for name in fit.estimates
        if not name.startswith(DERIVED) and re.sub(r"(:|$)", r".1\1", name, count=1) not in fit.estimates
    ]


def headline(fit: Summary) -> str:
    data = _sites(fit)
    if fit.replicates > 1:
        data += f" x {fit.replicates:,} replicates"
    if fit.lonlat:
        data += " on the sphere (ranges in km)"
    if fit.dropped:
        data += f", {fit.dropped:,} dropped"
    shown = {name: value for name, value in fit.settings.items() if value is not False and name not in _UNLISTED}
    settings = ", ".join(_setting(name, value) for name, value in shown.items())
    if fit.variables and fit.counts:
        counts = (f"{name} ({count:,})" for name, count in zip(_scaled_names(fit), fit.counts.values(), strict=True))
        data = f"{', '.join(counts)} at {data}"
        settings = f"cross {fit.cross}, {settings}"
    elif fit.transform != NONE:
        data += f", on the scale {_scaled_names(fit)[0]}"
    if distribution := distribution_of(fit.response):
        data += f", for the {distribution.link_name} of a {distribution.name} mean"
    if fit.space_time:
        data += f", {fit.space_time} in time (time_range in {fit.time_unit})"
    return f"{fit.family} covariance of {data}, by {_method_in_words(fit)}" + (f" ({settings})" if settings else "")


def _method_in_words(fit: Summary) -> str:
    if fit.method != "lif":
        return fit.settings.get("approximation", fit.method)
    if fit.settings.get("regression") == "ridge" and fit.settings.get("bins") == 0:
        return "the likelihood alone"
    if fit.settings.get("bins") == 0:
        return "the likelihood alone, as lif does not suit these data"
    return "lif, finished by the likelihood" if fit.settings.get("safeguarded") else "lif alone"


def _scaled_names(fit: Summary) -> list[str]:
    given = fit.variables or ["value"], fit.transform.split(","), fit.shift or 0.0, fit.power
    each = zip(*np.broadcast_arrays(*(np.array(part, dtype=object) for part in given)), strict=True)
    return [Transform(kind, shift, power).named(name) for name, kind, shift, power in each]


def shown_estimates(fit: Summary) -> dict[str, float]:
    """Return the estimates to show. Under anisotropy one practical range would mix unlike lengths, and is hidden."""
    by_axis = {
        re.sub(rf"(?<=^{PRACTICAL_RANGE})_1", "", name)
        for name in fit.estimates
        if name.startswith(f"{PRACTICAL_RANGE}_1")
    }
    totals = {PRACTICAL_RANGE, *(f"{PRACTICAL_RANGE}:{name}" for name in fit.variables or ())}
    hidden = by_axis | totals if by_axis else set()
    return {name: value for name, value in fit.estimates.items() if name not in hidden}


def estimate_rows(fit: Summary) -> list[list[str]]:
    """Return name, estimate, standard error and interval of each parameter and coefficient."""
    rows = []
    for name, value in shown_estimates(fit).items():
        error, interval = fit.standard_errors.get(name), fit.intervals.get(name)
        unidentified = name in fit.standard_errors and error is None and any(fit.standard_errors.values())
        remark = "fixed" if name in fit.fixed else "not identified" if unidentified else _number(error, 2)
        is_endless = value is None and name in fit.fixed
        rows.append([name, "inf" if is_endless else _number(value), remark, _interval(interval)])
    for name, entry in fit.coefficients.items():
        rows.append(
            [name, _number(entry["estimate"]), _number(entry["standard_error"], 2), _interval(entry["interval"])]
        )
    return rows


def _number(value: float | None, digits: int = 5) -> str:
    return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def _interval(ends: Any) -> str:
    return "" if ends is None else f"{_number(ends[0], 4)} to {_number(ends[1], 4)}"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _setting(name: str, value: Any) -> str:
    if isinstance(value, list):
        value = " ".join(_number(part, 4) for part in value)
    shown = "" if value is True else f" {value:.4g}" if isinstance(value, float) else f" {value}"
    return name.replace("_", " ") + shown
