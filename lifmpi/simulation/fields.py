"""`simulate`: Gaussian fields of mean zero at given sites."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.data.checks import check_sites
from lifmpi.data.points import corners, to_points
from lifmpi.methods.settings import SIMULATORS
from lifmpi.model.covariance import Correlation, Model, Values
from lifmpi.model.parameters import checked_values
from lifmpi.runtime.errors import InputError, check_count, unknown_name
from lifmpi.runtime.memory import require_memory
from lifmpi.runtime.team import Team, run_on
from lifmpi.simulation.exact import cholesky_fields, circulant_fields
from lifmpi.simulation.sequential import stable_fields
from lifmpi.simulation.spectral import spectral_fields
from lifmpi.sites.lattice import find_lattice
from lifmpi.sites.tree import build_tree

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_CHOLESKY_SITES = 5000
_NEIGHBOURS = 40


def simulate(
    coords: "ArrayLike | None" = None,
    *,
    family: str = "matern",
    parameters: Mapping[str, float] | None = None,
    anisotropy: str = "none",
    lonlat: bool = False,
    replicates: int | None = None,
    simulator: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
) -> np.ndarray:
    """Return field plus noise at `coords`, with shape (n,), or (n, replicates) if `replicates` is given.

    Parameters left out are variance 1, nugget 0, smoothness 1, angle 0, and ranges of a tenth of the widest side.
    A site with a NaN coordinate gets NaN. `comm` is as in `estimate`.
    """

    def job(team: Team) -> np.ndarray:
        sites, _ = check_sites(coords, lonlat=lonlat)
        model = Model(family, anisotropy, sites.shape[1], bool(lonlat))
        fields = simulate_at(team, sites, model, parameters, 1 if replicates is None else replicates, simulator, seed)[
            0
        ]
        return fields[:, 0] if replicates is None else fields

    return run_on(comm, threads, job)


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
    tenth = 0.1 * float((high - low).max()) or 1.0
    defaults = {"variance": 1.0, "nugget": 0.0, "smoothness": 1.0, "angle": 0.0}
    if model.anisotropy == "rotated":
        defaults.update(range_1=max(tenth, given.get("range_2", 0)), range_2=min(tenth, given.get("range_1", tenth)))
    values = {name: given.get(name, defaults.get(name, tenth)) for name in model.names}
    generator = np.random.default_rng([seed or 0, 6])
    drawn, simulator = _draw(team, model, values, points - (low + high) / 2, replicates, simulator, generator)
    if values["nugget"]:
        drawn += np.sqrt(values["nugget"]) * generator.standard_normal(drawn.shape)
    fields = np.full((len(coords), replicates), np.nan)
    fields[usable] = drawn
    return fields, values, simulator


def _draw(
    team: Team,
    model: Model,
    values: Values,
    points: np.ndarray,
    count: int,
    simulator: str,
    generator: np.random.Generator,
) -> tuple[np.ndarray, str]:
    if simulator == "spectral":
        return spectral_fields(team, model, values, points, count, generator), simulator
    if simulator == "cholesky" or (simulator == "auto" and len(points) <= _CHOLESKY_SITES):
        return cholesky_fields(model, values, points, count, generator), "cholesky"
    if simulator != "sequential":
        lattice = None if model.lonlat else find_lattice(points, tolerance=1e-6)
        fields = circulant_fields(model, values, lattice, count, generator) if lattice else None
        if fields is not None:
            return fields, "circulant"
        if simulator == "circulant":
            cause = "a range that is not so long against the grid" if lattice else "sites on a regular plane grid"
            raise InputError(f"circulant embedding needs {cause}: use --simulator auto")
    tree = build_tree(team, team.share(points), model.transform(values), int(generator.integers(2**62)))
    ordered, correlation = team.share(points[tree.order]), Correlation(model, values)
    fields = stable_fields(team, tree, ordered, correlation, np.zeros(len(points)), count, _NEIGHBOURS, generator)
    result = np.empty_like(fields)
    result[tree.order] = fields
    return result, "sequential"
