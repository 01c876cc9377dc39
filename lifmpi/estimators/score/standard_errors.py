"""The covariance of the estimate: I⁻¹ (J + V/N) I⁻¹.

I is the information, Iⱼₖ = R/2 tr(A⁻¹AⱼA⁻¹Aₖ), from further probes. J is the variance of the exact score, which is I
unless the scatter of Vecchia's scores shows that the model fits badly. V is what one of the N probes adds.
"""

import numpy as np

from lifmpi.estimators.score.equations import Scores
from lifmpi.estimators.score.system import System
from lifmpi.inference.likelihood import VecchiaPoint
from lifmpi.inference.problem import Problem
from lifmpi.inference.sandwich import rescaled, sandwich
from lifmpi.linalg.quadratic import larger_of, stable_inverse

_ENOUGH_PROBES = 16  # to estimate their own error from their scatter
_ACCURACY = 0.02  # of a standard error
_TOLERANCE = 1e-4  # of the solves; the information errs by about its square


def covariance_at(problem: Problem, system: System, scores: Scores, vecchia: VecchiaPoint) -> tuple[np.ndarray, float]:
    """Return the covariance, and the largest ratio of the probes' error to a standard error."""
    rough, traces, replicates = vecchia.fisher, scores.traces, problem.data.replicates
    # In a direction that the data hardly see, a few probes can give any figure, even a negative one.
    fisher = larger_of(rough / 4, _information(problem, system, scores, vecchia))
    variance = fisher + rescaled(larger_of(rough, vecchia.score_scatter) - rough, rough, fisher)
    centred = (traces - traces.mean(axis=0)) * replicates / 2
    one_probe = np.einsum("ui,uj->ij", centred, centred) / max(len(traces) - 1, 1)
    if len(traces) < _ENOUGH_PROBES:  # a Gaussian probe under perfect whitening has this variance
        one_probe = larger_of(replicates * fisher, one_probe)
    covariance = sandwich(fisher, variance + one_probe / len(traces))
    known = np.isfinite(np.diag(covariance)) & (np.diag(covariance) > 0)
    shares = np.diag(sandwich(fisher, one_probe / len(traces)))[known] / np.diag(covariance)[known]
    return covariance, float(np.sqrt(shares.max(initial=0.0)))


def _information(problem: Problem, system: System, scores: Scores, vecchia: VecchiaPoint) -> np.ndarray:
    """Where the solves fail, Vecchia's information stands in."""
    free, first = problem.space.free, len(scores.traces)
    # A logarithm with the standard error s rests on about 2/s² eigenvalues, over which each probe averages.
    variances = (
        np.diag(stable_inverse(vecchia.fisher))[np.array(free) != problem.model.nugget] * problem.data.replicates
    )
    count = int(np.clip(variances.max(initial=0.0) / (2 * _ACCURACY) ** 2, 4, 32))

    def compute() -> dict[str, np.ndarray]:
        system.update(problem.team, problem.covariance(scores.values, derivatives=True))
        terms = problem.team.map(_one_probe, range(first, first + count), system, free, problem.context.seed)
        return {"mean": np.mean(terms, axis=0)}

    mean = problem.context.journal.recall("information", scores.values, compute)["mean"]
    return problem.data.replicates * (mean + mean.T) / 4 if np.isfinite(mean).all() else vecchia.fisher


def _one_probe(number: int, system: System, free: tuple[str, ...], seed: int) -> np.ndarray:
    """Return uᵀA⁻¹AⱼA⁻¹Aₖu."""
    probe = system.probes(range(number, number + 1), seed)
    images = system.whitening.apply(np.concatenate(list(system.derivatives(probe, free))))
    # Confounded parameters have nearly the same images. In an orthogonal basis their difference is solved for as well.
    basis, mixture = np.linalg.qr(images.T)
    solution, iterations = system.solve(np.vstack([probe, basis.T]), tolerance=_TOLERANCE)
    if not np.isfinite(iterations):
        return np.full((len(free), len(free)), np.nan)
    others = system.whitening.apply(np.concatenate(list(system.derivatives(solution[:1], free))))
    return others @ solution[1:].T @ mixture
