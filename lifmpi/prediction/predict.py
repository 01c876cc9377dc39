"""From a fit and its targets to a `Prediction`."""

from dataclasses import replace

import numpy as np

from lifmpi.estimators.settings import MAX_NEIGHBOURS
from lifmpi.model.capabilities import TRANSFORMED_AVERAGE, refuse_conflicts
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.parallel.peers import Peers, require_share
from lifmpi.parallel.team import Team
from lifmpi.prediction.block_kriging import block_kriging
from lifmpi.prediction.boxes import suits_boxes
from lifmpi.prediction.conditional_simulation import own_seed
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.kriging import krige_targets, usual_neighbours, usual_pooling
from lifmpi.prediction.results import Prediction, Questions, answered, side_by_side
from lifmpi.prediction.targets.checks import Targets
from lifmpi.system.errors import check_count

_FEW_NEGATIVE = 0.001  # of the predictions
_STREAMS_APART = 2**40  # the seeds of a fit's parts


def predict(
    team: Team,
    fit: FittedModel,
    targets: Targets,
    neighbours: int | None,
    samples: int,
    seed: int | None,
    questions: Questions,
) -> Prediction:
    """Collective: return the results for this rank's own targets."""
    check_count("samples", samples, 0)
    check_count("seed", seed, 0)
    check_count("neighbours", neighbours)
    samples, neighbours = int(samples or 0), int(neighbours or 0)
    check_request(fit.method, bool(fit.regions), bool(fit.scale), bool(targets.areas), neighbours, samples, questions)
    check_count("neighbours", min(neighbours, fit.n), 0, MAX_NEIGHBOURS)
    peers, count, replicates = team.peers, len(targets.coords), len(fit.observations.value_names)
    total, layers = (
        peers.count(count),
        3 + 6 * bool(fit.scale) + 2 * sum(np.size(one) for one in vars(questions).values() if one is not None),
    )
    need = total * (8 * layers * replicates + 16) + 100 * fit.n + samples * replicates * 8 * (3 * total + fit.n)
    require_share(peers, need / peers.size, f"predicting at {total:,} sites", "use fewer targets or samples at a time")
    seed = own_seed(fit, targets.coords, peers) if seed is None and samples else int(seed or 0)

    parts, steps = [], targets.steps if not neighbours and suits_boxes(fit, targets.steps, peers) else None
    for columns, shifts, part in fit.complete_parts(peers):
        known = None if neighbours else Conditioning.of_all_sites(team, part)
        known = known or Conditioning.of(team, part, usual_pooling(part, neighbours))
        nearest = usual_neighbours(part, known, neighbours)
        if targets.areas:
            averages = [
                block_kriging(
                    team, part, known, targets, nearest, fit.scale.of_variable(label), shifts[: part.replicates], label
                )
                for label in range(len(fit.model.nuggets))
            ]
            mean, variance = np.concatenate(averages, axis=2)
            drawn = np.empty((*mean.shape, 0))
        else:
            mean, variance, drawn = krige_targets(
                team, part, known, replace(targets, steps=steps), nearest, samples, seed + columns[0] * _STREAMS_APART
            )
            mean += shifts
            drawn += shifts[:, None]
        parts.append(
            (columns, mean, variance if fit.variables or (targets.areas and fit.scale) else variance[:, :1], drawn)
        )
        del known
    _, mean, variance, drawn = parts[0]
    if len(parts) > 1:
        mean, variance, drawn = (np.empty((count, replicates, *more)) for more in ((), (), (samples,)))
        for columns, *arrays in parts:
            mean[:, columns], variance[:, columns], drawn[:, columns] = arrays
    results = []
    for label, name in enumerate(fit.model.nuggets):
        own = slice(label, label + 1) if fit.variables else slice(None)
        scale, nugget = (Transform(), 0.0) if targets.areas else (fit.scale.of_variable(label), fit.estimates[name])
        draws = drawn[:, own] if samples else None
        results.append(answered(team.threads, scale, mean[:, own], variance[:, own], nugget, draws, questions))
    prediction = side_by_side(results) if fit.variables else results[0]
    return replace(prediction, warnings=targets.warnings or tuple(_about_signs(fit, mean, peers)))


def check_request(
    method: str,
    has_regions: bool,
    has_transform: bool,
    is_average: bool,
    neighbours: int,
    samples: int,
    questions: Questions,
) -> None:
    features = {"predict --neighbours": neighbours, "predict --samples": samples, "--regions": has_regions}
    features |= {"--over": is_average, TRANSFORMED_AVERAGE: is_average and has_transform}
    features |= {f"--{name}": asked is not None for name, asked in vars(questions).items()}
    refuse_conflicts({f"--method {method}", *(feature for feature, holds in features.items() if holds)})


def _about_signs(fit: FittedModel, mean: np.ndarray, peers: Peers) -> list[str]:
    warnings = []
    for label, words in enumerate([f" of '{name}'" for name in fit.variables or ()] or [""]):
        own = slice(label, label + 1) if fit.variables else slice(None)
        negative, count = peers.count((mean[:, own] < 0).sum()), peers.count(np.isfinite(mean[:, own]).sum())
        if fit.scale.of_variable(label) or negative <= _FEW_NEGATIVE * count:
            continue
        if not peers.any((fit.observations.values[:, own] < 0).any()):
            warnings.append(
                f"{negative:,} of {count:,} predictions{words} are negative, though no value is: fit with --transform "
                "sqrt or log"
            )
    return warnings
