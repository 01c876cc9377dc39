"""What every method is given, and what it returns."""

import copy
import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.data.observations import Observations
from lifmpi.data.rows import rows_at
from lifmpi.inference.moments import Moments, of_contrasts
from lifmpi.inference.preparation import (
    SiteTable,
    ordinary_coefficients,
    own_levels,
    rough_mean,
    sample_data,
    sorted_table,
)
from lifmpi.inference.repeats.merging import readings_of, station_means, station_rows
from lifmpi.inference.repeats.readings import Readings
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.joint_covariance import covariance_of
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Parameter, Values
from lifmpi.model.specification import Model
from lifmpi.model.transforms import Transform
from lifmpi.model.trend import Trend
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import fetch_rows
from lifmpi.parallel.team import Team, master_only
from lifmpi.sites.mixing import breadth
from lifmpi.sites.repeats import find_repeats
from lifmpi.sites.sorting import sort_rows, whole_tree
from lifmpi.sites.stations import Stations, find_stations
from lifmpi.sites.store import SiteStore
from lifmpi.sites.stretching import UNINFORMED, stretched_for, with_stretches
from lifmpi.sites.tree import Tree
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning, WarningCode

_ENOUGH_CONTRASTS = 10  # within stations, for them to say where the search for the nugget starts


@dataclass
class Estimate:
    values: dict[str, float]
    coefficients: np.ndarray  # of the scaled regressors, relative to the layout's offset
    converged: bool
    covariance: np.ndarray | None = None  # of the free parameters, on the search scale
    coefficient_covariance: np.ndarray | None = None
    widening: np.ndarray | None = None  # factors on the coefficients' variances; see `mean.widening`
    objective: float | None = None
    log_likelihood: float | None = None
    gain_over_noise: float | None = None  # log-likelihood above that of the same model without correlation
    warnings: list[FitWarning] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)  # as used, including what was chosen from the data
    lif_values: dict[str, float] | None = None  # LIF's own optimum, whoever had the last word
    regions: list[dict[str, Any]] | None = None  # "centre", "n" and "estimates" of each

    def warn(self, code: WarningCode, text: str) -> None:
        self.warnings.append(FitWarning(code, text))


class Problem:
    """The model and the parameters' bounds, on the master, and the data, which are spread over the ranks.

    The observations and the layout's tree are counterparts, so their arrays have only the master's own rows.
    With `by_station`, the sites are stations, and `readings` holds what else their rows say.
    """

    store: SiteStore
    space: ParameterSpace
    spreads: np.ndarray  # each variable's variance about a rough mean
    counts: np.ndarray  # and its number of values
    readings: Readings | None = None
    held_mean: np.ndarray | None = None  # combinations of the coefficients that stay as ordinary least squares has them
    is_guarded = True  # whether `guards` may narrow it
    has_one_variance = True  # for all sites, so that `guards.holds_mean` can limit it
    scale = Transform()  # of the values, by which messages quote them as they were given
    has_floor = False  # see `guards.floors_nugget`
    _known: Mapping[str, float] = MappingProxyType({})
    _sample: np.ndarray | None  # see `sample_data`; None once the sites have changed
    _whole: tuple[Tree, Tree] | None = None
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
        by_station: bool = False,
        is_ordinary: bool = False,
    ) -> None:
        self.team, self.seed = team, seed
        self.journal, self.clock, self._by_station, self.is_ordinary = journal, clock, by_station, is_ordinary
        self.warnings: list[FitWarning] = []
        self.trace: list[dict[str, Any]] = []
        self.trend = team.run(Trend.of, observations, mean, team.peers)
        self._prepare(observations, model, constraints)
        self._open_space()

    def _prepare(self, observations: Observations, model: Model, constraints: Constraints) -> None:
        team = self.team
        self._adopt(model, constraints)
        self.replicates = observations.values.shape[1]
        self.levels = np.zeros(self.replicates)
        if self.trend.is_per_replicate:
            self.levels = team.run(own_levels, observations, team.peers)
        self._load(observations)
        self.input_rows = self.count + observations.dropped
        self.kept, self.kept_count = observations, self.count  # what the fit will hold
        repeats = team.run(find_repeats, team, self.store, observations, constraints.fix.get(model.nugget))
        self.warnings += repeats.warnings
        if repeats.merged is not None:
            self._load(repeats.merged)
        if model.nugget in constraints.fix:
            self.kept, self.kept_count = self.observations, self.count
        self._distinct = self.count - repeats.kept, self.value_count
        self._check_size()
        self._sample = sample_data(team, self.store)
        offset, self.spread, self.average_regressors = rough_mean(team, self.store, self._sample)
        self.store = dataclasses.replace(self.store, offset=offset)
        self.spreads, self.counts = np.array([self.spread]), np.array([self.count])
        if self.is_ordinary:
            self.store = dataclasses.replace(self.store, offset=offset + ordinary_coefficients(team, self.store))
        self.unmerged, self.stations = self.observations, None
        if self.patterns == 1:
            may_differ = constraints.fix.get(model.nugget) != 0 and not model.space_time  # a history is no crowd
            self.stations = team.run(find_stations, team, self.store, repeats.kept > 0, may_differ)
        if self.stations and self._by_station:
            self._merge(self.stations)
        self._needs_nugget = repeats.need_nugget or bool(self.stations and self.stations.width)

    def afresh(self, model: Model, constraints: Constraints, is_ordinary: bool) -> "Problem":
        """Return the problem of another model, with the same sorted sites. This one must be ordinary, and unsolved."""
        other = copy.copy(self)
        other._adopt(model, constraints)
        other.is_ordinary, other.trace, other.extents = is_ordinary, [], other._extents()
        other._check_size()
        other._open_space()
        return other

    def with_data(
        self, observations: Observations, model: Model | None = None, constraints: Constraints | None = None
    ) -> "Problem":
        """Return the same problem for other rows, and perhaps another model."""
        settings = self.trend.mean, self.seed, self.journal, self.clock, self._by_station, self.is_ordinary
        return type(self)(self.team, observations, model or self.model, constraints or self.constraints, *settings)

    @property
    def reading_count(self) -> int:
        """The values in the likelihood, of which a station's mean stands for several."""
        return self.value_count + (self.readings.count * self.replicates if self.readings else 0)

    @property
    def unspecified(self) -> list[str]:
        """The free parameters for which the user has given no start, and the data give none by themselves."""
        return [name for name in self.space.free if name not in self.constraints.start and name not in self._known]

    def covariance(self, values: Values, derivatives: bool = False) -> Covariance:
        return covariance_of(self.model, values, self.space.free if derivatives else ())

    def neighbours(self, alone: int) -> int:
        """Return how many neighbours do what so many do for one variable."""
        return round(alone * breadth(len(self.model.variables)))

    def white_log_sd(self, values: Values) -> float:
        """Return the mean log standard deviation of an observation, given no others."""
        totals = self.model.sills(values) + [values[name] * self.average_share for name in self.model.nuggets]
        return float(np.log(totals) @ (self.counts / self.counts.sum()) / 2)

    def within_sites(self, covariance: Covariance, means: int) -> Moments | None:
        """Return what repeated readings add to the likelihood of the sites."""
        return of_contrasts(self.readings.contrasts(covariance.nugget), covariance, means) if self.readings else None

    def change_model(self, model: Model) -> None:
        """From now on fit this model, which has the same parameters or fewer."""
        self.model, self.space = model, self.space.of(model)

    def with_model(self, model: Model) -> "Problem":
        """Return a view with another model. It shares the data, the journal and the trace."""
        other = copy.copy(self)
        other.change_model(model)
        return other

    def with_only_free(self, values: Values, names: Collection[str]) -> "Problem":
        """Return a view in which all other parameters are fixed at these values."""
        other, bounds = copy.copy(self), {name: ends for name, ends in self.space.bounds.items() if name in names}
        other.space = ParameterSpace(self.model, {name: values[name] for name in values if name not in bounds}, bounds)
        return other

    def regressor_products(self) -> np.ndarray:
        """Return the mean of x xᵀ over a sample of the sites."""
        sample = sample_data(self.team, self.store) if self._sample is None else self._sample
        design = sample[:, 1 : 1 + len(self.trend.names)]
        return np.einsum("na,nb->ab", design, design) / len(design)

    def narrow(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        self.space = dataclasses.replace(self.space, bounds={**self.space.bounds, **bounds})

    def release_mean(self) -> None:
        """Undo `guards.holds_mean`."""
        self.narrow({name: self._widest.bounds[name] for name in self.model.variances if name in self.space.free})
        self.held_mean = np.eye(len(self.trend.names)) if self.is_ordinary else None
        self.warnings = [warning for warning in self.warnings if warning.code != "held-mean"]

    def metric(self, values: Values) -> np.ndarray:
        return self.model.metric(values, self.box[1][-1] - self.box[0][-1], self.count)

    def sort(self, values: Values) -> None:
        """Order the sites, and from now on find neighbours, in the metric of these parameters."""
        old, metric = self.store.tree, self.metric(values)
        tree = self.team.run(sort_rows, self.team, old.table, metric, self.seed, old.order, 0, self.box, self.model)
        self.store, self._sample = dataclasses.replace(self.store, tree=tree), None

    def stretch(self, values: Values, neighbours: int) -> None:
        """With a time, from now on take the mix of neighbours that is best at these parameters."""
        tree = self.team.run(stretched_for, self.team, self.store.tree, self.covariance(values), neighbours)
        self.store = dataclasses.replace(self.store, tree=tree)

    def whole_store(self) -> SiteStore:
        """Return the layout with all sites on every node, for the methods that need that."""
        if self._whole is None or self._whole[0] is not self.store.tree:
            self._whole = self.store.tree, whole_tree(self.team, self.store.tree)
        return dataclasses.replace(self.store, tree=self._whole[1])

    def observations_at(self, sites: np.ndarray) -> Observations:
        """Return those of some sites. They are counterparts, of which the master's has all rows."""
        return self.team.run(observations_at, self.observations, self.store.tree, master_only(sites), self.team.peers)

    def record(self, stage: str, objective: float, values: Values) -> None:
        """Add an evaluation to the trace, and show it. All but those of the stage "pilot" count as the fit's."""
        self.trace.append({"stage": stage, "objective": objective, **values})
        steps = len(self.trace)
        progress.step(f"step {steps} ({stage}): objective {objective:.8g}", steps / (steps + 6))

    def first_guess(self) -> dict[str, float]:
        """Return the user's starting values, completed by ones that only know the data's scales."""
        return self.space.clipped(self._guess(self.spreads))

    def level(self, values: Values, share: float = 1.0) -> np.ndarray:
        """Return for each variance the log variogram at about the distance between neighbours, which data pin down.

        Or take a `share` of that distance.
        """
        tree = self.store.tree
        if self._lags[0] is not tree:
            lags = np.linalg.inv(tree.metric).T * tree.leaf_size / (3 * np.sqrt(len(tree.metric)))
            lags[:, -1] *= not self.model.structures[0].temporal  # ψ has a ridge of its own
            self._lags = tree, lags, tree.spacing()
        _, lags, spacing = self._lags
        rises = [
            one.variogram_by(values, lambda matrix: (transformed(share * lags, matrix) ** 2).sum())
            for one in self.model.marginals
        ]
        tapered = self.covariance(values).tapered(np.array(rises), spacing**2)
        return np.log([values[name] for name in self.model.variances] * np.maximum(tapered, 1e-30))

    def _adopt(self, model: Model, constraints: Constraints) -> None:
        present = [one for one in model.structures if any(constraints.fix.get(name) != 0 for name in one.variances)]
        self.model, self.constraints = model.with_only(present), constraints

    def _check_size(self) -> None:
        free = sum(name not in self.constraints.fix for name in self.model.names) + len(self.trend.names)
        free += (self.replicates - 1) * self.trend.is_per_replicate
        sites, values = self._distinct
        if values < free + 2 or sites < 2 + (free > 2):
            raise InputError(
                f"nothing can be estimated: {sites} distinct sites are too few for {free} parameters and "
                "coefficients. Bring more, or --fix some parameters"
            )

    def _open_space(self) -> None:
        self.space = self._widest = ParameterSpace.around(self.model, self.constraints, self._default_bounds())
        self.release_mean()

    def _load(self, observations: Observations, shares: PerRank[np.ndarray] | None = None) -> None:
        table = self.team.run(SiteTable.of, observations, self.trend, self.levels, shares, self.team.peers)
        self.observations, self.count, self.box, self.span = observations, table.count, table.box, table.span
        self.patterns, self.value_count, self.average_share = table.patterns, table.value_count, table.average_share
        self.extents, self._sample = self._extents(), None
        metric = self.metric(self._guess(np.ones(len(self.model.nuggets))))
        tree = self.team.run(sorted_table, self.team, table, metric, self.seed, self.model)
        tree = self.team.run(with_stretches, self.team, tree, UNINFORMED) if self.model.space_time else tree
        self.store = SiteStore(
            tree, observations.noise_sd is not None, np.zeros(len(self.trend.names)), shares is not None
        )

    def _merge(self, stations: Stations) -> None:
        blocks = self.team.run(station_rows, self.team, stations, self.observations)
        self.readings = readings = readings_of(self.team, blocks, len(self.trend.names), self.spread)
        nugget, offset = self.constraints.fix.get(self.model.nugget), self.store.offset
        if nugget is None:
            nugget = readings.own_nugget()
            self._known = {self.model.nugget: nugget} if readings.count * self.replicates >= _ENOUGH_CONTRASTS else {}
        self._load(*self.team.run(station_means, self.team, self.observations, blocks, readings.blocks, nugget))
        self.store = dataclasses.replace(self.store, offset=offset)
        if stations.width:
            self.warnings = [warning for warning in self.warnings if warning.code != "repeats"]
            message = (
                f"{readings.count:,} rows lie within {stations.width:.2g} of another: they count as readings at "
                f"{self.count:,} stations, and inform the nugget"
            )
            self.warnings.append(FitWarning("repeats", message))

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

    def _unit(self, parameter: Parameter, spreads: np.ndarray) -> float:
        return (
            float(spreads[parameter.label])
            if parameter.kind.unit == "spread"
            else self.extents.get(parameter.name, 1.0)
        )

    def _guess(self, spreads: np.ndarray) -> dict[str, float]:
        own = {name: one.kind.guess * self._unit(one, spreads) for name, one in self.model.parameters.items()}
        return {**own, **self._known, **self.constraints.start, **self.constraints.fix}

    def _default_bounds(self) -> dict[str, tuple[float, float]]:
        bounds = {}
        for name, parameter in self.model.parameters.items():
            (low, high), unit = parameter.bounds, self._unit(parameter, self.spreads)
            bounds[name] = low * unit, high * unit
        if self._needs_nugget:  # at a repeated site the covariance is singular without noise
            bounds[self.model.nugget] = 1e-10 * self.spread, np.inf
        return bounds


def observations_at(observations: Observations, tree: Tree, sites: np.ndarray | None, peers: Peers) -> Observations:
    """Collective: return the rows of the sites that each rank names."""
    sites = np.empty(0, np.int64) if sites is None else sites
    return rows_at(observations, fetch_rows(peers, tree.edges, sites, tree.order)[0], peers)
