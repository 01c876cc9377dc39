"""The fitted model, written out in HTML."""

from html import escape

from lifmpi.api.fit import Fit

CORRELATIONS = {
    "matern": "2<sup>1−ν</sup> / Γ(ν) · r<sup>ν</sup> · K<sub>ν</sub>(r)",
    "exponential": "exp(−r)",
    "gaussian": "exp(−r²)",
    "powered-exponential": "exp(−r<sup>ν</sup>)",
    "rational-quadratic": "(1 + r²)<sup>−({dim}/2 + ν)</sup>",
}


def formula(fit: Fit) -> list[str]:
    """Return lines of HTML."""
    observations, values = fit._basis.observations, fit.estimates
    name = _name(observations.value_names[0]) if fit.replicates == 1 else "value"
    correlation = CORRELATIONS[fit.family].format(dim=len(observations.coord_names))
    taper = fit.settings.get("taper")
    lines = [
        f"{name}(s) = mean(s) + field(s) + noise",
        f"mean(s) = {_mean(fit)}",
        f"cov(field(s), field(t)) = {_number(values['variance'])} · c(r)" + " · taper(u)" * bool(taper),
        f"c(r) = {correlation}" + (f", with ν = {_number(values['smoothness'])}" if "smoothness" in values else ""),
        *_distance(fit),
    ]
    if taper:
        lines.append(f"taper(u) = (1 − u)⁴ (1 + 4u) below 1, and 0 beyond, with u = distance / {_number(taper)}")
    lines.append(f"var(noise) = {_number(values['nugget'])}" + " + noise_sd(s)²" * (observations.noise_sd is not None))
    if fit.replicates > 1:
        lines.append(f"The {fit.replicates:,} replicates share the mean. Their fields and noise are independent.")
    if fit.regions:
        lines.append(f"Variance and range are typical values: they vary smoothly over {len(fit.regions):,} regions.")
    return lines


def _mean(fit: Fit) -> str:
    text, trend = "", fit._basis.trend
    for at, (name, entry) in enumerate(fit.coefficients.items()):
        sign = ("−" if entry["estimate"] < 0 else "") if at == 0 else " − " if entry["estimate"] < 0 else " + "
        # Coordinates in the millions cancel most of the intercept's digits.
        text += sign + _number(abs(entry["estimate"]), 9 if trend.mean == "linear" else 5)
        text += "" if at == 0 and trend.mean != "zero" else f" · {_name(name)}"
    if trend.western_edge is not None:
        text += f", with longitude from {_number(trend.western_edge)} to {_number(trend.western_edge + 360)}"
    return text or "0"


def _distance(fit: Fit) -> list[str]:
    lags = [f"Δ{_name(name)}" for name in fit._basis.observations.coord_names]
    notes = ["chord is the straight distance in km through a sphere of radius 6371 km."] * fit.lonlat
    if fit.anisotropy == "none":
        return [f"r = {'chord' if fit.lonlat else '‖s − t‖'} / {_number(fit.estimates['range'])}", *notes]
    if fit.anisotropy == "rotated":
        x, y = lags
        lags = [f"({x} cos θ + {y} sin θ)", f"({y} cos θ − {x} sin θ)"]
        notes = [f"θ = {_number(fit.estimates['angle'])}°"]
    elif fit.lonlat:
        lags = ["chord", lags[2]]
    terms = [f"({lag} / {_number(fit.estimates[f'range_{axis + 1}'])})²" for axis, lag in enumerate(lags)]
    return [f"r² = {' + '.join(terms)}", *notes]


def _name(column: str) -> str:
    return f"<var>{escape(column)}</var>"


def _number(value: float, digits: int = 5) -> str:
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return (mantissa + (f" × 10<sup>{int(exponent)}</sup>" if exponent else "")).replace("-", "−")
