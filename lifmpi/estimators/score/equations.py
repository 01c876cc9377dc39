"""The stochastic score: the likelihood's gradient, with its trace estimated from N probes u of random signs.

With A = G C Gᵀ, Aⱼ = G ∂C/∂θⱼ Gᵀ and the whitened residuals r of R replicates,

    scoreⱼ = ½ Σᵣ rᵀA⁻¹AⱼA⁻¹r - R/2N Σᵤ uᵀA⁻¹Aⱼu.

The mean is profiled out. Blocks of right-hand sides are fixed, and shared out among ranks and threads.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.score.sites import Sites
from lifmpi.estimators.score.system import MOST_ITERATIONS, System
from lifmpi.inference.least_squares import solve_mean
from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.sites.store import residuals

BLOCK = 4  # larger blocks save hardly any iterations after the filter, and leave fewer to share out


@dataclass(frozen=True)
class Scores:
    values: dict[str, float]
    gradient: np.ndarray  # in the free parameters, on the search scale
    traces: np.ndarray  # each probe's estimate of tr(A⁻¹Aⱼ), in a row
    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    iterations: int  # of the slowest block


@dataclass(frozen=True)
class _Shared:
    system: System
    rows: np.ndarray  # the replicates' mean, the regressors, and the replicates' deviations from their mean
    regressors: int
    free: tuple[str, ...]
    seed: int
    held: np.ndarray | None  # a combination of the coefficients that stays as it is


class Equations:
    def __init__(self, problem: Problem, sites: Sites, system: System, probes: int, coefficients: np.ndarray) -> None:
        """`coefficients` are a good guess at the mean's. Taking it off first spares the solves some digits."""
        self.problem, self._system, self._guess = problem, system, coefficients
        rows, first = sites.data.T.copy(), 1 + len(coefficients)
        rows[0] = residuals(sites.data[:, :first], coefficients)[:, 0]
        self._shared = _Shared(
            system,
            shared_copy(problem.team, rows),
            first - 1,
            problem.space.free,
            problem.context.seed,
            problem.mean.held,
        )
        self._allowed = MOST_ITERATIONS
        self._blocks = [("mean", range(first))]
        if problem.space.free:
            self._blocks += [("deviations", run) for run in spans(len(rows) - first, BLOCK)]
            self._blocks += [("probes", run) for run in spans(probes, BLOCK)]

    def at(self, values: Values) -> Scores | None:
        """Return None if the covariance is too near singular for the solves."""
        record = self.problem.context.journal.recall("score", values, lambda: self._compute(values))
        iterations = float(record["iterations"])
        if not np.isfinite(iterations):
            return None
        # A step that makes the solves much harder is given up early, for a shorter one.
        self._allowed = min(40 + 3 * int(iterations), MOST_ITERATIONS)
        arrays = {name: array for name, array in record.items() if name != "iterations"}
        return Scores(dict(values), iterations=int(iterations), **arrays)

    def _compute(self, values: Values) -> dict[str, np.ndarray | float]:
        problem, replicates = self.problem, self.problem.data.replicates
        self._system.update(problem.team, problem.covariance(values, derivatives=True))
        results = problem.team.map(_solve, self._blocks, self._shared, self._allowed)
        iterations = max(result[0] for result in results)
        if not np.isfinite(iterations):
            return {"iterations": iterations}
        _, squares, coefficients, inverse = results[0]
        forms, others = np.concatenate([result[1] for result in results]), replicates * (replicates > 1)
        deviations, traces = forms[1 : 1 + others], forms[1 + others :]
        trace = traces.sum(axis=0) / max(len(traces), 1)
        return {
            "iterations": iterations,
            "gradient": (replicates * (squares[0] - trace) + deviations.sum(axis=0)) / 2,
            "traces": traces,
            "coefficients": self._guess + coefficients,
            "coefficient_covariance": inverse / replicates,
        }


def _solve(block: tuple[str, range], shared: _Shared, most_iterations: int) -> tuple:
    """Return the iterations and the quadratic forms, and for the mean its coefficients and their covariance."""
    (kind, run), system = block, shared.system
    if kind == "probes":
        right = system.probes(run, shared.seed)
    else:
        rows = shared.rows[1 + shared.regressors :] if kind == "deviations" else shared.rows
        right = system.whitening.apply(rows[run.start : run.stop])
    solution, iterations = system.solve(right, most_iterations)
    if not np.isfinite(iterations):
        return (iterations,)
    if kind != "mean":
        return iterations, system.slopes(solution, right if kind == "probes" else solution, shared.free)
    gram = right @ solution.T
    coefficients, inverse = solve_mean((gram + gram.T) / 2, shared.held)
    weights = np.append(1.0, -coefficients)[None] @ solution
    return iterations, system.slopes(weights, weights, shared.free), coefficients, inverse
