"""`lifmpi.simulate`"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.collective import run_call
from lifmpi.data.checks.values import check_sites
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.columns.points import located
from lifmpi.data.reference import Reference
from lifmpi.data.times.time_column import with_time
from lifmpi.data.variables import variable_names
from lifmpi.model.joint import model_of
from lifmpi.parallel.team import Team
from lifmpi.simulation.fields import simulate_at

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def simulate(
    coords: "ArrayLike | None" = None,
    *,
    family: str = "matern",
    parameters: Mapping[str, float] | None = None,
    anisotropy: str = "none",
    lonlat: bool = False,
    variables: Sequence[str] = (),
    cross: str | None = None,
    time: "ArrayLike | str | None" = None,
    space_time: str | None = None,
    replicates: int | None = None,
    simulator: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
) -> np.ndarray:
    """Draw a Gaussian field of mean 0 and covariance Σₖ varianceₖ · cₖ(‖s - t‖ / rangeₖ), and add the nugget's noise.

    The result has shape (n,), or (n, replicates) if `replicates` is given. A site with a NaN coordinate gets NaN.

    Parameters
    ----------
    coords : (n,) or (n, d), with d up to 3
    parameters : by name, with ranges in the units of `coords`. Those left out are variance 1, nugget 0, smoothness 1,
        angle 0, and ranges of a tenth of the widest side; each earlier structure's are a tenth of the next one's.
    variables : names, for correlated variables with parameters such as "correlation:a:b", which is 0 if left out. The
        result then has an axis for them after the first.
    simulator : "auto", which is exact where that is affordable, "cholesky", "circulant", "sequential" or "spectral"
    family, anisotropy, cross, time, space_time, lonlat, seed, threads, comm : as in `estimate`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((1000, 2))
    >>> scales = {"range.1": 0.02, "range.2": 0.3, "nugget": 0.1}
    >>> lifmpi.simulate(coords, family="spherical+gaussian", parameters=scales, replicates=3).shape
    (1000, 3)
    """

    def job(team: Team) -> np.ndarray:
        sites, has_time = located(coords)[0], time is not None
        columns = as_matrix(with_time(sites, Reference(), time, coords)[0] if has_time else sites, "coords")[0]
        sites = check_sites(columns[:, :-1] if has_time else sites, lonlat=lonlat)
        sites = columns if has_time else sites
        model, count = (
            model_of(
                family, anisotropy, sites.shape[1], bool(lonlat), variable_names(variables), cross, has_time, space_time
            ),
            1 if replicates is None else replicates,
        )
        fields, _, _ = simulate_at(team, sites, model, parameters, count, simulator, seed)
        return fields[..., 0] if replicates is None else fields

    return run_call(comm, threads, job)
