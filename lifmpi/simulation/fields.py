"""Gaussian fields of mean zero at given sites."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.variables import as_targets
from lifmpi.model.constraints import checked_values
from lifmpi.model.coupling import Coupling
from lifmpi.model.covariance import Covariance
from lifmpi.model.joint import JointModel
from lifmpi.model.joint_covariance import covariance_of
from lifmpi.model.parameters import RANGE, Values
from lifmpi.model.specification import Model
from lifmpi.parallel.routing import gather_rows, place_rows
from lifmpi.parallel.team import Team, master_only
from lifmpi.simulation.choices import SIMULATORS
from lifmpi.simulation.exact import cholesky_fields, circulant_fields
from lifmpi.simulation.sequential import stable_fields
from lifmpi.simulation.spectral import spectral_fields
from lifmpi.sites.lattice import find_lattice
from lifmpi.sites.sorting import scatter_and_sort
from lifmpi.sites.time_neighbours import stretched_for
from lifmpi.sites.variable_neighbours import neighbour_factor
from lifmpi.system import progress
from lifmpi.system.errors import InputError, check_count, unknown_name
from lifmpi.system.memory import require_memory

_CHOLESKY_SITES = 5000  # up to which the exact factor is cheap: about 500 MB
_NEIGHBOURS = 40  # of a site in sequential simulation
_RANGE_RATIO = 10.0  # between one structure's default range and the next one's


def simulate_at(
    team: Team, coords: np.ndarray, model: Model, parameters: Any, replicates: int, simulator: str, seed: int
) -> tuple[np.ndarray, dict[str, float], str]:
    """Run on the master. Return the fields, all parameters, and the simulator that was used.

    The fields are (n, replicates), or (n, variables, replicates).
    """
    check_count("replicates", replicates)
    check_count("seed", seed, 0)
    if not isinstance(simulator, str) or simulator not in SIMULATORS:
        raise unknown_name("simulator", simulator, SIMULATORS)
    replicates = int(replicates)
    given = checked_values(model, parameters, "parameters")
    need = len(coords) * (32 * replicates + 120) * len(model.nuggets) + (6e8 if len(coords) > 500_000 else 0)
    require_memory(need, f"simulating {replicates:,} x {len(coords):,} values", "use fewer sites or replicates")
    usable = np.isfinite(coords).all(axis=1)
    if not usable.any():
        raise InputError("no site has all of its coordinates")
    points = model.geometry.points(coords if usable.all() else coords[usable])
    low, high = corners(points)
    side, duration = float(model.geometry.spatial(high - low).max()), (high - low)[-1]
    covariance = covariance_of(model, completed(model, given, side, duration))
    generator, points = np.random.default_rng([seed or 0, 6]), points - (low + high) / 2
    draw = _multivariate if model.variables else _univariate
    drawn, used = draw(team, covariance, points, replicates, simulator, generator)
    fields = np.full((len(coords), *drawn.shape[1:]), np.nan)
    fields[usable] = drawn
    return fields, covariance.values, "+".join(used if len(set(used)) > 1 else used[:1])


def completed(model: Model, given: Values, side: float, duration: float = 1.0) -> dict[str, float]:
    """Return all parameters. Ranges that are not `given` are a tenth of the widest `side` in the last structure."""
    values = {name: parameter.kind.default for name, parameter in model.parameters.items()}
    for steps, structure in enumerate(reversed(model.structures)):
        length = (RANGE.default * side or 1.0) / _RANGE_RATIO**steps
        values |= dict.fromkeys(structure.ranges, length)
        for long, short in itertools.combinations(structure.ranges if structure.angle else (), 2):
            values[long], values[short] = (
                max(values[long], given.get(short, 0)),
                min(values[short], given.get(long, np.inf)),
            )
        if structure.time_range:
            values[structure.time_range] = (RANGE.default * float(duration) or 1.0) / _RANGE_RATIO**steps
    values |= given
    for coupling in model.couplings:
        free = {name: model.parameters[name].bounds for name in coupling.correlations if name not in given}
        values = coupling.made_valid(values, free)
    return values


def _univariate(
    team: Team, covariance: Covariance, points: np.ndarray, count: int, simulator: str, generator: np.random.Generator
) -> tuple[np.ndarray, Sequence[str]]:
    # Each structure is drawn on its own: near neighbours would say little about a long one beneath a short one.
    parts, used = zip(
        *(_draw_structure(team, part, points, count, simulator, generator) for part in covariance.parts()), strict=True
    )
    drawn = sum(parts[1:], parts[0])
    if covariance.nugget:
        drawn += np.sqrt(covariance.nugget) * generator.standard_normal(drawn.shape)
    return drawn, used


def _multivariate(
    team: Team, covariance: Covariance, points: np.ndarray, count: int, simulator: str, generator: np.random.Generator
) -> tuple[np.ndarray, Sequence[str]]:
    """In the linear model of coregionalisation, the variables are mixtures of independent fields of each structure."""
    model, values, used = covariance.model, covariance.values, []
    assert isinstance(model, JointModel)
    shape = len(points), len(model.variables), count

    def mixed(coupling: Coupling, fields: np.ndarray) -> np.ndarray:
        scales = np.sqrt([values[name] for name in coupling.variances])[:, None]
        return np.einsum("ab,nbr->nar", scales * np.linalg.cholesky(coupling.mixing(values)), fields.reshape(shape))

    drawn = mixed(model.couplings[-1], generator.standard_normal(shape))
    for joint, single in zip(model.structures, model.single.structures, strict=True):
        if joint.has_own_smoothness:
            if simulator in ("circulant", "spectral"):
                raise InputError(f"the {simulator} simulator cannot draw --cross matern: use --simulator auto")
            rows = np.stack([as_targets(points, label) for label in range(shape[1])], axis=1)
            fields, name = _draw_structure(
                team, covariance, rows.reshape(-1, rows.shape[2]), count, simulator, generator
            )
            drawn += fields.reshape(shape)
        else:
            unit = Covariance(model.single.with_only([single]), {**values, single.variance: 1.0, model.nugget: 0.0})
            fields, name = _draw_structure(team, unit, points, shape[1] * count, simulator, generator)
            drawn += mixed(joint.coupling, fields)
        used.append(name)
    return drawn, used


def _draw_structure(
    team: Team,
    covariance: Covariance,
    points: np.ndarray,
    count: int,
    simulator: str,
    generator: np.random.Generator,
) -> tuple[np.ndarray, str]:
    """Return `count` fields of a covariance with one structure, and the name of the simulator that drew them."""
    structure = covariance.model.structures[0]
    if structure.time_range and covariance.values[structure.time_range] == np.inf:  # one draw serves all times
        places, of_point = np.unique(points[:, :-1], axis=0, return_inverse=True)
        constant_in_time = Covariance(replace(covariance.model, space_time=None), covariance.values)
        once, used = _draw_structure(team, constant_in_time, places, count, simulator, generator)
        return once[of_point.ravel()], used
    if simulator == "spectral" and structure.temporal:
        raise InputError(
            f"the spectral simulator cannot draw --space-time {structure.space_time}: use --simulator auto"
        )
    if simulator == "spectral":
        return spectral_fields(team, covariance, points, count, generator), simulator
    if simulator == "cholesky" or (simulator == "auto" and len(points) <= _CHOLESKY_SITES):
        return cholesky_fields(covariance, points, count, generator), "cholesky"
    if simulator != "sequential":
        may_be_grid = not (covariance.model.lonlat or covariance.model.variables)
        lattice = find_lattice(points, tolerance=1e-6) if may_be_grid else None
        fields = circulant_fields(covariance, lattice, count, generator) if lattice else None
        if fields is not None:
            return fields, "circulant"
        if simulator == "circulant":
            cause = "a range that is not so long against the grid" if lattice else "sites on a regular plane grid"
            raise InputError(f"circulant embedding needs {cause}: use --simulator auto")
    if structure.temporal:
        progress.warn(
            "in space and time, a sequential field forgets the distant past too soon, and a fit to it may find as "
            f"little as half the time range. The default is exact up to {_CHOLESKY_SITES:,} values"
        )
    return team.run(_draw_in_sequence, team, master_only(points), covariance, count, generator), "sequential"


def _draw_in_sequence(
    team: Team, points: np.ndarray | None, covariance: Covariance, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Collective: return the fields on the master, which alone has the points."""
    variables = len(covariance.model.variables)
    metric = team.peers.bcast(
        None if points is None else covariance.metric(points[:, : covariance.model.geometry.axes])
    )
    tree = scatter_and_sort(team, points, metric, int(generator.integers(2**62)), covariance.model)
    neighbours = round(_NEIGHBOURS * neighbour_factor(variables))
    tree = stretched_for(team, tree, covariance, neighbours)
    fields, _ = stable_fields(team, tree, tree.table, covariance, np.zeros(len(tree.own)), count, neighbours, generator)
    return gather_rows(team.peers, place_rows(team.peers, tree.edges, tree.order, fields)[0])
