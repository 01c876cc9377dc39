"""The fitted model, written out in HTML."""

import re
from html import escape

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.model.parameters import CORRELATION, VARIANCE, Values
from lifmpi.model.structure import Structure

_SUBSCRIPTS = " ₁₂₃"


def formula(fit: FittedModel) -> list[str]:
    """Return lines of HTML."""
    if fit.variables:
        return _of_several(fit)
    observations, covariance, taper = fit.observations, fit.covariance, fit.model.taper
    name = _name(observations.value_names[0]) if fit.replicates == 1 else "value"
    name = fit.scale.named(name)
    structures, values = covariance.model.structures, covariance.values
    terms = [f"{_number(values[one.variance])} · {_correlation(one, values)}" for one in structures]
    lines = [
        f"{name}(s) = mean(s) + field(s) + noise",
        f"mean(s) = {_mean(fit)}",
        f"cov(field(s), field(t)) = {' + '.join(terms)}" + " · taper(u)" * bool(taper),
    ]
    lines += _correlations(fit)
    if taper:
        lines.append(f"taper(u) = (1 − u)⁴ (1 + 4u) below 1, and 0 beyond, with u = distance / {_number(taper)}")
    lines.append(f"var(noise) = {_number(covariance.nugget)}" + " + noise_sd(s)²" * (observations.noise_sd is not None))
    if fit.replicates > 1:
        shared = "covariance" if fit.trend.is_per_replicate else "mean"
        lines.append(f"The {fit.replicates:,} replicates share the {shared}. Their fields and noise are independent.")
    if fit.regions:
        lines.append(f"Variance and range are typical values: they vary smoothly over {len(fit.regions):,} regions.")
    return lines


def _of_several(fit: FittedModel) -> list[str]:
    lines, structures = [], fit.covariance.model.structures
    for label, variable in enumerate(fit.model.variables):
        own = fit.alone(label)
        lines.append(
            f"{own.scale.named(name := _name(variable))}(s) = {_mean(own)} + field<sub>{name}</sub>(s) + noise"
        )
    terms = []
    for one in structures:
        variance, correlation = one.name(VARIANCE.stem), one.name(CORRELATION.stem)
        terms.append(f"√({variance}:a · {variance}:b) · {correlation}:a:b · {_correlation(one, fit.covariance.values)}")
    return [
        *lines,
        f"cov(field<sub>a</sub>(s), field<sub>b</sub>(t)) = {' + '.join(terms)}",
        *_correlations(fit),
        "cov(noise<sub>a</sub>, noise<sub>b</sub>) = √(nugget:a · nugget:b) · nugget_correlation:a:b at one site",
    ]


def _correlation(structure: Structure, values: Values) -> str:
    mark = _mark(structure)
    if not structure.temporal or values[str(structure.time_range)] == np.inf:
        return f"c{mark}(r{mark})"
    _, interaction, dim = structure.time_curve(values)
    shrunk = f" / ψ{mark}<sup>{_number(interaction / 2)}</sup>" * bool(interaction)
    return f"ψ{mark}<sup>{_number(-dim / 2)}</sup> · c{mark}(r{mark}{shrunk})"


def _correlations(fit: FittedModel) -> list[str]:
    lines, values = [], fit.covariance.values
    for structure in fit.covariance.model.structures:
        smoothness = ""
        if structure.smoothness:
            own = structure.has_own_smoothness
            smoothness = ", with ν = " + (
                "(smoothness:a + smoothness:b) / 2" if own else _number(values[structure.smoothness])
            )
        lines.append(f"c{_mark(structure)}(r) = {_typeset(structure.formula)}{smoothness}")
        lines += _distance(structure, values, fit.observations.coord_names)
    lines += [f"Times are in {escape(str(fit.time_unit))}."] * bool(fit.space_time)
    return lines + ["chord is the straight distance in km through a sphere of radius 6371 km."] * fit.lonlat


def _mean(fit: FittedModel) -> str:
    trend, own = fit.trend, fit.replicates * fit.trend.is_per_replicate
    text = "the replicate's intercept" * bool(own)
    for at, (name, entry) in enumerate(list(fit.coefficients.items())[own:], start=bool(own)):
        sign = ("−" if entry["estimate"] < 0 else "") if at == 0 else " − " if entry["estimate"] < 0 else " + "
        # Coordinates in the millions cancel most of the intercept's digits.
        text += sign + _number(abs(entry["estimate"]), 9 if trend.mean == "linear" else 5)
        text += "" if at == 0 and trend.mean != "zero" else f" · {_name(name)}"
    if trend.western_edge is not None:
        text += f", with longitude from {_number(trend.western_edge)} to {_number(trend.western_edge + 360)}"
    return text or "0"


def _distance(structure: Structure, values: Values, coord_names: tuple[str, ...]) -> list[str]:
    lags, mark, notes = [f"Δ{_name(name)}" for name in coord_names], _mark(structure), []
    time = lags.pop() if structure.space_time else ""
    ranges = [_number(values[name]) for name in structure.ranges]
    if structure.anisotropy == "none":
        lags = ["chord" if structure.lonlat else f"‖{', '.join(lags)}‖" if time else "‖s − t‖"]
    elif len(structure.angles) > 1:
        lags = [f"({_combination(structure.direction(values, name), lags)})" for name in structure.ranges]
    elif structure.angle:
        x, y = lags
        lags = [f"({x} cos θ{mark} + {y} sin θ{mark})", f"({y} cos θ{mark} − {x} sin θ{mark})"]
        notes = [f"θ{mark} = {_number(values[structure.angle])}°"]
    elif structure.lonlat or structure.anisotropy == "layered":
        lags = ["chord" if structure.lonlat else f"‖{lags[0]}, {lags[1]}‖", lags[2]]
    terms = [f"{lag} / {length}" for lag, length in zip(lags, ranges, strict=True)]
    if time and (length := values[str(structure.time_range)]) < np.inf:
        if structure.temporal:
            power = _number(2 * structure.time_curve(values)[0])
            notes.append(f"ψ{mark} = 1 + (|{time}| / {_number(length)})<sup>{power}</sup>")
        else:
            terms.append(f"{time} / {_number(length)}")
    if len(terms) == 1:
        return [f"r{mark} = {terms[0]}", *notes]
    return [f"r{mark}² = {' + '.join(f'({term})²' for term in terms)}", *notes]


def _combination(weights: np.ndarray, lags: list[str]) -> str:
    terms = (f"{_number(weight, 4)} {lag}" for weight, lag in zip(weights, lags, strict=False))
    return " + ".join(terms).replace("+ −", "− ")


def _mark(structure: Structure) -> str:
    return _SUBSCRIPTS[structure.number].strip()


def _typeset(text: str) -> str:
    return re.sub(r"_{(.*?)}", r"<sub>\1</sub>", re.sub(r"\^{(.*?)}", r"<sup>\1</sup>", text))


def _name(column: str) -> str:
    return f"<var>{escape(column)}</var>"


def _number(value: float, digits: int = 5) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return (mantissa + (f" × 10<sup>{int(exponent)}</sup>" if exponent else "")).replace("-", "−")
