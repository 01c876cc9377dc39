"""Scoring a map against values that were measured at its targets."""

from collections.abc import Sequence

import numpy as np

from lifmpi.data.columns.names import listing, matches
from lifmpi.data.observations import CENSORING, EXPOSURE, TRIALS, Observations
from lifmpi.data.variables import only_variable
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.prediction.results import Prediction, of_variable
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system.errors import InputError


def scored_columns(score: Sequence[str], observations: Observations) -> tuple[int, Sequence[str]]:
    """Return the index of the variable that `--score` is about, and its columns, which end in any trials."""
    if score and (TRIALS in observations.extras or EXPOSURE in observations.extras):
        if not observations.size_column:
            raise InputError("--score needs the trials or the exposure, whose column this fit does not name")
        return 0, [*score, observations.size_column]
    if not (score and observations.variables):
        return 0, score
    way_out = f"Give --score VARIABLE=COLUMN, such as {observations.variables[0]}=measured"
    if len(score) > 1:
        raise InputError(f"--score takes one variable at a time. {way_out}")
    variable, _, column = (word.strip() for word in score[0].partition("="))
    if not (found := matches(variable, observations.variables)):
        raise InputError(f"the fit has no variable '{variable}', but {listing(observations.variables)}. {way_out}")
    return found[0], [column or variable]


def checked_truth(
    observations: Observations,
    variable: int,
    truth: np.ndarray,
    measured: np.ndarray | None,
    coords: np.ndarray,
    rows: Rows,
) -> tuple[np.ndarray, list[str]]:
    """Collective: return the values to score against, and warnings if the scores would mislead."""
    from lifmpi.prediction.scores import scoring_warnings

    if observations.variables:
        observations = only_variable(observations, variable, rows.peers)
    replicates = len(observations.value_names)
    if truth.shape[1] != replicates + bool(observations.size_column):
        raise InputError(f"--score needs a column for each of the fit's {replicates} value columns")
    truth = in_gaps_only(truth, measured, variable)
    warnings = scoring_warnings(observations, coords, truth[:, :replicates], rows)
    if CENSORING in observations.extras:
        warnings.append("--score takes a value beyond a limit for that limit: `lifmpi validate` scores it as censored")
    return truth, warnings


def in_gaps_only(truth: np.ndarray, measured: np.ndarray | None, variable: int) -> np.ndarray:
    """A filled map keeps the `measured` values, so only its gaps are scored. `truth` is (m, replicates)."""
    if measured is None:
        return truth
    return np.where(np.isnan(measured[:, variable : variable + truth.shape[1]]), truth, np.nan)


def score_map(
    fit: FittedModel, prediction: Prediction, variable: int, truth: np.ndarray, peers: Peers
) -> dict[str, float]:
    """Collective. The prediction has a row for each target, and `truth` is (m, replicates and any trials)."""
    from lifmpi.prediction.response_scores import Forecasts, response_scores
    from lifmpi.prediction.scores import scores

    own = of_variable(prediction, variable)
    if distribution := fit.distribution:
        assert own._normal
        sizes = truth[:, 1] if truth.shape[1] > 1 else np.ones(len(truth))
        return response_scores(Forecasts(distribution, truth[:, 0], sizes, *(one[:, 0] for one in own._normal)), peers)
    scaled = (fit.scale.of_variable(variable), *own._normal) if own._normal else None
    return scores(truth, own.mean.reshape(truth.shape), own.sd_observed[:, None], peers, scaled)
