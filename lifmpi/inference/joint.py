"""The `Problem` of several variables, whose sites are stacked rows."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.variables import Within, labels_of, side_by_side, stacked
from lifmpi.inference.moments import Moments
from lifmpi.inference.problem import Problem
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.specification import Model
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites.store import SiteStore
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

NUGGET_FLOOR = 1e-9  # of a variable's spread. At 0, its correlations would have no slope.
_ALIKE = 1e-4  # the least eigenvalue of the values' correlations. Copies that were rounded lie below it too.
_FEWEST_TO_COMPARE = 8


class JointProblem(Problem):
    """`shared` counts for each pair of variables the sites that have both."""

    shared: np.ndarray
    within: list[Within]

    def with_data(
        self, observations: Observations, model: Model | None = None, constraints: Constraints | None = None
    ) -> Problem:
        return super().with_data(self.team.run(side_by_side, observations, self.team.peers), model, constraints)

    def within_sites(self, covariance: Covariance, means: int) -> Moments | None:
        """The contrasts of different variables are taken as independent, so they inform only the nuggets."""
        if not self.within:
            return None
        by, columns = covariance.by, 1 + len(self.trend.names)
        products, logs, fisher = (
            np.zeros((1 + len(by), 1, columns, columns)),
            np.zeros(2 + len(by)),
            np.zeros((len(by),) * 2),
        )
        for label, (name, own) in enumerate(zip(self.model.nuggets, self.within, strict=True)):
            if not own.contrasts:
                continue
            nugget, gram = covariance.values[name], self._in_columns(label, own.gram)
            products[0] += gram / nugget
            logs[:2] += own.contrasts, -(own.contrasts * np.log(nugget) + own.log_sizes) / 2
            if name in by:
                at = by.index(name)
                products[1 + at], logs[2 + at] = -gram / (2 * nugget**2), -own.contrasts / (2 * nugget)
                fisher[at, at] = own.contrasts / (2 * nugget**2)
        return Moments(products, logs, fisher)

    def _prepare(self, observations: Observations, model: Model, constraints: Constraints) -> None:
        team, self.kept = self.team, observations
        long, self.kept_count, self.shared, self.within = team.run(_stacked_and_compared, team, observations)
        self.counts, self.replicates, self.levels = np.diag(self.shared), 1, np.zeros(1)
        self._adopt(model, constraints)
        self._check_size()
        self._load(long)
        self.unmerged, self.stations, self._needs_nugget = long, None, False
        self.value_count += sum(own.contrasts for own in self.within)
        self._find_rough_mean()
        if repeats := self.value_count - self.count:
            message = f"{repeats:,} values repeat a site and a variable: they are averaged, and inform the nuggets"
            self.warnings.append(FitWarning("repeats", message))

    def _adopt(self, model: Model, constraints: Constraints) -> None:
        """Fix at 0 the correlations that have no meaning: of what has no variance, or of noise that never meets."""
        super()._adopt(model, constraints)
        fix, (*_, noise) = dict(constraints.fix), model.couplings
        for coupling in self.model.couplings:
            for (a, b), name in zip(coupling.pairs, coupling.correlations, strict=True):
                is_apart = coupling == noise and not self.shared[a, b]
                if is_apart or 0 in (fix.get(coupling.variances[a]), fix.get(coupling.variances[b])):
                    fix.setdefault(name, 0.0)
        self.constraints = dataclasses.replace(constraints, fix=fix)
        for variable, name, own in zip(model.variables, model.nuggets, self.within, strict=False):
            if own.contrasts and fix.get(name) == 0:
                raise InputError(
                    f"'{variable}' has different values at the same site, which {name} fixed at 0 rules out: free "
                    "it, or average the repeats"
                )

    def _check_size(self) -> None:
        for label, (variable, count) in enumerate(zip(self.model.variables, self.counts, strict=True)):
            own = {name for one in self.model.couplings for name in one.names_of(label)} - set(self.constraints.fix)
            if count < (needed := len(own) + len(self.trend.centres) + 2 * bool(own)):
                raise InputError(
                    f"'{variable}' has too few values: {count} for its {len(own)} parameters and "
                    f"{len(self.trend.centres)} coefficients, which need {needed}. Bring more, or leave it out"
                )

    def _default_bounds(self) -> dict[str, tuple[float, float]]:
        floors = zip(self.model.nuggets, NUGGET_FLOOR * self.spreads, strict=True)
        return super()._default_bounds() | {name: (float(floor), np.inf) for name, floor in floors}

    def _find_rough_mean(self) -> None:
        """Take ordinary least squares on all values, of which a sample could miss a sparse variable."""
        runs, sizes = spans(self.count, 1 << 15), None
        for _ in range(2):  # the second pass removes the rounding of the first
            gram, products, squares = (
                np.sum(one, axis=0) for one in zip(*self.team.map(_plain_sums, runs, self.store), strict=True)
            )
            change, sizes = stable_inverse(gram) @ products, squares if sizes is None else sizes
            self.store = dataclasses.replace(self.store, offset=self.store.offset + change)
        self.spreads, self._products = squares / self.counts, gram
        # The first of a variable's regressors is its intercept, unless the mean is zero and so never held.
        self.average_regressors = gram[:: max(len(self.trend.centres), 1)] / self.counts[: len(gram), None]
        for variable, spread, size in zip(self.model.variables, self.spreads, sizes / self.counts, strict=True):
            if spread <= 1e-28 * size:
                raise InputError(f"nothing can be estimated: the mean's regressors explain '{variable}' exactly")
            if spread < 1e-120:
                raise InputError(
                    f"'{variable}' varies by about {spread**0.5:.0e}, below the limit of 1e-60: rescale it"
                )

    def regressor_products(self) -> np.ndarray:
        return self._products / self.counts.repeat(len(self.trend.centres))

    def _in_columns(self, label: int, gram: np.ndarray) -> np.ndarray:
        """Return a Gram matrix of one variable and the covariates as one of the layout's data."""
        change, count = np.zeros((len(gram), 1 + len(self.trend.names))), len(gram) - 1
        stop = 1 + self.trend.columns_of(label).stop
        change[1:, stop - count : stop] = np.diag(1 / np.array(self.trend.scales[len(self.trend.scales) - count :]))
        change[:, 0] = np.append(1.0, -change[1:, 1:] @ self.store.offset)
        return change.T @ gram @ change


def problem_of(team: Team, observations: Observations, *rest: Any, **options: Any) -> Problem:
    return (JointProblem if observations.variables else Problem)(team, observations, *rest, **options)


def _plain_sums(run: range, store: SiteStore) -> RemoteTask[tuple[np.ndarray, ...]]:
    points, data, _, _ = yield from store.take(np.arange(run.start, run.stop))
    gram = np.einsum("an,bn->ab", columns := data.T.copy(), columns)
    return gram[1:, 1:], gram[1:, 0], np.bincount(labels_of(points), columns[0] ** 2, len(store.tree.by_variable))


def _stacked_and_compared(team: Team, observations: Observations) -> tuple[Observations, int, np.ndarray, list[Within]]:
    """Collective: return the stacked rows, the number of rows given, `shared` and `within`."""
    peers, (long, at_sites, within) = team.peers, stacked(observations, team.peers)
    present = ~np.isnan(at_sites.T)
    shared = peers.sum([[np.count_nonzero(one & other) for other in present] for one in present])
    everything = [tuple(range(len(present)))] * (len(present) > 2)
    for labels in [*itertools.combinations(range(len(present)), 2), *everything]:
        values = at_sites.T[[*labels]].compress(present[[*labels]].all(axis=0), axis=1)
        _refuse_copies(team, values, [observations.variables[label] for label in labels])
    return long, peers.count(len(observations.coords)), shared, within


def _refuse_copies(team: Team, values: np.ndarray, names: list[str]) -> None:
    """`values` has a row for each variable, at the sites that have them all."""
    peers = team.peers
    if (count := peers.count(values.shape[1])) < _FEWEST_TO_COMPARE + len(names):
        return
    values = values - peers.sum(values.sum(axis=1))[:, None] / count
    gram = peers.bcast(peers.sum(values @ values.T))
    if not np.diag(gram).all():
        return
    sizes, axes = np.linalg.eigh(gram / np.outer(*[np.sqrt(np.diag(gram))] * 2))
    if sizes[0] < _ALIKE:
        *first, last = (f"'{name}'" for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 0.02)
        cause = (
            "are copies of each other, but for their units"
            if len(first) == 1
            else "determine each other, as parts of a whole do"
        )
        raise InputError(
            f"{', '.join(first)} and {last} {cause}, at all {count:,} sites that have them: leave one out"
            + ", or merge them into one column" * (len(first) == 1)
        )
