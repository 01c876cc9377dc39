"""The warnings of a validation: a baseline wins, the intervals are wrong, or the targets are unlike what was tested."""

import numpy as np

from lifmpi.model.distributions import Poisson, can_calibrate
from lifmpi.model.fitted import FittedModel
from lifmpi.validation import rules
from lifmpi.validation.areas import AreaPart, spans_in_words
from lifmpi.validation.baselines import BASELINES
from lifmpi.validation.batch_means import mean_and_error
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.partitions import effective_size


def baseline_warnings(
    cv: CrossValidation, fit: FittedModel, errors: np.ndarray, baselines: dict[str, np.ndarray]
) -> list[str]:
    """Warn if a baseline wins, or if the map gains nothing on the plain average. `baselines` has their errors."""

    def mean_of(scores: np.ndarray) -> float:
        return mean_and_error(cv.batch_sums(scores))[0]

    own, rmse = np.sqrt(mean_of(errors**2)), {name: np.sqrt(mean_of(one**2)) for name, one in baselines.items()}
    if own > rules.LOSING_RMSE * rmse[best := min(rmse, key=lambda name: rmse[name])]:
        return [
            f"the map loses to {BASELINES[best]}: its RMSE on held-out values is {own:.4g}, against "
            f"{rmse[best]:.4g}. Try {'covariates, or look for wrong values' if fit.selection else '--family auto'}"
        ]
    # A few extremes decide the RMSE of skewed data, so the MAE must agree.
    gain = max(rmse["average"] / (own or 1), mean_of(np.abs(baselines["average"])) / (mean_of(np.abs(errors)) or 1))
    if own and gain < rules.LOSING_RMSE and not fit.warnings_of("no-correlation"):
        return [
            f"the map is no better than the plain average: its RMSE on held-out values is {own:.4g}, against "
            f"{rmse['average']:.4g}. Add covariates, or sample closer to the targets"
        ]
    return []


def log_score_warnings(
    cv: CrossValidation, fit: FittedModel, scores: np.ndarray, baselines: dict[str, np.ndarray]
) -> list[str]:
    """Do the same for counts and the like, whose RMSE a few large values decide."""
    own = mean_and_error(cv.batch_sums(scores))[0]
    others = {name: mean_and_error(cv.batch_sums(one))[0] for name, one in baselines.items()}
    margin = np.log(rules.LOSING_RMSE)  # which such a factor on the errors adds to a normal's log score
    if own > margin + others[best := min(others, key=lambda name: others[name])]:
        return [
            f"the map loses to {BASELINES[best]}: its log score on held-out values is {own:.4g}, against "
            f"{others[best]:.4g}. {_more_variation(fit)}"
        ]
    if own >= others["average"] and not fit.warnings_of("no-correlation"):
        return [
            f"the map is no better than the plain average: its log score on held-out values is {own:.4g}, against "
            f"{others['average']:.4g}. Add covariates, or sample closer to the targets"
        ]
    return []


def bias_warnings(cv: CrossValidation, fit: FittedModel, errors: np.ndarray, is_calibrated: bool) -> list[str]:
    """Behind a link, the expectation between the sites leans on the upper tail of η, which need not be normal."""
    bias, error = mean_and_error(cv.batch_sums(errors))
    level = mean_and_error(cv.batch_sums(np.where(np.isnan(errors), np.nan, cv.truth)))[0]
    if not (fit.distribution and level) or abs(bias) < max(rules.NOTABLE_BIAS * level, 2 * error):
        return []
    first = "Add" if is_calibrated or not can_calibrate(fit.distribution) else "Fit with --calibrate, or add"
    return [
        f"the predictions of held-out values add up to {abs(bias) / level:.0%} {'more' if bias > 0 else 'less'} than "
        f"those values, so totals may be as far off. {first} covariates that explain where the values are high and low"
    ]


def _more_variation(fit: FittedModel) -> str:
    if any(fit.estimates[name] for name in fit.model.nuggets):
        return "Add covariates, or look for wrong values"
    other = "--response negative-binomial, or " if isinstance(fit.distribution, Poisson) else ""
    return f"If the values vary from site to site by more than chance, fit with {other}--start nugget=0.1"


def coverage_warnings(cv: CrossValidation, fit: FittedModel, is_covered: np.ndarray, is_calibrated: bool) -> list[str]:
    coverage, error = mean_and_error(cv.batch_sums(is_covered))
    error = max(error, np.sqrt(0.05 * 0.95 / len(np.unique(cv.rows))))  # at least the binomial one
    advice = "Fit with --calibrate"
    if is_calibrated:
        advice = "Its calibration does not mend that: calibrate --like these targets, or try another model"
    if fit.distribution:
        advice = _more_variation(fit) if coverage < 0.95 else "Try another --response"
    if coverage < min(rules.COVERAGE[0], 0.95 - 2 * error):
        return [
            f"the 95% intervals cover only {coverage:.0%} of the held-out values, so the map is less sure than it "
            f"says. {advice}"
        ]
    if coverage > max(rules.COVERAGE[1], 0.95 + 2 * error) and not is_calibrated:
        return [f"the 95% intervals cover {coverage:.1%} of the held-out values, and are wider than need be. {advice}"]
    return []


def area_warnings(cv: CrossValidation, fit: FittedModel, is_covered: np.ndarray, parts: list[AreaPart]) -> list[str]:
    """Warn if the intervals are too narrow in a part of the area, and the parts differ by more than chance."""
    if len(parts) < 2:
        return []
    coverages, errors = np.array([mean_and_error(cv.batch_sums(is_covered, part.rows)) for part in parts]).T
    worst, best = coverages.argmin(), coverages.argmax()
    # An analysis of variance, between the parts and between the batches within them. Batches without a miss agree
    # perfectly, so no part counts as surer than its share of independent values would be.
    independent = effective_size(cv.rows[:, None], cv.weights, 1.0) / len(parts)
    by_chance = np.maximum(errors**2, coverages.mean() * (1 - coverages.mean()) / independent).mean()
    excess = (coverages.var(ddof=1) - by_chance) / np.sqrt(2 / (len(parts) - 1))
    if coverages[worst] >= rules.PART_COVERAGE or excess <= rules.CLEAR_DIFFERENCE * by_chance:
        return []

    def where(part: AreaPart) -> str:
        spans = spans_in_words(part.low, part.high)
        return ", ".join(f"{name} {span}" for name, span in zip(fit.observations.coord_names, spans, strict=False))

    advice = "Fit with --regions auto"
    if fit.regions or fit.is_latent or fit.selection or fit.variables or fit.geometry.has_time:
        advice = "Map that part on its own, or add a covariate that explains it"
    return [
        f"the 95% intervals cover only {coverages[worst]:.0%} of the held-out values at {where(parts[worst])}, but "
        f"{coverages[best]:.0%} at {where(parts[best])}: the map is less sure in the first than it says. {advice}"
    ]


def distance_warnings(cv: CrossValidation, held_out: np.ndarray) -> list[str]:
    """`held_out` are the distances of the held-out values from the data."""
    distances, tested = cv.target_distances, float(np.quantile(held_out, rules.TESTED_QUANTILE))
    beyond = float(np.mean(distances > rules.UNTESTED_DISTANCE * tested))
    if beyond < rules.UNTESTED_SHARE:
        return []
    advice = "--folds gaps tests such distances"
    if cv.scheme == "gaps":
        advice = "Map fewer --times ahead" if cv.is_forecast else "--max-distance or --mask leaves them empty"
    return [
        f"{beyond:.0%} of the targets lie further from the data than anything that was tested (up to "
        f"{distances.max():.3g}, against {tested:.3g}), so the map is probably worse there than these scores. {advice}"
    ]
