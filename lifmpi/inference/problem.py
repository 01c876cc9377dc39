"""What every method is given, and what it returns."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifmpi.data.checks import check_collinearity
from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, to_points
from lifmpi.inference.journal import Journal
from lifmpi.model.covariance import Model, Values, transformed
from lifmpi.model.families import FAMILIES
from lifmpi.model.parameters import Constraints, Space
from lifmpi.model.trend import Trend
from lifmpi.runtime import progress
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
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # as used, including what was chosen from the data
    regions: list[dict[str, Any]] | None = None  # "centre", "n" and "estimates" of each


class Problem:
    """The data, sorted and shared, with the model and the parameters' bounds. It lives on the master."""

    layout: Layout
    mean_is_held = False  # its average over the sites stays at the data's; see `pilot.py`
    _lags: tuple[Tree | None, np.ndarray] = (None, np.empty(0))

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
        self.team, self.model, self.constraints, self.seed = team, model, constraints, seed
        self.journal, self.clock = journal, clock
        self.warnings: list[str] = []
        self.trace: list[dict[str, Any]] = []
        self.input_rows = len(observations.values) + observations.dropped
        self.trend = Trend.of(observations, mean)
        self._load(observations)
        repeats = find_repeats(team, self.layout, observations, constraints.fix.get("nugget"))
        self.warnings += repeats.warnings
        if repeats.merged is not None:
            self._load(repeats.merged)
        self.kept = observations if "nugget" not in constraints.fix else self.observations  # what the fit will hold
        free = sum(name not in constraints.fix for name in model.names) + len(self.trend.names)
        if self.count * self.replicates < free + 2 or self.count - repeats.kept < 2 + (free > 2):
            raise InputError(
                f"nothing can be estimated: {self.count - repeats.kept} distinct sites are too few for {free} "
                "parameters and coefficients. Bring more, or --fix some parameters"
            )
        self._take_off_mean()
        self.space = Space.around(model, constraints, self._default_bounds(repeats))

    def sort(self, values: Values) -> None:
        """Order the sites, and from now on find neighbours, in the metric of these parameters."""
        tree = build_tree(self.team, self.layout.table, self.model.transform(values), self.seed, box=self.box)
        self.layout = dataclasses.replace(self.layout, tree=tree)

    def record(self, stage: str, objective: float, values: Values) -> None:
        """Add an evaluation to the trace, and show it. All but those of the stage "pilot" count as the fit's."""
        self.trace.append({"stage": stage, "objective": objective, **values})
        steps = len(self.trace)
        progress.step(f"step {steps} ({stage}): objective {objective:.8g}", steps / (steps + 6))

    def first_guess(self) -> dict[str, float]:
        """Return the user's starting values, completed by ones that only know the data's scales."""
        guess = {"variance": 0.9 * self.spread, "nugget": 0.1 * self.spread, "smoothness": 0.8, **self._geometry()}
        return self.space.clipped({**guess, **self.constraints.start})

    def level(self, values: Values) -> float:
        """Return the log variogram at about the distance between neighbours, which the data pin down best."""
        lags = transformed(self._neighbourhood, self.model.transform(values))
        return float(np.log(values["variance"] * max(float(self.model.variogram(values, (lags**2).sum())), 1e-30)))

    @property
    def _neighbourhood(self) -> np.ndarray:
        tree = self.layout.tree
        if self._lags[0] is not tree:
            self._lags = tree, np.linalg.inv(tree.metric).T * tree.leaf_size() / (3 * np.sqrt(len(tree.metric)))
        return self._lags[1]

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
        tree = build_tree(self.team, table, self.model.transform(self._geometry()), self.seed, box=self.box)
        self.layout = Layout(tree, table, observations.noise_sd is not None, np.zeros(design.shape[1]))

    def _extents(self) -> dict[str, float]:
        """Return, for each range, the diagonal of the data along the axes that it belongs to."""
        sides, axes = self.box[1] - self.box[0], np.array(self.model.axis_ranges)
        extents = {}
        for name in self.model.range_names:
            own = sides if self.model.anisotropy == "rotated" else sides[axes == name]
            extents[name] = float(np.hypot.reduce(own, initial=0.0))
            if not extents[name] and name not in self.constraints.fix:
                raise InputError(
                    f"nothing can be estimated about {name}: all sites agree in its coordinate. Leave that "
                    f"coordinate out, or --fix {name}"
                )
        return extents

    def _geometry(self) -> dict[str, float]:
        ranges = {name: 0.1 * extent for name, extent in self.extents.items()}
        return {**ranges, "angle": 0.0, **self.constraints.start, **self.constraints.fix}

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
        # At a repeated site the covariance is singular without noise.
        least_nugget = 1e-10 * self.spread if repeats.need_nugget else 0.0
        return {
            "variance": (1e-8 * self.spread, 1e16 * self.spread),
            **{name: (1e-8 * extent, 100 * extent) for name, extent in self.extents.items()},
            "angle": (-np.inf, np.inf),
            "smoothness": FAMILIES[self.model.family].smoothness_bounds or (0.0, 0.0),
            "nugget": (least_nugget, np.inf),
        }
