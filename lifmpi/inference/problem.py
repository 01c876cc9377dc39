"""What every method is given, and what it returns."""

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifmpi.data.checks import check_collinearity
from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, to_points, transformed
from lifmpi.inference.journal import Journal
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Parameter, Values
from lifmpi.model.space import Space
from lifmpi.model.specification import Model
from lifmpi.model.trend import Trend
from lifmpi.runtime import progress
from lifmpi.runtime.cautions import Caution, Code
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.sites.layout import Layout, residuals
from lifmpi.sites.repeats import Repeats, find_repeats
from lifmpi.sites.tree import Tree, build_tree

_SAMPLE = 8192  # sites for the rough mean and spread


@dataclass
class Estimate:
    values: dict[str, float]
    coefficients: np.ndarray  # of the scaled regressors, relative to the layout's offset
    converged: bool
    covariance: np.ndarray | None = None  # of the free parameters, on the search scale
    coefficient_covariance: np.ndarray | None = None
    objective: float | None = None
    log_likelihood: float | None = None
    gain_over_noise: float | None = None  # log-likelihood above that of the same model without correlation
    warnings: list[Caution] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # as used, including what was chosen from the data
    regions: list[dict[str, Any]] | None = None  # "centre", "n" and "estimates" of each

    def warn(self, code: Code, text: str) -> None:
        self.warnings.append(Caution(code, text))


class Problem:
    """The data, sorted and shared, with the model and the parameters' bounds. It lives on the master."""

    layout: Layout
    held_mean: np.ndarray | None = None  # the regressors' average, if the mean's stays at the data's; see `pilot.py`
    _lags: tuple[Tree | None, np.ndarray, float] = (None, np.empty(0), 0.0)

    def __init__(
        self,
        team: Team,
        observations: Observations,
        model: Model,
        constraints: Constraints,
        mean: str,
        seed: int,
        journal: Journal,
        clock: progress.Clock,
    ) -> None:
        self.team, self.constraints, self.seed = team, constraints, seed
        self.model = model = model.with_only(
            [one for one in model.structures if constraints.fix.get(one.variance) != 0]
        )
        self.journal, self.clock = journal, clock
        self.warnings: list[Caution] = []
        self.trace: list[dict[str, Any]] = []
        self.input_rows = len(observations.values) + observations.dropped
        self.trend = Trend.of(observations, mean)
        self._load(observations)
        repeats = find_repeats(team, self.layout, observations, constraints.fix.get(model.nugget))
        self.warnings += repeats.warnings
        if repeats.merged is not None:
            self._load(repeats.merged)
        self.kept = observations if model.nugget not in constraints.fix else self.observations  # what the fit will hold
        free = sum(name not in constraints.fix for name in model.names) + len(self.trend.names)
        if self.count * self.replicates < free + 2 or self.count - repeats.kept < 2 + (free > 2):
            raise InputError(
                f"nothing can be estimated: {self.count - repeats.kept} distinct sites are too few for {free} "
                "parameters and coefficients. Bring more, or --fix some parameters"
            )
        self._take_off_mean()
        self.space = Space.around(model, constraints, self._default_bounds(repeats))

    @property
    def untold(self) -> list[str]:
        """The free parameters for which the user has given no start."""
        return [name for name in self.space.free if name not in self.constraints.start]

    def covariance(self, values: Values, derivatives: bool = False) -> Covariance:
        return Covariance(self.model, values, self.space.free if derivatives else ())

    def change_model(self, model: Model) -> None:
        """From now on fit this model, which has the same parameters or fewer."""
        self.model, self.space = model, self.space.of(model)

    def with_model(self, model: Model) -> "Problem":
        """Return a view with another model. It shares the data, the journal and the trace."""
        other = copy.copy(self)
        other.change_model(model)
        return other

    def release_mean(self) -> None:
        self.held_mean = None
        self.warnings = [warning for warning in self.warnings if warning.code != "held-mean"]

    def sort(self, values: Values) -> None:
        """Order the sites, and from now on find neighbours, in the metric of these parameters."""
        tree = build_tree(self.team, self.layout.table, self.model.metric(values), self.seed, box=self.box)
        self.layout = dataclasses.replace(self.layout, tree=tree)

    def record(self, stage: str, objective: float, values: Values) -> None:
        """Add an evaluation to the trace, and show it. All but those of the stage "pilot" count as the fit's."""
        self.trace.append({"stage": stage, "objective": objective, **values})
        steps = len(self.trace)
        progress.step(f"step {steps} ({stage}): objective {objective:.8g}", steps / (steps + 6))

    def first_guess(self) -> dict[str, float]:
        """Return the user's starting values, completed by ones that only know the data's scales."""
        return self.space.clipped(self._guess(self.spread))

    def level(self, values: Values) -> np.ndarray:
        """Return each structure's log variogram at about the distance between neighbours, which the data pin down."""
        tree = self.layout.tree
        if self._lags[0] is not tree:
            lags = np.linalg.inv(tree.metric).T * tree.leaf_size() / (3 * np.sqrt(len(tree.metric)))
            self._lags = tree, lags, tree.spacing()
        _, lags, spacing = self._lags
        rises = [
            one.variogram(values, (transformed(lags, one.transform(values)) ** 2).sum())
            for one in self.model.structures
        ]
        tapered = self.covariance(values).tapered(np.array(rises), spacing**2)
        return np.log([values[name] for name in self.model.variances] * np.maximum(tapered, 1e-30))

    def _load(self, observations: Observations) -> None:
        self.observations = observations
        self.count, self.replicates = observations.values.shape
        points = to_points(observations.coords, observations.lonlat)
        design = self.trend.design(observations.coords, observations.covariates)
        if set(self.trend.names) - {"intercept"}:
            check_collinearity(design.T @ design, self.trend.names)
        centre = observations.values
        blocks = [points, centre, design]
        if self.replicates > 1:
            centre = centre.mean(axis=1, keepdims=True)
            blocks = [points, centre, design, observations.values - centre]
        if observations.noise_sd is not None:
            blocks.append(observations.noise_sd[:, None] ** 2)
        table = self.team.zeros((self.count, sum(block.shape[1] for block in blocks)))
        np.concatenate(blocks, axis=1, out=table)
        self.team.publish(table)
        self.box = corners(points)
        self.extents = self._extents()
        tree = build_tree(self.team, table, self.model.metric(self._guess(1.0)), self.seed, box=self.box)
        self.layout = Layout(tree, table, observations.noise_sd is not None, np.zeros(design.shape[1]))

    def _extents(self) -> dict[str, float]:
        sides = self.box[1] - self.box[0]
        extents = {name: extent for one in self.model.structures for name, extent in one.extents(sides).items()}
        for name, extent in extents.items():
            if not extent and name not in self.constraints.fix:
                raise InputError(
                    f"nothing can be estimated about {name}: all sites agree in its coordinate. Leave that "
                    f"coordinate out, or --fix {name}"
                )
        return extents

    def _unit(self, parameter: Parameter, spread: float) -> float:
        return spread if parameter.kind.unit == "spread" else self.extents.get(parameter.name, 1.0)

    def _guess(self, spread: float) -> dict[str, float]:
        own = {name: one.kind.guess * self._unit(one, spread) for name, one in self.model.parameters.items()}
        return {**own, **self.constraints.start, **self.constraints.fix}

    def _take_off_mean(self) -> None:
        """Set the layout's offset by least squares, and `spread` to the variance that is left."""
        for stride in dict.fromkeys((-(-self.count // _SAMPLE), 1)):
            _, data, _ = self.layout.take(slice(None, None, stride))
            design = data[:, 1 : 1 + len(self.trend.names)]
            inverse, offset = np.linalg.pinv(np.einsum("ni,nj->ij", design, design)), np.zeros(design.shape[1])
            for _ in range(2):  # the second pass removes the rounding of the first
                offset += inverse @ np.einsum("ni,n->i", design, residuals(data, offset).mean(axis=1))
            self.spread = float(np.mean(residuals(data, offset) ** 2))
            if self.spread > 1e-28 * np.mean(data[:, 0] ** 2):
                break
        else:
            raise InputError("nothing can be estimated: the mean's regressors explain the values exactly")
        if self.spread < 1e-120:
            raise InputError(f"the values vary by about {self.spread**0.5:.0e}, below the limit of 1e-60: rescale them")
        self.layout = dataclasses.replace(self.layout, offset=offset)
        self.average_regressors = design.mean(axis=0)

    def _default_bounds(self, repeats: Repeats) -> dict[str, tuple[float, float]]:
        bounds = {}
        for name, parameter in self.model.parameters.items():
            (low, high), unit = parameter.bounds, self._unit(parameter, self.spread)
            bounds[name] = low * unit, high * unit
        if repeats.need_nugget:  # at a repeated site the covariance is singular without noise
            bounds[self.model.nugget] = 1e-10 * self.spread, np.inf
        return bounds
