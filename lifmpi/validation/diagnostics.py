"""The warnings of a validation: a baseline wins, the intervals are wrong, or the targets are unlike what was tested."""

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.validation import rules
from lifmpi.validation.areas import AreaPart, spans_in_words
from lifmpi.validation.baselines import BASELINES
from lifmpi.validation.batch_means import mean_and_error, small_sample_factor
from lifmpi.validation.folds.cross_validation import CrossValidation


def baseline_warnings(
    cv: CrossValidation, errors: np.ndarray, baselines: dict[str, np.ndarray], is_chosen: bool
) -> list[str]:
    """Warn of the best baseline that wins, or else of one that may win at the targets. `baselines` has their errors."""
    own = np.sqrt(mean_and_error(cv.batch_sums(errors**2))[0])
    rmse = {name: np.sqrt(mean_and_error(cv.batch_sums(one**2))[0]) for name, one in baselines.items()}
    names = sorted(rmse, key=lambda name: rmse[name])
    if own > rules.LOSING_RMSE * rmse[best := names[0]]:
        return [
            f"the map loses to {BASELINES[best]}: its RMSE on held-out values is {own:.4g}, against "
            f"{rmse[best]:.4g}. Try {'covariates, or look for wrong values' if is_chosen else '--family auto'}"
        ]
    sampling = np.sqrt(1 + np.divide(*cv.effective_sizes))  # the errors at the targets are a sample too
    for name in names:
        excess, error = mean_and_error(sums := cv.batch_sums(errors**2 - (rules.LOSING_RMSE * baselines[name]) ** 2))
        if excess + rules.UNLIKELY * small_sample_factor(sums) * sampling * error > 0:
            return [
                f"the map may lose to {BASELINES[name]} at the targets: its RMSE on held-out values is {own:.4g}, "
                f"against {rmse[name]:.4g}, and these are too few or too uneven to be sure of such a difference"
            ]
    return []


def coverage_warnings(cv: CrossValidation, is_covered: np.ndarray) -> list[str]:
    coverage, error = mean_and_error(cv.batch_sums(is_covered))
    error = max(error, np.sqrt(0.05 * 0.95 / len(np.unique(cv.rows))))  # at least the binomial one
    if coverage < min(rules.COVERAGE[0], 0.95 - 2 * error):
        return [
            f"the 95% intervals cover only {coverage:.0%} of the held-out values: the map is less sure than it says"
        ]
    if coverage > max(rules.COVERAGE[1], 0.95 + 2 * error):
        return [f"the 95% intervals cover {coverage:.1%} of the held-out values: they are wider than they need be"]
    return []


def area_warnings(cv: CrossValidation, fit: FittedModel, is_covered: np.ndarray, parts: list[AreaPart]) -> list[str]:
    """Warn if the intervals are too narrow in a part of the area, and the parts differ by more than chance."""
    if len(parts) < 2:
        return []
    coverages, errors = np.array([mean_and_error(cv.batch_sums(is_covered, part.rows)) for part in parts]).T
    worst, best = coverages.argmin(), coverages.argmax()
    # An analysis of variance, between the parts and between the batches within them.
    excess = (coverages.var(ddof=1) - (by_chance := np.mean(errors**2))) / np.sqrt(2 / (len(parts) - 1))
    if coverages[worst] >= rules.PART_COVERAGE or excess <= rules.CLEAR_DIFFERENCE * by_chance:
        return []

    def where(part: AreaPart) -> str:
        spans = spans_in_words(part.low, part.high)
        return ", ".join(f"{name} {span}" for name, span in zip(fit.observations.coord_names, spans, strict=False))

    advice = "Fit with --regions auto"
    if fit.regions or fit.selection or fit.variables or fit.geometry.has_time:
        advice = "Map that part on its own, or add a covariate that explains it"
    return [
        f"the 95% intervals cover only {coverages[worst]:.0%} of the held-out values at {where(parts[worst])}, but "
        f"{coverages[best]:.0%} at {where(parts[best])}: the map is less sure in the first than it says. {advice}"
    ]


def distance_warnings(cv: CrossValidation, held_out: np.ndarray, weights: np.ndarray) -> list[str]:
    """`held_out` are the distances of the held-out values from the data."""
    distances, tested = cv.target_distances, float(np.quantile(held_out, rules.TESTED_QUANTILE))
    typical = np.quantile(held_out, 0.5, weights=weights, method="inverted_cdf")
    beyond = float(np.mean(distances > rules.UNTESTED_DISTANCE * tested))
    if cv.scheme == "gaps" and beyond < rules.UNTESTED_SHARE and np.median(distances) < rules.CLOSER_TARGETS * typical:
        return [
            f"most targets lie closer to the data than a held-out site can ({np.median(distances):.3g}, against "
            f"{typical:.3g}), so the map is probably better than these scores"
        ]
    if beyond < rules.UNTESTED_SHARE:
        return []
    advice = "" if cv.scheme == "gaps" else ": --folds gaps tests such distances"
    return [
        f"{beyond:.0%} of the targets lie further from the data than anything that was tested (up to "
        f"{distances.max():.3g}, against {tested:.3g}), so the map is probably worse there than these scores{advice}"
    ]
