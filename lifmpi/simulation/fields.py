"""Gaussian fields of mean zero at given sites."""

from typing import Any

import numpy as np

from lifmpi.data.points import corners, to_points
from lifmpi.model.constraints import checked_values
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import RANGE, Values
from lifmpi.model.specification import Model
from lifmpi.runtime.errors import InputError, check_count, unknown_name
from lifmpi.runtime.memory import require_memory
from lifmpi.runtime.routing import gathered, placed
from lifmpi.runtime.team import Team
from lifmpi.simulation.choices import SIMULATORS
from lifmpi.simulation.exact import cholesky_fields, circulant_fields
from lifmpi.simulation.sequential import stable_fields
from lifmpi.simulation.spectral import spectral_fields
from lifmpi.sites.lattice import find_lattice
from lifmpi.sites.sorting import sort_masters_rows

_CHOLESKY_SITES = 5000
_NEIGHBOURS = 40
_RANGE_RATIO = 10.0  # between one structure's default range and the next one's


def simulate_at(
    team: Team, coords: np.ndarray, model: Model, parameters: Any, replicates: int, simulator: str, seed: int
) -> tuple[np.ndarray, dict[str, float], str]:
    """Run on the master. Return the fields, all parameters, and the simulator that was used."""
    check_count("replicates", replicates)
    check_count("seed", seed, 0)
    if not isinstance(simulator, str) or simulator not in SIMULATORS:
        raise unknown_name("simulator", simulator, SIMULATORS)
    replicates = int(replicates)
    given = checked_values(model, parameters, "parameters")
    need = len(coords) * (32 * replicates + 120) + 6e8 * (len(coords) > 500_000)
    require_memory(need, f"simulating {replicates:,} x {len(coords):,} values", "use fewer sites or replicates")
    usable = np.isfinite(coords).all(axis=1)
    if not usable.any():
        raise InputError("no site has all of its coordinates")
    points = to_points(coords if usable.all() else coords[usable], model.lonlat)
    low, high = corners(points)
    covariance = Covariance(model, completed(model, given, float((high - low).max())))
    generator, points = np.random.default_rng([seed or 0, 6]), points - (low + high) / 2
    # Each structure is drawn on its own: near neighbours would say little about a long one beneath a short one.
    parts, used = zip(
        *(_draw(team, part, points, replicates, simulator, generator) for part in covariance.parts()), strict=True
    )
    drawn = sum(parts[1:], parts[0])
    if covariance.nugget:
        drawn += np.sqrt(covariance.nugget) * generator.standard_normal(drawn.shape)
    fields = np.full((len(coords), replicates), np.nan)
    fields[usable] = drawn
    return fields, covariance.values, "+".join(used if len(set(used)) > 1 else used[:1])


def completed(model: Model, given: Values, side: float) -> dict[str, float]:
    """Return all parameters. Ranges that are not `given` are a tenth of the widest `side` in the last structure."""
    values = {name: parameter.kind.default for name, parameter in model.parameters.items()}
    for steps, structure in enumerate(reversed(model.structures)):
        length = (RANGE.default * side or 1.0) / _RANGE_RATIO**steps
        values |= dict.fromkeys(structure.ranges, length)
        if structure.angle:
            long, short = structure.ranges
            values[long], values[short] = max(length, given.get(short, 0)), min(length, given.get(long, length))
    return {**values, **given}


def _draw(
    team: Team,
    covariance: Covariance,
    points: np.ndarray,
    count: int,
    simulator: str,
    generator: np.random.Generator,
) -> tuple[np.ndarray, str]:
    if simulator == "spectral":
        return spectral_fields(team, covariance, points, count, generator), simulator
    if simulator == "cholesky" or (simulator == "auto" and len(points) <= _CHOLESKY_SITES):
        return cholesky_fields(covariance, points, count, generator), "cholesky"
    if simulator != "sequential":
        lattice = None if covariance.model.lonlat else find_lattice(points, tolerance=1e-6)
        fields = circulant_fields(covariance, lattice, count, generator) if lattice else None
        if fields is not None:
            return fields, "circulant"
        if simulator == "circulant":
            cause = "a range that is not so long against the grid" if lattice else "sites on a regular plane grid"
            raise InputError(f"circulant embedding needs {cause}: use --simulator auto")
    return team.jointly(_draw_in_sequence, team.private(points), covariance, count, generator), "sequential"


def _draw_in_sequence(
    team: Team, points: np.ndarray | None, covariance: Covariance, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Collective: return the fields on the master, which alone has the points."""
    tree = sort_masters_rows(team, points, covariance.metric(), int(generator.integers(2**62)))
    fields = stable_fields(team, tree, tree.table, covariance, np.zeros(len(tree.own)), count, _NEIGHBOURS, generator)
    return gathered(team.peers, placed(team.peers, tree.edges, tree.order, fields)[0])
