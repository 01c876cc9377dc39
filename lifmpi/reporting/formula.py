"""The fitted model, written out in HTML."""

import re
from html import escape

import numpy as np

from lifmpi.data.geometry import EARTH_RADIUS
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
    covariance_text = " + ".join(terms) + (" · taper(u)" if taper else "")
    lines = [
        *(_response(name, fit) if fit.distribution else [f"{name}(s) = mean(s) + field(s) + noise"]),
        f"mean(s) = {_mean(fit)}",
        f"cov(field(s), field(t)) = {covariance_text}",
    ]
    lines += _correlations(fit)
    if taper:
        lines.append(f"taper(u) = (1 − u)⁴ (1 + 4u) below 1, and 0 beyond, with u = distance / {_number(taper)}")
    known_noise = "" if observations.noise_sd is None else " + noise_sd(s)²"
    if covariance.nugget or not fit.distribution:
        lines.append(f"var(noise) = {_number(covariance.nugget)}{known_noise}")
    if fit.replicates > 1:
        shared = "covariance" if fit.trend.is_per_replicate else "mean"
        lines.append(f"The {fit.replicates:,} replicates share the {shared}. Their fields and noise are independent.")
    if fit.regions:
        lines.append(f"These are typical values: the parameters vary smoothly over {len(fit.regions):,} regions.")
    return lines


def _response(name: str, fit: FittedModel) -> list[str]:
    distribution, observations = fit.distribution, fit.observations
    assert distribution
    has_sizes = distribution.size_name in observations.extras
    size = f"{_name(observations.size_column or str(distribution.size_name))}(s) · " if has_sizes else ""
    shape = "".join(f", {one.name} {_number(fit.estimates[one.name])}" for one in distribution.parameters)
    return [
        f"{name}(s) is {distribution.name}, with expectation {size}μ(s){shape}",
        f"{distribution.link_name}(μ(s)) = mean(s) + field(s){' + noise' if fit.covariance.nugget else ''}",
    ]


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
    sub = _subscript(structure)
    if not structure.temporal or values[str(structure.time_range)] == np.inf:
        return f"c{sub}(r{sub})"
    _, interaction, dim = structure.time_curve(values)
    shrunk = f" / ψ{sub}<sup>{_number(interaction / 2)}</sup>" if interaction else ""
    return f"ψ{sub}<sup>{_number(-dim / 2)}</sup> · c{sub}(r{sub}{shrunk})"


def _correlations(fit: FittedModel) -> list[str]:
    lines, values = [], fit.covariance.values
    for structure in fit.covariance.model.structures:
        smoothness = ""
        if structure.smoothness:
            own = structure.has_own_smoothness
            smoothness = ", with ν = " + (
                "(smoothness:a + smoothness:b) / 2" if own else _number(values[structure.smoothness])
            )
        lines.append(f"c{_subscript(structure)}(r) = {_typeset(structure.formula)}{smoothness}")
        lines += _distance(structure, values, fit.observations.coord_names)
    if fit.time_unit:
        lines.append(f"Times are in {escape(fit.time_unit)}.")
    if fit.geometry.lonlat:
        lines.append(f"chord is the straight distance in km through a sphere of radius {EARTH_RADIUS:g} km.")
    return lines


def _mean(fit: FittedModel) -> str:
    trend, text, terms, first = fit.trend, "", list(fit.coefficients.items()), 0
    if trend.is_per_replicate:
        text, terms, first = "the replicate's intercept", terms[fit.replicates :], 1
    for at, (name, entry) in enumerate(terms, start=first):
        sign = ("−" if entry["estimate"] < 0 else "") if at == 0 else " − " if entry["estimate"] < 0 else " + "
        # Coordinates in the millions cancel most of the intercept's digits.
        text += sign + _number(abs(entry["estimate"]), 9 if trend.mean == "linear" else 5)
        text += "" if at == 0 and trend.mean != "zero" else f" · {_name(name)}"
    if trend.western_edge is not None:
        text += f", with longitude from {_number(trend.western_edge)} to {_number(trend.western_edge + 360)}"
    return text or "0"


def _distance(structure: Structure, values: Values, coord_names: tuple[str, ...]) -> list[str]:
    lags, sub, notes = [f"Δ{_name(name)}" for name in coord_names], _subscript(structure), []
    time = lags.pop() if structure.space_time else ""
    chord = "chord" if structure.lonlat else ""
    ranges = [_number(values[name]) for name in structure.ranges]
    if structure.anisotropy == "none":
        lags = [chord or (f"‖{', '.join(lags)}‖" if time else "‖s − t‖")]
    elif len(structure.angles) > 1:
        lags = [f"({_combination(structure.direction(values, name), lags)})" for name in structure.ranges]
    elif structure.angle:
        x, y = lags
        lags = [f"({x} cos θ{sub} + {y} sin θ{sub})", f"({y} cos θ{sub} − {x} sin θ{sub})"]
        notes = [f"θ{sub} = {_number(values[structure.angle])}°"]
    elif chord or structure.anisotropy == "layered":
        lags = [chord or f"‖{lags[0]}, {lags[1]}‖", lags[2]]
    terms = [f"{lag} / {length}" for lag, length in zip(lags, ranges, strict=True)]
    if time and (length := values[str(structure.time_range)]) < np.inf:
        if structure.temporal:
            power = _number(2 * structure.time_curve(values)[0])
            notes.append(f"ψ{sub} = 1 + (|{time}| / {_number(length)})<sup>{power}</sup>")
        else:
            terms.append(f"{time} / {_number(length)}")
    if len(terms) == 1:
        return [f"r{sub} = {terms[0]}", *notes]
    return [f"r{sub}² = {' + '.join(f'({term})²' for term in terms)}", *notes]


def _combination(weights: np.ndarray, lags: list[str]) -> str:
    terms = (f"{_number(weight, 4)} {lag}" for weight, lag in zip(weights, lags, strict=False))
    return " + ".join(terms).replace("+ −", "− ")


def _subscript(structure: Structure) -> str:
    return _SUBSCRIPTS[structure.number].strip()


def _typeset(text: str) -> str:
    return re.sub(r"_{(.*?)}", r"<sub>\1</sub>", re.sub(r"\^{(.*?)}", r"<sup>\1</sup>", text))


def _name(column: str) -> str:
    return f"<var>{escape(column)}</var>"


def _number(value: float, digits: int = 5) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return (mantissa + (f" × 10<sup>{int(exponent)}</sup>" if exponent else "")).replace("-", "−")
