"""L-BFGS-B on the profiled LIF objective, scaled by its Gauss-Newton matrix."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lifmpi.inference.ascent import best_step
from lifmpi.inference.cones import Cones
from lifmpi.inference.lbfgsb import descend
from lifmpi.linalg.quadratic import best_in_box, stable_inverse
from lifmpi.methods.lif.loss import Loss, LossPoint
from lifmpi.model.parameters import Values

_STEPS_A_SCALING = 6
_STALE = 2.0  # change of the curvature that calls for a new scaling
_NEAR = 0.1  # standard errors from the optimum, within which a search may end for lack of progress


class _Interrupt(Exception):
    """Ends a run of L-BFGS-B."""


def maximise_loss(
    loss: Loss, start: Values, tolerance: float, reduction: float = 0.0, budget: int = 200
) -> tuple[LossPoint, bool]:
    """Climb until a Gauss-Newton step is shorter than `tolerance`, or than `reduction` times the first such step.

    Lengths are in the standard errors that the estimate would have if the filtered data were uncorrelated.
    `budget` limits the evaluations.
    """
    if loss.problem.model.variables:
        return _one_step(loss, start, tolerance)
    search = _Search(loss, start, budget)
    goal = max(tolerance, reduction * search.distance())
    whiten = True
    while search.distance() > goal and search.budget:
        before = search.best
        stayed_inside = search.step_to_edge() or search.run(goal, whiten)
        if search.best is before and (stayed_inside or not whiten):
            break  # rounding hides any further gain
        if 0 < search.gain_over(before) < goal**2 / 2 and search.distance() < _NEAR:
            break  # a flat ridge, such as that of a range which grows without end
        whiten = stayed_inside
    return search.best, search.distance() <= max(goal, _NEAR)


def _one_step(loss: Loss, start: Values, tolerance: float) -> tuple[LossPoint, bool]:
    """L-BFGS-B knows boxes but no cones. So several variables take one Gauss-Newton step, in all parameters.

    The loss is quadratic in the couplings, and the likelihood judges the step, so its end is not evaluated.
    """
    here = loss.at(start, profile=False)
    step, promise = best_step(loss.problem, here)  # the square of a length, as the filtered data are white
    if promise <= tolerance**2 * len(step):
        return here, True
    return replace(here, values=Cones(loss.problem, start).moved(step), height=here.height + promise), False


class _Search:
    def __init__(self, loss: Loss, start: Values, budget: int) -> None:
        self.loss, self.space = loss, loss.problem.space
        self.names = [name for name in self.space.free if name in self.space.model.shape_names]
        self.places = [self.space.free.index(name) for name in self.names]
        self.best, self.budget = loss.at(start), budget - 1

    def distance(self) -> float:
        slope, curvature = self._quadratic()
        step = best_in_box(curvature, slope, *self.space.room(self.best.values, self.names))
        return float(np.sqrt(max(2 * slope @ step - step @ curvature @ step, 0.0)))

    def gain_over(self, point: LossPoint) -> float:
        return (self.best.height - point.height) / self._unit()

    def step_to_edge(self) -> bool:
        """Take a Gauss-Newton step that a bound or a stride cuts short, if there is one. Return whether it gained.

        Along a flat ridge towards a bound, L-BFGS-B would take a long series of tiny steps.
        """
        origin = self.best
        slope, curvature = self._quadratic()
        low, high = self.space.room(origin.values, self.names)
        step = best_in_box(curvature, slope, low, high)
        if (((step == low) | (step == high)) & (step != 0)).any():
            for share in (1.0, 0.3):
                if self.budget and self.best is origin:
                    self._evaluate(self.space.moved(origin.values, share * step, self.names))
        return self.best is not origin

    def run(self, goal: float, whiten: bool) -> bool:
        """Take a few steps in one scaling. Return False if a whitened search, which knows no bounds, met one."""
        origin, unit = self.best, self._unit()
        slope, curvature = self._quadratic()
        low, high = self.space.room(origin.values, self.names)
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
            reach = 3 * np.abs(basis.T @ slope).max() + 1e-9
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
                stale = ((now > _STALE * scaled_for) | (_STALE * now < scaled_for)).any()
                if point is self.best and (stale or self.distance() <= goal):
                    raise _Interrupt
            return (origin.height - point.height) / unit, -basis.T @ point.gradient[self.places] / unit

        with suppress(_Interrupt):
            if moving.any():
                descend(negative, box, _STEPS_A_SCALING, tries=8)
        return inside

    def _evaluate(self, values: Values) -> LossPoint:
        point = self.loss.at(values)
        self.budget -= 1
        if point.height > self.best.height:
            self.best = point
        return point

    def _unit(self) -> float:
        """Return the change of the objective that counts as one unit of log-likelihood."""
        problem = self.loss.problem
        mean_square = self.best.size / (self.loss.weighted_rows * problem.replicates)
        return max(2 * mean_square * self.loss.weighted_rows / problem.count, 1e-300)

    def _quadratic(self) -> tuple[np.ndarray, np.ndarray]:
        """Return slope and curvature in the searched parameters, with the profiled ones following."""
        point, places, held = self.best, self.places, self.space.on_bound(self.best.values)
        linear = [at for at, name in enumerate(self.space.free) if name not in self.names and name not in held]
        mixed = point.curvature[np.ix_(places, linear)]
        explained = mixed @ stable_inverse(point.curvature[np.ix_(linear, linear)]) @ mixed.T
        own = point.curvature[np.ix_(places, places)]
        curvature = own - explained + 1e-11 * np.diag(np.diag(own))  # the ridge outweighs the subtraction's rounding
        return point.gradient[places] / self._unit(), curvature / self._unit()
