"""What a validation says against a map, in plain words."""

import numpy as np

from lifmpi.validation.baselines import BASELINES
from lifmpi.validation.folds.design import Trial, mean_and_error, small_sample_factor

_LOSES = 1.02  # times a baseline's RMSE
_UNLIKELY = 1.645  # standard errors, for one chance in twenty
_NARROW, _WIDE = 0.91, 0.99
_CLOSER = 0.6  # times the typical held-out distance
_FURTHER, _MANY = 1.25, 0.05  # times the held-out distances; and the share of targets beyond that which matters


def against_baselines(trial: Trial, errors: np.ndarray, theirs: dict[str, np.ndarray], is_chosen: bool) -> list[str]:
    """Warn of the best baseline that wins, or else of one that may well win at the targets."""
    own = np.sqrt(mean_and_error(trial.by_stretch(errors**2))[0])
    rmse = {name: np.sqrt(mean_and_error(trial.by_stretch(one**2))[0]) for name, one in theirs.items()}
    names = sorted(rmse, key=lambda name: rmse[name])
    if own > _LOSES * rmse[best := names[0]]:
        return [
            f"the map loses to {BASELINES[best]}: its RMSE on held-out values is {own:.4g}, against "
            f"{rmse[best]:.4g}. Try {'covariates, or look for wrong values' if is_chosen else '--family auto'}"
        ]
    sampling = np.sqrt(1 + np.divide(*trial.independent))  # the errors at the targets are a sample too
    for name in names:
        excess, error = mean_and_error(sums := trial.by_stretch(errors**2 - (_LOSES * theirs[name]) ** 2))
        if excess + _UNLIKELY * small_sample_factor(sums) * sampling * error > 0:
            return [
                f"the map may lose to {BASELINES[name]} at the targets: its RMSE on held-out values is {own:.4g}, "
                f"against {rmse[name]:.4g}, and these are too few or too uneven to be sure of such a difference"
            ]
    return []


def about_intervals(trial: Trial, is_covered: np.ndarray) -> list[str]:
    coverage, error = mean_and_error(trial.by_stretch(is_covered))
    error = max(error, np.sqrt(0.05 * 0.95 / len(np.unique(trial.rows))))
    if coverage < min(_NARROW, 0.95 - 2 * error):
        return [
            f"the 95% intervals cover only {coverage:.0%} of the held-out values: the map is less sure than it says"
        ]
    if coverage > max(_WIDE, 0.95 + 2 * error):
        return [f"the 95% intervals cover {coverage:.1%} of the held-out values: they are wider than they need be"]
    return []


def about_reach(trial: Trial, held_out: np.ndarray, weights: np.ndarray) -> list[str]:
    """`held_out` are the distances of the held-out values from the data."""
    distances, tested = trial.target_distances, float(np.quantile(held_out, 0.995))
    typical = np.quantile(held_out, 0.5, weights=weights, method="inverted_cdf")
    beyond = float(np.mean(distances > _FURTHER * tested))
    if trial.scheme == "gaps" and beyond < _MANY and np.median(distances) < _CLOSER * typical:
        return [
            f"most targets lie closer to the data than a held-out site can ({np.median(distances):.3g}, against "
            f"{typical:.3g}), so the map is probably better than these scores"
        ]
    if beyond < _MANY:
        return []
    advice = "" if trial.scheme == "gaps" else ": --folds gaps tests such distances"
    return [
        f"{beyond:.0%} of the targets lie further from the data than anything that was tested (up to "
        f"{distances.max():.3g}, against {tested:.3g}), so the map is probably worse there than these scores{advice}"
    ]
