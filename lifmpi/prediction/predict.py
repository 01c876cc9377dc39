"""From a fit and its targets to a `Prediction`."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.estimators.settings import MAX_NEIGHBOURS
from lifmpi.model.capabilities import RESCALED, TRANSFORMED_AVERAGE, refuse_conflicts
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.parallel.peers import Peers, require_share
from lifmpi.parallel.reductions import exact_mean
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.block_kriging import block_kriging
from lifmpi.prediction.boxes import suits_boxes
from lifmpi.prediction.conditional_simulation import default_seed
from lifmpi.prediction.kriging import conditioning_for, krige_targets
from lifmpi.prediction.outputs import OutputVariable, output_variables
from lifmpi.prediction.results import Kriged, Prediction, QuantilesAndThresholds, join_variables, of_variable
from lifmpi.prediction.summaries import summarise_variable, tail_warnings, with_response
from lifmpi.prediction.targets.checks import Targets
from lifmpi.prediction.totals import Terms, totals
from lifmpi.system.errors import check_count

_SEED_STRIDE = 2**40  # between the random streams of a fit's complete parts


def predict(
    team: Team,
    fit: FittedModel,
    targets: Targets,
    neighbours: int | None,
    samples: int,
    seed: int | None,
    questions: QuantilesAndThresholds,
) -> Prediction:
    """Collective: return the results for this rank's own targets."""
    check_count("samples", samples, 0)
    check_count("seed", seed, 0)
    check_count("neighbours", neighbours)
    peers, samples, neighbours = team.peers, int(samples or 0), int(neighbours or 0)
    check_request(
        fit.method, fit.is_rescaled, bool(fit.scale_of_field), bool(targets.areas), neighbours, samples, questions
    )
    check_count("neighbours", min(neighbours, fit.n), 0, MAX_NEIGHBOURS)
    _check_memory(fit, peers.count(len(targets.coords)), samples, questions, peers)
    seed = default_seed(fit, targets.coords, peers) if seed is None and samples else int(seed or 0)
    targets = _in_boxes_if_suited(fit, targets, neighbours, peers)
    mean, variance, simulated, factors = _krige_parts(team, fit, targets, neighbours, samples, seed)
    variables, each = output_variables(fit), []
    for label, variable in enumerate(variables):
        # Averages over areas are on the scale of the data already, and nobody measures them.
        transform = Transform() if targets.areas else variable.transform
        nugget = np.zeros(len(mean)) if targets.areas else fit.nuggets_at(targets.coords, label)
        own = variable.columns
        nugget = nugget[:, None] * factors[:, own] ** 2
        draws = simulated[:, own] if samples else None
        each.append(
            summarise_variable(team.threads, transform, mean[:, own], variance[:, own], nugget, draws, questions)
        )
    warnings = targets.warnings or _sign_warnings(fit, variables, mean, peers)
    if fit.distribution and not targets.areas:
        each = [with_response(team.threads, fit.distribution, each[0], variance[:, 0])]
        warnings = (*warnings, *tail_warnings(fit, mean[:, 0], np.sqrt(variance[:, 0]), peers))
    return replace(join_variables(each), warnings=warnings)


def with_local_parameters(prediction: Prediction, fit: FittedModel, coords: np.ndarray) -> Prediction:
    """They are empty wherever the prediction is."""
    rows = np.flatnonzero(np.isfinite(of_variable(prediction, 0).sd))
    found = fit.local_covariance.values_at(fit.geometry.points(coords[rows]))
    columns = np.full((len(found), len(coords)), np.nan)
    columns[:, rows] = [*found.values()]
    return replace(prediction, parameters=dict(zip(found, columns, strict=True)))


def predict_totals(
    team: Team, fit: FittedModel, targets: Targets, terms: Terms, neighbours: int | None, seed: int | None
) -> tuple[list[dict[str, Any]], list[str]]:
    """Collective: return the totals over the targets of all ranks, and any warnings."""
    check_count("seed", seed, 0)
    check_count("neighbours", neighbours)
    peers, neighbours = team.peers, int(neighbours or 0)
    check_request(fit.method, False, False, False, neighbours, 0, QuantilesAndThresholds())
    check_count("neighbours", min(neighbours, fit.n), 0, MAX_NEIGHBOURS)
    seed = default_seed(fit, targets.coords, peers) if seed is None else int(seed)
    return totals(team, fit, _in_boxes_if_suited(fit, targets, neighbours, peers), terms, neighbours, seed)


def _in_boxes_if_suited(fit: FittedModel, targets: Targets, neighbours: int, peers: Peers) -> Targets:
    return targets if not neighbours and suits_boxes(fit, targets.steps, peers) else replace(targets, steps=None)


def check_request(
    method: str,
    is_rescaled: bool,
    has_transform: bool,
    is_average: bool,
    neighbours: int,
    samples: int,
    questions: QuantilesAndThresholds,
) -> None:
    features = {"predict --neighbours": neighbours, "predict --samples": samples, RESCALED: is_rescaled}
    features |= {"--over": is_average, TRANSFORMED_AVERAGE: is_average and has_transform}
    features |= {f"--{name}": asked is not None for name, asked in vars(questions).items()}
    refuse_conflicts({f"--method {method}", *(feature for feature, holds in features.items() if holds)})


def _check_memory(fit: FittedModel, count: int, samples: int, questions: QuantilesAndThresholds, peers: Peers) -> None:
    columns, answers = len(fit.observations.value_names), [one for one in vars(questions).values() if one is not None]
    arrays = (9 if fit.scale_of_field else 3) + 2 * sum(map(np.size, answers))
    need = count * (8 * arrays * columns + 16) + 100 * fit.n + 8 * samples * columns * (3 * count + fit.n)
    require_share(peers, need / peers.size, f"predicting at {count:,} sites", "use fewer targets or samples at a time")


def _krige_parts(team: Team, fit: FittedModel, targets: Targets, neighbours: int, samples: int, seed: int) -> Kriged:
    """Krige each complete part of the fit: a set of replicates with the same gaps, or all variables stacked."""
    parts = []
    for columns, shifts, part in fit.complete_parts(team.peers):
        (known, count), own_seed = conditioning_for(team, part, neighbours), seed + columns[0] * _SEED_STRIDE
        if targets.areas:
            kriged = block_kriging(
                team, part, known, targets, count, fit.scale_of_field, shifts[: part.replicates], samples, own_seed
            )
        else:
            kriged = krige_targets(team, part, known, targets, count, samples, own_seed)
            kriged.mean[...] += shifts
            kriged.samples[...] += shifts[:, None]
        parts.append((columns, kriged))
        del known  # before the next part's sites are sorted
    if len(parts) == 1:
        return parts[0][1]
    shape = len(targets.coords), len(fit.observations.value_names)
    joined = Kriged(np.empty(shape), np.empty(shape), np.empty((*shape, samples)), np.empty(shape))
    for columns, kriged in parts:
        for whole, own in zip(joined, kriged, strict=True):
            whole[:, columns] = own
    return joined


def _sign_warnings(
    fit: FittedModel, variables: list[OutputVariable], mean: np.ndarray, peers: Peers
) -> tuple[str, ...]:
    warnings = []
    for variable in variables:
        predicted, observed = mean[:, variable.columns], fit.observations.values[:, variable.columns]
        negative, count = peers.count((predicted < 0).sum()), peers.count(np.isfinite(predicted).sum())
        if variable.transform or negative <= rules.NEGATIVE_SHARE * count or peers.any((observed < 0).any()):
            continue
        whose = f" of '{variable.name}'" if variable.name else ""
        warnings.append(
            f"{negative:,} of {count:,} predictions{whose} are negative, though no value is: fit with --transform "
            "sqrt or log"
        )
    return tuple(warnings)


def nugget_warnings(fit: FittedModel, prediction: Prediction, peers: Peers) -> list[str]:
    """Collective. After a transform, a sum of `mean` or of samples lacks what the nugget adds to the expectation."""
    warnings = []
    for label, variable in enumerate(output_variables(fit)):
        own = of_variable(prediction, label)
        if own.mean_observed is None or not peers.any(np.isfinite(own.mean).any()):
            continue
        parts = own.mean_observed - own.mean, np.abs(own.mean_observed)
        gap, size = (exact_mean(peers, one.ravel()) for one in parts)
        if abs(gap) > rules.NUGGET_SHARE * size:
            whose = f" of '{variable.name}'" if variable.name else ""
            warnings.append(
                f"mean and samples{whose} add up to {abs(gap) / size:.0%} {'less' if gap > 0 else 'more'} than "
                "mean_observed, since they leave out the nugget. If that is real variation and not error, map "
                "mean_observed, and take sums from --total"
            )
    return warnings
