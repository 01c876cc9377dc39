"""The likelihood of the values at one set of parameters: sweeps until the pseudo-data have settled, and its gradient.

Where they have settled, the gradient in the covariance's parameters is that of their Gaussian likelihood. The
distribution's own parameters follow those in every vector.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lifmpi.estimators.latent import rules
from lifmpi.estimators.latent.propagation import (
    Measured,
    PseudoData,
    SweepInputs,
    find_neighbourhoods,
    sweep,
    tree_with,
)
from lifmpi.estimators.latent.system import LatentSystem, level_information
from lifmpi.inference.likelihood import VecchiaPoint, as_vecchia_point, sum_moments
from lifmpi.inference.moments import Moments, patch_moments
from lifmpi.inference.pilot import pilot_likelihood
from lifmpi.inference.problem import Problem
from lifmpi.inference.rules import EXACT_LIKELIHOOD_ROWS, PILOT_ROWS
from lifmpi.linalg.quadratic import smaller_of
from lifmpi.model.covariance import Covariance
from lifmpi.model.distributions import distribution_of
from lifmpi.model.parameters import Values
from lifmpi.optimise.journal import Record
from lifmpi.parallel.distributed import PerRank

_OWN = "latent_"  # before the names in a journal's record that are not the `VecchiaPoint`'s


@dataclass(frozen=True)
class LatentPoint:
    values: dict[str, float]
    settled: Callable[[], Problem]  # with the pseudo-data. If the journal had the point, a call repeats its sweeps
    gaussian: VecchiaPoint  # the likelihood of the pseudo-data
    objective: float
    correction: float  # from the log-likelihood of the `settled` pseudo-data to that of the values
    change: float  # in the last sweep
    has_settled: bool
    gradient: np.ndarray
    curvature: np.ndarray  # about what it would be if the pseudo-data stayed as they are
    probe_scatter: np.ndarray  # the covariance that the probes give the gradient of the Gaussian likelihood


class Settling:
    """What the sweeps need of the sites in one order."""

    def __init__(
        self,
        problem: Problem,
        start: Values,
        measured: PerRank[Measured],
        response: str,
        free: tuple[str, ...],
        asked: int | None,
    ) -> None:
        """`free` are the distribution's free parameters. The user may have `asked` for a number of neighbours."""
        team, tree, self._response, self._free = problem.team, problem.store.tree, response, free
        self.problem, (self.neighbours, around) = problem, neighbours_for(problem, asked)
        self._system = team.run(LatentSystem, team, problem.store, self.neighbours, problem.context.seed)
        self._groups = team.run(find_neighbourhoods, team, tree, measured, distribution_of(response), around)
        self._sample = pilot_likelihood(problem, PILOT_ROWS[0])
        self._most_noise = self._screened_noise(problem.covariance({name: start[name] for name in problem.model.names}))

    def _screened_noise(self, covariance: Covariance) -> float:
        """Return the most noise with which the neighbours still screen: see `rules.FALSE_INFORMATION`."""
        noises = covariance.sill * np.array(rules.TRIED_NOISES)
        claims = self._sample.patches.stack(level_information, covariance, noises, self.neighbours)[0].sum(axis=0)
        excess = np.maximum.accumulate(claims / np.minimum.accumulate(claims))
        return float(np.exp(np.interp(rules.FALSE_INFORMATION, excess, np.log(noises), right=np.inf)))

    def at(self, values: Values, start: LatentPoint | None, least_change: float) -> LatentPoint:
        """Sweep from the pseudo-data of another point, or the problem's. The result depends on nothing else."""
        problem = self.problem
        swept = cache(lambda: self._sweep(values, start, least_change))
        record = problem.context.journal.recall("latent", values, lambda: swept()[1])
        own = {name.removeprefix(_OWN): record.pop(name) for name in [*record] if name.startswith(_OWN)}
        objective, correction, change, has_settled = own.pop("figures").tolist()
        gaussian = as_vecchia_point({name: values[name] for name in problem.model.names}, record)
        return LatentPoint(
            dict(values),
            lambda: self._with(swept()[0]),
            gaussian,
            objective,
            correction,
            change,
            bool(has_settled),
            **own,
        )

    def _with(self, pseudo_data: PseudoData) -> Problem:
        tree = self.problem.team.run(tree_with, self.problem.store.tree, pseudo_data)
        return replace(self.problem, data=self.problem.data.with_tree(tree))

    def _sweep(self, values: Values, start: LatentPoint | None, least: float) -> tuple[PseudoData, Record]:
        problem = start.settled() if start else self.problem
        team, system, distribution = problem.team, self._system, distribution_of(self._response, values)
        with_slopes = problem.covariance({name: values[name] for name in problem.model.names}, derivatives=True)
        covariance, has_guess = with_slopes.without_derivatives(), False
        changes: list[float] = []
        for number in range(rules.MOST_SWEEPS):
            moments = team.gather(LatentSystem.weigh, system, problem.store, covariance, self._most_noise, has_guess)
            coefficients = sum_moments(problem, _joined(moments), covariance)[0]["coefficients"]
            inputs = SweepInputs(covariance, coefficients, distribution, self._free, not number)
            pseudo_data, sums = team.run(sweep, team, self._groups, system, problem.store, inputs)
            problem = self._with(pseudo_data)
            changes.append(sums.change)
            has_stalled = number > 1 and changes[-3] / 2 < sums.change < rules.STALLED_CHANGE * problem.count
            has_settled = has_stalled or sums.change <= max(least, rules.SETTLED_SHARE * changes[0])
            if has_settled or not np.isfinite(sums.change):
                break
            has_guess = sums.change > rules.GUESSING_CHANGE

        slopes = team.gather(LatentSystem.slopes, system, with_slopes)
        record = sum_moments(problem, _joined([one.moments for one in slopes]), with_slopes)[0]
        traces = np.concatenate([one.traces for one in slopes]).sum(axis=0)
        traces -= traces.mean(axis=1, keepdims=True)
        # Both claim too much: one for having less noise, and the other for missing the sites beyond the neighbours.
        patches = self._sample.with_data_of(problem).patches
        with_all_noise = patches.stack(patch_moments, with_slopes, self.neighbours, False)[2].sum(axis=0)
        is_finite = np.isfinite(record["fisher"]).all() and np.isfinite(with_all_noise).all()
        fisher = smaller_of(record["fisher"], with_all_noise) if is_finite else record["fisher"]
        objective = record["figures"][0] + sums.corrections[0]
        own = {
            "figures": np.array([objective, sums.corrections[1], sums.change, has_settled]),
            "gradient": np.append(record["gradient"], sums.gradient),
            "curvature": side_by_side(fisher, sums.information),
            "probe_scatter": traces @ traces.T / (traces.shape[1] * (traces.shape[1] - 1)),
        }
        return pseudo_data, record | {_OWN + name: part for name, part in own.items()}


def neighbours_for(problem: Problem, asked: int | None) -> tuple[int, int]:
    """Return those of the sparse factor, and of a cavity."""
    others = problem.count - 1
    usual = others if problem.count <= EXACT_LIKELIHOOD_ROWS else rules.NEIGHBOURS
    return min(asked or usual, others), min(asked or rules.CAVITY_NEIGHBOURS, others)


def side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.zeros((len(first) + len(second),) * 2)
    both[: len(first), : len(first)], both[len(first) :, len(first) :] = first, second
    return both


def _joined(of_ranks: list[Moments]) -> Moments:
    return Moments(*map(np.concatenate, zip(*of_ranks, strict=True)))
