"""`lifmpi.estimate`"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lifmpi.api.fit import Fit, fit_from
from lifmpi.api.keywords import check_keywords, without_rasters
from lifmpi.data.arrays import as_matrix
from lifmpi.data.censoring import without_censoring
from lifmpi.data.checks import check_observations, check_same_index
from lifmpi.data.classes import Words, class_names, encoded, with_classes
from lifmpi.data.geometry import located
from lifmpi.data.observations import Observations
from lifmpi.data.rows import all_rows
from lifmpi.data.timing import in_long_form, is_wide, with_time
from lifmpi.data.variables import picked_variables
from lifmpi.inference.journal import Journal
from lifmpi.methods.fitting import Request, fit_observations
from lifmpi.methods.settings import Settings, option_names
from lifmpi.model.fitted import FittedModel
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.progress import Clock
from lifmpi.runtime.team import Team, run_on

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def estimate(
    coords: "ArrayLike | None" = None,
    values: "ArrayLike | None" = None,
    *,
    family: str = "matern",
    method: str | Settings = "lif",
    covariates: Any = None,
    mean: str | None = None,
    noise_sd: "ArrayLike | None" = None,
    anisotropy: str | None = None,
    like: "ArrayLike | None" = None,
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
    coords : (n,) or (n, d), with d up to 3; or a GeoSeries of points, whose reference system is kept
    values : (n,), or (n, replicates) for independent fields at the same sites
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
    covariates : (n,) or (n, p), further regressors of the mean. In a dictionary, one may be the path of a raster.
    classes : the names of covariates that are categories. Text and pandas' categories are so anyway.
    transform : "none" (the default), "log", "sqrt", "boxcox", "normal-score" or "logit". The model is then for
        transform(value + `shift`), and predictions are for the value. `limits` are the logit's, by default (0, 1).
    censored : "half", "limit" or "drop": what a value such as "<0.5" stands for
    crs : the reference system of coordinates that have none, such as "EPSG:28992"
    mean : "constant" (the default), "zero", or "linear" in the coordinates
    noise_sd : a number or (n,), the known standard deviation of each value's error
    anisotropy : "none" (the default), "axes", "rotated" or "layered"; or one for each structure: "rotated+none"
    like : for family="auto", the coordinates of the targets, as in `Fit.validate`
    lonlat : whether the first two coordinates are longitude and latitude in degrees. Ranges are then in km.
    fix, start, bounds : values, or pairs (low, high), by parameter name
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

    covariates, rasters = without_rasters(covariates)

    def job(team: Team) -> Fit:
        clock = Clock("read")
        check_keywords(estimate, options, option_names())
        request = Request.given(method, options, family, anisotropy, mean, fix, start, bounds, seed).transformed(
            transform, shift, limits
        )
        request = replace(request, cross=cross, space_time=space_time)
        if like is not None and not request.is_auto:
            raise InputError('like needs family="auto", whose choice it guides')
        observations = team.jointly(
            _checked,
            bool(distributed),
            _Columns(
                bool(lonlat),
                crs,
                censored,
                classes,
                rasters,
                bool(variables) if isinstance(variables, np.bool_) else variables,
            ),
        )
        fitted, is_part = _fitted(team, observations, request, like, clock), distributed and team.size > 1
        kept = (
            team.spread(_detached, fitted.observations)
            if is_part
            else team.with_peers(all_rows, fitted.observations).detached()
        )
        return fit_from(replace(fitted, observations=kept), is_part)

    return run_on(comm, threads, job, own=(coords, values, covariates, noise_sd, time))


def _fitted(team: Team, observations: Observations, request: Request, like: Any, clock: Clock) -> FittedModel:
    if not request.is_auto:
        return fit_observations(team, observations, request, Journal(), clock)

    from lifmpi.api.collective import excerpt_like
    from lifmpi.validation.selection import fit_the_best

    excerpt = excerpt_like(team, observations, like, request.seed)
    return fit_the_best(team, observations, request, Journal(), clock, excerpt)


class _Columns(NamedTuple):
    """How the callers' data are to be taken."""

    lonlat: bool
    crs: Any
    censored: str | None
    classes: Sequence[str]
    rasters: dict[str, str]
    variables: Any


def _checked(team: Team, distributed: bool, given: _Columns) -> Observations:
    """Collective: return this rank's rows of the data that the callers have brought."""
    peers, words = team.peers, Words()
    coords, values, covariates, noise_sd, time = team.own if distributed or peers.is_master else (None,) * 5
    with peers.agreeing():
        check_same_index(coords=coords, values=values, covariates=covariates, noise_sd=noise_sd, time=time)
        values, value_names = picked_variables(values, given.variables)
        (sites, own), values = located(coords), without_censoring(values, given.censored)
        covariates, labelled = encoded(covariates, words)
        if time is not None and coords is not None:
            if not given.variables and is_wide(values, time):
                (sites, covariates, noise_sd), values, time = in_long_form((sites, covariates, noise_sd), values, time)
            sites, own = with_time(sites, own, time, coords)
    references = [one for one in peers.all_gather(None if coords is None else own) if one] or [own]
    if any(one != references[0] for one in references):
        raise InputError("the ranks' coordinates differ in their reference system or unit of time")
    reference = references[0].declared(given.crs, lonlat=given.lonlat)
    lonlat, rasters = given.lonlat or reference.degrees, {}
    if given.rasters:
        from lifmpi.io.raster_values import absolute, covariates_at

        with peers.agreeing():
            places, names = (np.empty((0, 2)), ()) if sites is None else as_matrix(sites, "coords")
        sampled = covariates_at(given.rasters, places, replace(reference, degrees=lonlat).named(names), peers)
        covariates, rasters = {**(covariates or {}), **sampled}, absolute(given.rasters)
    observations = check_observations(
        sites,
        values,
        covariates=covariates,
        noise_sd=noise_sd,
        lonlat=lonlat,
        value_names=peers.first(value_names),
        has_time=peers.any(time is not None),
        peers=peers,
    )
    if peers.any(bool(value_names)) or given.variables is True:
        observations = replace(observations, variables=observations.value_names)
    names = observations.covariate_names
    classes = [*class_names(given.classes, names), *(names[at] for own in peers.all_gather(labelled) for at in own)]
    return team.name(replace(reference.attached_to(with_classes(observations, classes, words, peers)), rasters=rasters))


def _detached(observations: Observations, peers: Peers) -> Observations:
    return observations.detached()
