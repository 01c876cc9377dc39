"""The default fit: build the conditional filter at an estimate, maximise the LIF loss, and repeat.

On data that no model fits exactly the rounds drift or oscillate, so the Vecchia likelihood judges every step.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.inference.ascent import at_level
from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.problem import Problem
from lifmpi.methods.lif.loss import Loss, LossPoint
from lifmpi.methods.lif.optimiser import maximise_loss
from lifmpi.model.parameters import Values

# LIF and the likelihood are different estimators, and chance alone sets their optima about so many units apart.
_ALLOWANCE = 0.5
# Where the model holds, any filter gives a consistent estimate, so a second step is far shorter than the first.
_CONTRACTION = 0.25


@dataclass(frozen=True)
class Rounds:
    accepted: Evaluation
    optimum: LossPoint  # of the last round
    converged: bool
    is_current: bool = False  # whether that is the loss at the accepted point, with its filter


def run_rounds(loss: Loss, likelihood: Likelihood, start: Values, neighbours: int, most_rounds: int = 6) -> Rounds:
    """Go on until a step is shorter than a standard error, fails to shrink, or is refused and so halved."""
    problem, here = loss.problem, likelihood.at(start, neighbours)
    highest, previous = here.height, np.inf
    for _ in range(most_rounds):
        loss.filter_at(here)
        optimum, _ = maximise_loss(loss, here.values, tolerance=0.1, reduction=0.1, budget=5)
        if optimum.values == here.values:
            return Rounds(here, optimum, True, is_current=True)
        step = problem.space.vector(optimum.values) - problem.space.vector(here.values)
        length = np.sqrt(max(step @ optimum.curvature @ step / 2 * problem.count / loss.weighted_rows, 0.0))
        trial = likelihood.at(optimum.values, neighbours)
        if not trial.height > highest - _ALLOWANCE:
            trial = likelihood.at(_halfway(problem, here.values, optimum.values), neighbours)
            return Rounds(trial if trial.height > here.height else here, optimum, False)
        # Where the model holds, the likelihood gains about length² / 2.
        falls_short = length > 3 and trial.height - here.height < length**2 / 4
        here, highest = trial, max(highest, trial.height)
        if length < 1:
            return Rounds(here, optimum, True)
        if falls_short or length > max(_CONTRACTION * previous, 2):
            break
        previous = length
    return Rounds(here, optimum, False)


def _halfway(problem: Problem, start: Values, end: Values) -> dict[str, float]:
    space = problem.space
    values = space.moved(start, (space.vector(end) - space.vector(start)) / 2)
    return at_level(problem, values, (problem.level(start) + problem.level(end)) / 2)
