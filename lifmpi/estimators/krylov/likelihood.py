"""The tapered log-likelihood and its gradient, by conjugate gradients and stochastic Lanczos quadrature.

With A = G Γ Gᵀ, whose diagonal is 1, and probes u of random signs that stay the same in every evaluation,

    log det Γ   = -2 log det G + E uᵀ (log A - A + I) u
    tr(Γ⁻¹ ∂Γ) = tr(G ∂Γ Gᵀ)  + E uᵀ (A⁻¹ - I) G ∂Γ Gᵀ u.

The first terms are exact, and the probes estimate only the small rest. Solving A x = u gives both, since conjugate
gradients carry out the Lanczos process.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.krylov.system import System, distribute
from lifmpi.inference.least_squares import solve_mean
from lifmpi.inference.likelihood import LikelihoodPoint
from lifmpi.inference.panel_solver import Solution
from lifmpi.inference.problem import Problem
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.model.trend import combination
from lifmpi.sites.draws import seed_bits

_LEAST_PROBES = 5  # fewer could not show their own error
_PROBE_STREAM = 11  # see `seed_bits`


@dataclass(frozen=True)
class TaperedEvaluation(LikelihoodPoint):
    """A singular matrix has a log-likelihood of -∞."""

    probe_error: float  # the standard error that the probes give the log-likelihood; NaN for one probe
    probe_scatter: np.ndarray  # the covariance that they give the gradient


@dataclass(frozen=True)
class _Task:
    """Right sides are the data's columns (mean of the replicates, regressors, deviations), and then the probes."""

    regressors: int  # that are solved for: none after least squares
    replicates: int
    probes: int
    bits: int
    held: np.ndarray | None  # see `solve_mean`


class TaperedLikelihood:
    def __init__(self, problem: Problem, taper: float, probes: int | None, regression: str) -> None:
        self.problem = problem.with_model(dataclasses.replace(problem.model, taper=taper))
        self._system = distribute(problem.team, problem.whole_store, taper)
        self._least_squares: np.ndarray | None = None
        regressors, replicates = len(problem.mean.trend.names), problem.data.replicates
        if regression == "ols" and regressors:
            self._least_squares = problem.team.run(_take_off_least_squares, self._system, regressors)
            regressors = 0
        columns = 1 + regressors + replicates * (replicates > 1)
        # Columns are solved eight at once, so the probes that fill the last panel are free.
        self.probes = probes or _LEAST_PROBES + -(columns + _LEAST_PROBES) % LANES
        held = problem.mean.held if regressors else None
        self._task = _Task(regressors, replicates, self.probes, seed_bits(problem.context.seed, _PROBE_STREAM), held)
        self._latest: TaperedEvaluation | None = None

    def at(self, values: Values) -> TaperedEvaluation:
        problem = self.problem

        def compute() -> dict[str, np.ndarray]:
            covariance = problem.covariance(values, derivatives=True)
            return problem.team.run(_evaluate, self._system, covariance, self._task)

        if self._latest is None or self._latest.values != values:
            record = dict(problem.context.journal.recall("krylov", values, compute))
            if self._least_squares is not None:
                record["coefficients"] = self._least_squares
            log_likelihood, probe_error = record.pop("figures").tolist()
            self._latest = TaperedEvaluation(dict(values), log_likelihood, probe_error=probe_error, **record)
        return self._latest

    def coefficient_covariance(self, best: TaperedEvaluation) -> np.ndarray:
        if self._least_squares is None:
            return best.coefficient_covariance
        covariance, count = self.problem.covariance(best.values), len(self._least_squares)
        spread = self.problem.team.run(_least_squares_covariance, self._system, covariance, count)
        return spread / self.problem.data.replicates


def _take_off_least_squares(system: System, regressors: int) -> np.ndarray:
    design = system.data[:, 1 : 1 + regressors]
    columns = system.data[:, : 1 + regressors]
    coefficients = solve_mean(system.gram(columns, columns))[0]
    system.data[:, 0] -= combination(design, coefficients)
    # The regressors go last, where they are no right sides.
    system.data = np.column_stack([system.data[:, :1], system.data[:, 1 + regressors :], design])
    return coefficients


def _least_squares_covariance(system: System, covariance: Covariance, regressors: int) -> np.ndarray:
    """Return (XᵀX)⁻¹ XᵀΓX (XᵀX)⁻¹."""
    design, parts = system.data[:, -regressors:], []
    system.matrix.assemble(covariance)
    for first in range(0, regressors, LANES):
        system.matrix.multiply(system.load(design[:, first : first + LANES]), system.other_spare)
        parts.append(system.gram(design, system.other_spare))
    inverse = stable_inverse(system.gram(design, design))
    return inverse @ np.hstack(parts)[:, :regressors] @ inverse


def _evaluate(system: System, covariance: Covariance, task: _Task) -> dict:
    replicates, free = task.replicates, covariance.by
    traces = system.assemble(covariance)
    sweep = _Sweep(system, covariance, task)
    if traces.singular or not all(map(sweep.add_panel, range(0, sweep.columns + task.probes, LANES))):
        vector, matrix = np.zeros(len(free)), np.zeros((len(free),) * 2)
        nothing = {"coefficients": [], "coefficient_covariance": [], "fisher": matrix, "probe_scatter": matrix}
        return {"figures": [-np.inf, np.nan], "gradient": vector, **nothing}

    # A column for each probe: the log-likelihood and its gradient, as that probe alone would give them.
    constant = traces.log_determinant - system.sites * np.log(2 * np.pi) / 2
    exact = np.append(constant, -traces.derivatives / 2)
    data = (
        sweep.terms[:, task.regressors] + sweep.terms[:, 1 + task.regressors : sweep.columns].sum(axis=1) / replicates
    )
    data[0] = -data[0]
    draws = replicates * ((exact + data / 2)[:, None] - sweep.terms[:, sweep.columns :] / 2)
    centred = draws - draws.mean(axis=1, keepdims=True)
    scatter = np.einsum("ip,jp->ij", centred, centred) / max(task.probes * (task.probes - 1), 1)
    return {
        "figures": [draws[0].mean(), np.sqrt(scatter[0, 0]) if task.probes > 1 else np.nan],
        "coefficients": sweep.coefficients,
        "coefficient_covariance": sweep.inverse_gram / replicates,
        "gradient": draws[1:].mean(axis=1),
        "fisher": replicates * traces.fisher,
        "probe_scatter": scatter[1:, 1:],
    }


class _Sweep:
    """Goes through the right sides panel by panel, so that memory does not grow with their number.

    `terms` has a column for each. For data y it holds yᵀΓ⁻¹y and then yᵀΓ⁻¹ ∂Γ Γ⁻¹y; for a probe, the two forms in this
    module's formula. The residual of the regression takes the place of the last regressor.
    """

    coefficients: np.ndarray
    inverse_gram: np.ndarray

    def __init__(self, system: System, covariance: Covariance, task: _Task) -> None:
        self._system, self._correlation, self._task = system, covariance, task
        self._means = 1 + task.regressors
        self.columns = self._means + task.replicates * (task.replicates > 1)
        self.terms = np.zeros((1 + len(covariance.by), self.columns + task.probes))
        self._mean_solutions, self._mean_sides = np.empty((2, system.share.count, self._means))

    def add_panel(self, first: int) -> bool:
        system, own = self._system, slice(self._system.share.count)
        terms, sides = self.terms[:, first : first + LANES], system.right_side
        probes = slice(min(max(self.columns - first, 0), LANES), terms.shape[1])
        system.preconditioner.multiply(system.load(system.data[:, first : first + probes.start]), sides)
        for lane in range(probes.start, probes.stop):
            system.share.run(self._draw, first + lane - self.columns, sides[:, lane])
        # The squared relative residual, times the number of values, is about the error in the log-likelihood.
        solution = system.solution(min(1e-8, 1e-3 / system.sites / self._task.replicates))
        if not solution.solved:
            return False

        # For the solution x and its residual r, the error of xᵀ(b + r) is of second order.
        answers, corrected = solution.panel, solution.residual
        corrected += sides
        terms[0] = system.dot(answers, corrected)[: probes.stop]
        for lane in range(probes.start, probes.stop):
            terms[0, lane] = system.sites * _quadrature(solution, lane)
        if first < self._means:
            lanes = min(LANES, self._means - first)
            self._mean_solutions[:, first : first + lanes] = answers[own, :lanes]
            self._mean_sides[:, first : first + lanes] = corrected[own, :lanes]
            if first + lanes == self._means:
                terms[0, lanes - 1], answers[own, lanes - 1] = self._regress()

        if len(terms) > 1:
            sides[:, : probes.start] = answers[:, : probes.start]
            answers[:, probes] -= sides[:, probes]
            system.preconditioner.multiply_transposed(answers, system.spare)
            system.preconditioner.multiply_transposed(sides, system.other_spare)
            forms = system.matrix.derivative_forms(self._correlation, system.spare, system.other_spare)
            terms[1:] = forms[:, : probes.stop]
        return True

    def _draw(self, start: int, stop: int, probe: int, out: np.ndarray) -> None:
        out[start:stop] = self._system.signs(range(start, stop), probe, self._task.bits)

    def _regress(self) -> tuple[float, np.ndarray]:
        """Find the coefficients by generalised least squares. Return the residual's square and its solution."""
        gram = self._system.gram(self._mean_solutions, self._mean_sides)
        gram = (gram + gram.T) / 2
        self.coefficients, self.inverse_gram = solve_mean(gram, self._task.held)
        contrast = np.append(1.0, -self.coefficients)
        return contrast @ gram @ contrast, combination(self._mean_solutions, contrast)


def _quadrature(solution: Solution, lane: int) -> float:
    """Return uᵀ (log A - A + I) u / uᵀu by the Gauss rule of the Lanczos matrix."""
    nodes, weights = solution.spectrum(lane)
    return float(weights @ (np.log(nodes) - nodes + 1))
