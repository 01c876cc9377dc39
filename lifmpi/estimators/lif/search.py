"""L-BFGS-B on the profiled LIF objective, scaled by its Gauss-Newton matrix."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.loss import Loss, LossPoint
from lifmpi.inference.final_steps import is_straight
from lifmpi.inference.problem import Problem
from lifmpi.inference.steps import ModelObjective, backtracking, best_step
from lifmpi.linalg.quadratic import best_in_box, stable_inverse
from lifmpi.model.parameters import Values
from lifmpi.optimise.fisher_scoring import FisherScoring, ascend
from lifmpi.optimise.lbfgsb import descend


class _Interrupt(Exception):
    """Ends a run of L-BFGS-B."""


def optimiser_of(problem: Problem) -> str:
    """L-BFGS-B knows boxes, but not the cones in which the covariances between variables lie."""
    return "Gauss-Newton" if problem.model.variables else "L-BFGS-B"


def maximise_loss(loss: Loss, start: LossPoint, is_near: bool = False) -> tuple[LossPoint, bool]:
    """Ascend until a Gauss-Newton step is next to nothing. Return the best point, and whether that was reached.

    Lengths are in the standard errors that the estimate would have if the filtered data were uncorrelated. After the
    conditional filter they are, so the search can end sooner: its last, short step is taken without an evaluation.
    If the start `is_near` the maximum, as the pilot of many sites is when the model holds, that may be the first step.
    """
    if is_near and loss.is_white:
        step, covariance = best_step(loss.problem, start)[0], start.white_covariance()
        if is_straight(loss.problem.space, step, start.curvature, covariance):
            return _after_last_step(loss.problem, start), True
    if loss.problem.model.variables:
        return _by_gauss_newton(loss, start, 1.0, profile=False)
    search, goal, whiten = _Search(loss, start), rules.TOLERANCE, True
    while search.distance() > goal and search.budget:
        before = search.best
        stayed_inside = search.step_to_edge() or search.run(goal, whiten)
        if search.is_stuck:
            return search.best, True
        if search.bounds_met >= rules.BOUNDS_MET:
            return _by_gauss_newton(loss, search.best, search.unit(), profile=True)
        if search.best is not before and search.is_short():
            return _after_last_step(loss.problem, search.best), True
        if search.best is before and (stayed_inside or not whiten):
            break  # rounding hides any further gain
        if 0 < search.gain_over(before) < goal**2 / 2 and search.distance() < rules.NEAR_OPTIMUM:
            break  # a flat ridge, such as that of a range which grows without end
        whiten = stayed_inside
    return search.best, search.distance() <= max(goal, rules.NEAR_OPTIMUM)


def _after_last_step(problem: Problem, point: LossPoint) -> LossPoint:
    step, predicted_gain = best_step(problem, point)
    return replace(point, values=next(backtracking(problem, point, step)), objective=point.objective + predicted_gain)


def _by_gauss_newton(loss: Loss, start: LossPoint, unit: float, profile: bool) -> tuple[LossPoint, bool]:
    """These steps know the constraints on variances too. A step's predicted gain is about the square of its length."""
    tolerance = unit * rules.NEAR_OPTIMUM**2 * len(loss.problem.space.free)
    return ascend(FisherScoring(ModelObjective(loss.problem, partial(loss.at, profile=profile)), tolerance), start)


class _Search:
    bounds_met = 0  # failed steps that took a profiled parameter to its bound, a kink that L-BFGS-B cannot foresee
    is_stuck = False  # whether a short step has failed, so that rounding in a nearly singular model hides the maximum

    def __init__(self, loss: Loss, start: LossPoint) -> None:
        self.loss, self.space = loss, loss.problem.space
        self.names = [name for name in self.space.free if name in self.space.model.shape_names]
        self.places = [self.space.free.index(name) for name in self.names]
        self.best, self.budget, self._last_distance = start, rules.MOST_EVALUATIONS - 1, 0.0

    def distance(self) -> float:
        return self._next_step()[1]

    def is_short(self) -> bool:
        """Say whether one more step will end at the maximum, within errors that allow for any overdispersion."""
        step, length = self._next_step()
        if not self.loss.is_conditional or np.abs(step).max(initial=0) > rules.LAST_STEP_LOG:
            return False
        is_contracting = length < rules.LAST_STEP_CONTRACTION * self._last_distance
        return length / np.sqrt(self._overdispersion(step)) < (
            rules.LAST_STEP_ERRORS if is_contracting else rules.NEAR_OPTIMUM
        )

    def _next_step(self) -> tuple[np.ndarray, float]:
        slope, curvature = self._quadratic()
        step = best_in_box(curvature, slope, *self.space.step_limits(self.best.values, self.names))
        return step, float(np.sqrt(max(2 * slope @ step - step @ curvature @ step, 0.0)))

    def _overdispersion(self, step: np.ndarray) -> float:
        """Return by how much the score along a step scatters more between the groups than the model says, or 1."""
        point, whole = self.best, np.zeros(len(self.space.free))
        linear, following = self._following()
        whole[self.places], whole[linear] = step, -step @ following
        expected = 2 * point.mean_weight * whole @ point.curvature @ whole
        return max(float(whole @ point.score_scatter @ whole / expected), 1.0) if expected > 0 else 1.0

    def _following(self) -> tuple[list[int], np.ndarray]:
        """Return the places of the profiled parameters, and how fast they fall as each searched one grows."""
        curvature, held = self.best.curvature, self.space.on_bound(self.best.values)
        linear = [at for at, name in enumerate(self.space.free) if name not in self.names and name not in held]
        return linear, curvature[np.ix_(self.places, linear)] @ stable_inverse(curvature[np.ix_(linear, linear)])

    def gain_over(self, point: LossPoint) -> float:
        return (self.best.objective - point.objective) / self.unit()

    def step_to_edge(self) -> bool:
        """Take a Gauss-Newton step that a bound or a step limit cuts short, if there is one. Return whether it gained.

        Along a flat ridge towards a bound, L-BFGS-B would take a long series of tiny steps.
        """
        origin = self.best
        slope, curvature = self._quadratic()
        low, high = self.space.step_limits(origin.values, self.names)
        step = best_in_box(curvature, slope, low, high)
        if (((step == low) | (step == high)) & (step != 0)).any():
            for share in (1.0, 0.3):
                if self.budget and self.best is origin:
                    self._evaluate(self.space.moved(origin.values, share * step, self.names))
        return self.best is not origin

    def run(self, goal: float, whiten: bool) -> bool:
        """Take a few steps in one scaling. Return False if a whitened search, which knows no bounds, met one."""
        origin, unit = self.best, self.unit()
        slope, curvature = self._quadratic()
        low, high = self.space.step_limits(origin.values, self.names)
        moving = ~(((low == 0) & (slope <= 0)) | ((high == 0) & (slope >= 0)))
        # A direction that the data hardly see is damped until its step is just under 1, which |slope| ensures.
        scaled_for = np.abs(np.linalg.eigvalsh(curvature))
        curvature = curvature + np.diag(1e-9 * np.diag(curvature) + 1e-12)
        for damping in np.linalg.norm(slope[moving]) * np.append(0, 2.0 ** np.arange(-24, 1)):
            damped = (curvature + damping * np.eye(len(slope)))[np.ix_(moving, moving)]
            newton = stable_inverse(damped) @ slope[moving]
            if np.abs(newton).max(initial=0) < 1:
                break
        basis = np.zeros((len(slope), moving.sum()))
        if whiten and ((low[moving] < newton) & (newton < high[moving])).all():
            values, vectors = np.linalg.eigh(damped)
            basis[moving] = vectors / np.sqrt(np.maximum(values, 1e-12))
            # Where the model misfits, the Gauss-Newton matrix overstates the curvature, and secants need room.
            reach = (10 if self.loss.is_conditional else 3) * np.abs(basis.T @ slope).max() + 1e-9
            # With every variable boxed, L-BFGS-B tries the full step first, which here is the Gauss-Newton one.
            box, low, high = [(-reach, reach)] * basis.shape[1], 2 * low, 2 * high
        else:
            scales = np.sqrt(np.diag(damped))
            basis[moving] = np.diag(1 / scales)
            box = list(zip(low[moving] * scales, high[moving] * scales, strict=True))
        inside, seen = True, set()

        def negative(position: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal inside
            point, step = origin, basis @ position
            if position.any():
                trial = self.space.moved(origin.values, step, self.names)
                taken = self.space.vector(trial, self.names) - self.space.vector(origin.values, self.names)
                inside = bool(np.allclose(taken, step, atol=1e-9) and (np.abs(step) < 4).all())
                # At the edge of its box the line search asks for the same point again and again.
                place = np.round(step, 10).tobytes()
                if not inside or not self.budget or place in seen:
                    raise _Interrupt
                seen.add(place)
                point = self._evaluate(trial)
                now = np.abs(np.linalg.eigvalsh(self._quadratic()[1]))
                stale = ((now > rules.STALE_CURVATURE * scaled_for) | (rules.STALE_CURVATURE * now < scaled_for)).any()
                stale |= self.loss.is_conditional and np.abs(self._next_step()[0]).max() > rules.LONG_STEP
                if self.is_stuck or point is self.best and (stale or self.distance() <= goal or self.is_short()):
                    raise _Interrupt
            return (origin.objective - point.objective) / unit, -basis.T @ point.gradient[self.places] / unit

        with suppress(_Interrupt):
            if moving.any():
                descend(negative, box, rules.STEPS_A_SCALING, tries=8)
        return inside

    def _evaluate(self, values: Values) -> LossPoint:
        point = self.loss.at(values)
        self.budget -= 1
        if point.objective > self.best.objective:
            self._last_distance, self.best = self.distance(), point
        elif {*self.space.on_bound(point.values)} - {*self.space.on_bound(self.best.values), *self.names}:
            self.bounds_met += 1
        elif self.loss.is_conditional and self.distance() < rules.HIDDEN_BY_ROUNDING:
            step = self.space.vector(values, self.names) - self.space.vector(self.best.values, self.names)
            self.is_stuck = bool(np.abs(step).max() < rules.LAST_STEP_LOG)
        return point

    def unit(self) -> float:
        """Return the change of the objective that counts as one unit of log-likelihood."""
        problem = self.loss.problem
        mean_square = self.best.size / (self.loss.weighted_rows * problem.data.replicates)
        return max(2 * mean_square * self.loss.weighted_rows / problem.count, 1e-300)

    def _quadratic(self) -> tuple[np.ndarray, np.ndarray]:
        """Return slope and curvature in the searched parameters, with the profiled ones following."""
        point, places, (linear, following) = self.best, self.places, self._following()
        explained = following @ point.curvature[np.ix_(places, linear)].T
        own = point.curvature[np.ix_(places, places)]
        curvature = own - explained + 1e-11 * np.diag(np.diag(own))  # the ridge outweighs the subtraction's rounding
        return point.gradient[places] / self.unit(), curvature / self.unit()
