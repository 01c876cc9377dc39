"""`lifmpi.simulate`"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.collective import run_call
from lifmpi.data.checks.values import check_sites
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.columns.points import coords_and_reference
from lifmpi.data.reference import Reference
from lifmpi.data.times.time_column import with_time
from lifmpi.data.variables import variable_names
from lifmpi.model.candidates import GAUSSIAN
from lifmpi.parallel.team import Team
from lifmpi.workflows.requests import SimulateRequest
from lifmpi.workflows.simulation import run_simulate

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
    response: str = GAUSSIAN,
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
    response : as in `estimate`. Values are then drawn given η = "intercept" + field, with "trials" or "exposure" and
        the response's own among the `parameters`. The same seed without a response gives that field.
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
        sites, has_time = coords_and_reference(coords)[0], time is not None
        if has_time:
            sites = as_matrix(with_time(sites, Reference(), time, coords)[0], "coords")[0]
            check_sites(sites[:, :-1], lonlat=lonlat)
        else:
            sites = check_sites(sites, lonlat=lonlat)
        request = SimulateRequest(
            family=family,
            anisotropy=anisotropy,
            lonlat=bool(lonlat),
            variables=variable_names(variables),
            cross=cross,
            space_time=space_time,
            parameters=parameters,
            replicates=1 if replicates is None else replicates,
            simulator=simulator,
            seed=seed,
            response=response,
        )
        fields = run_simulate(team, request, sites, has_time).fields
        return fields[..., 0] if replicates is None else fields

    return run_call(comm, threads, job)
