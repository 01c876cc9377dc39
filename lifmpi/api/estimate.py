"""`lifmpi.estimate`"""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lifmpi.api.collective import run_call
from lifmpi.api.estimate_keywords import EstimateKeywords
from lifmpi.api.fit_result import Fit
from lifmpi.api.keywords import check_keywords
from lifmpi.estimators.settings import Settings, option_names
from lifmpi.model.candidates import GAUSSIAN
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError
from lifmpi.system.progress import Clock
from lifmpi.workflows.checkpointing import RunControl
from lifmpi.workflows.estimation import run_estimate

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def estimate(
    data: Any = None,
    values: "ArrayLike | str | None" = None,
    *,
    coords: Any = None,
    value: str | Sequence[str] | None = None,
    family: str = "matern",
    method: str | Settings = "lif",
    covariates: Any = None,
    mean: str | None = None,
    noise_sd: "ArrayLike | str | None" = None,
    response: str = GAUSSIAN,
    trials: "ArrayLike | str | None" = None,
    exposure: "ArrayLike | str | None" = None,
    anisotropy: str | None = None,
    like: "ArrayLike | None" = None,
    calibrate: bool = False,
    lonlat: bool = False,
    crs: Any = None,
    transform: str | Sequence[str] | None = None,
    shift: float | Sequence[float] | None = None,
    limits: tuple[float, float] | None = None,
    censored: str | None = None,
    classes: Sequence[str] = (),
    variables: bool | Sequence[str] = False,
    cross: str | None = None,
    time: "ArrayLike | str | None" = None,
    space_time: str | None = None,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    missing: Sequence[float] = (),
    select: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
    distributed: bool = False,
    **options: Any,
) -> Fit:
    """Estimate the mean and the covariance of measurements.

        value(s) = mean(s) + field(s) + noise
        cov(field(s), field(t)) = Σₖ varianceₖ · cₖ(‖s - t‖ / rangeₖ)
        var(noise) = nugget + noise_sd²

    Variances and the nugget are in the squared units of `values`, and ranges in those of `coords`. Rows with NaN are
    dropped. Bad input raises `InputError`.

    Parameters
    ----------
    data : a DataFrame, a GeoDataFrame, an xarray DataArray or Dataset, or the paths of files. `coords`, `value`,
        `covariates`, `variables`, `noise_sd` and `time` then take the names of its columns, and its units and
        reference system are kept. Beside `values`, it is the coordinates.
    coords : the names of the coordinates, if they are not a geometry or called like x and y. Or in place of `data`
        the coordinates themselves: (n,) or (n, d) with d up to 3, or a GeoSeries of points.
    value : the name of the column to fit, if more than one is left; several are replicates
    values : (n,), or (n, replicates) for independent fields at the same sites. A name here stands for `value`.
    variables : True if the columns of `values` are correlated variables, with NaN where one was not measured; or the
        names of those columns. `transform` and `shift` may then have an entry for each.
    cross : "coregional" (the default), or "matern" for a smoothness of each variable's own
    time : (n,) numbers or dates, or the name of that column of `coords`. In wide form it has an entry for each column
        of `values`, which is then (n, times). Dates count in days.
    space_time : "gneiting" (the default), "separable" or "metric"
    family : the correlation c: "matern", "exponential", "gaussian", "powered-exponential", "rational-quadratic",
        "spherical" or "wendland". A sum of up to three, such as "matern+exponential", has parameters like "range.2".
        "auto" chooses by validation, and with it the anisotropy, mean, regression and transform unless you give them.
    method : "lif", "vecchia", "krylov", "score" or "sps", or settings such as `LIF(bins=64)`
    covariates : (n,) or (n, p), further regressors of the mean. In a dictionary, one may be a raster: its path, or an
        xarray object.
    classes : the names of covariates that are categories. Text and pandas' categories are so anyway.
    transform : "none" (the default), "log", "sqrt", "boxcox", "normal-score" or "logit". The model is then for
        transform(value + `shift`), and predictions are for the value. `limits` are the logit's, by default (0, 1).
    censored : "half", "limit" or "drop": what a value such as "<0.5" stands for; or "likelihood" for its probability
    response : "gaussian" (the default), "binomial", "poisson", "negative-binomial", "gamma" or "tweedie". The mean and
        the field are then those of the logit or the logarithm of a value's expectation.
    trials, exposure : a number, (n,) or a column's name: the trials of a binomial value, or the effort behind a count
    crs : the reference system of coordinates that have none, such as "EPSG:28992"
    mean : "constant" (the default), "zero", or "linear" in the coordinates
    noise_sd : a number or (n,), the known standard deviation of each value's error
    anisotropy : "none" (the default), "axes", "rotated" or "layered"; or one for each structure: "rotated+none"
    like : for family="auto" and `calibrate`, the coordinates of the targets, as in `Fit.validate`
    calibrate : whether predictions rescale their standard deviations by what a validation finds
    lonlat : whether the first two coordinates are longitude and latitude in degrees. Ranges are then in km.
    fix, start, bounds : values, or pairs (low, high), by parameter name
    missing, select : for files, the numbers that stand for no data, and one slice of a NetCDF variable by dimension
    checkpoint : a path that ends in .h5. The fit goes on from any checkpoint beside it, and is saved there at the end.
    seed : decides the order in which sites are conditioned, and all other random draws
    threads : for each rank; by default its share of the cores
    comm : an mpi4py communicator. The call is then collective: only rank 0's data and keywords count, and every rank
        gets the result or the error.
    distributed : whether each rank of `comm` gives its own rows of `coords`, `values`, `covariates` and `noise_sd`, or
        None. No rank then ever holds them all, and each one's `Fit` keeps a part, so its methods need `comm` too.
    options : settings of the method, such as `neighbours`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((3000, 2))
    >>> values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.05, "nugget": 0.1})
    >>> fit = lifmpi.estimate(coords, values, family="exponential")
    >>> low, high = fit.intervals["range"]
    >>> low < 0.05 < high
    True
    """
    keywords = EstimateKeywords(**locals())
    local = keywords.local_data()

    def job(team: Team) -> Fit:
        control = RunControl(Clock("read"))
        check_keywords(estimate, options, option_names())
        request = keywords.request(local)
        if request.like and not (request.model.is_auto or request.calibrate):
            raise InputError('like needs family="auto" or calibrate=True, which it guides')
        return keywords.result(team, run_estimate(team, request, control))

    return run_call(comm, threads, job, local)
