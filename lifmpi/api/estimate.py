"""`estimate`: from data and a choice of model and method to a `Fit`."""

import importlib
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.fit import Basis, Fit, plain
from lifmpi.data.checks import check_observations
from lifmpi.data.observations import Observations
from lifmpi.inference.journal import Journal
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.uncertainty import Z95, Assessment
from lifmpi.methods.settings import Settings, option_names, settings_for
from lifmpi.model.covariance import Model
from lifmpi.model.parameters import Constraints
from lifmpi.runtime.errors import check_count, unknown_name
from lifmpi.runtime.memory import require_memory
from lifmpi.runtime.progress import Clock, step
from lifmpi.runtime.team import Team, run_on

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Request:
    """All that decides a fit, apart from the data."""

    settings: Settings
    family: str
    anisotropy: str
    mean: str
    fix: Any
    start: Any
    bounds: Any
    seed: int


def estimate(
    coords: "ArrayLike | None" = None,
    values: "ArrayLike | None" = None,
    *,
    family: str = "matern",
    method: str | Settings = "lif",
    covariates: Any = None,
    mean: str = "constant",
    noise_sd: "ArrayLike | None" = None,
    anisotropy: str = "none",
    lonlat: bool = False,
    fix: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Fit:
    """Estimate the covariance of `values`, (n,) or (n, replicates), measured at `coords`, (n,) or (n, d).

    Keywords are named as the flags of `lifmpi fit` are. `options` are those of the method's settings object, such
    as `neighbours`. Rows with NaN are dropped. With an MPI communicator `comm` the call is collective: only rank 0's
    data and keywords count, and every rank gets the result or the error. Bad input raises `InputError`.
    """

    def job(team: Team) -> Fit:
        clock = Clock("read")
        for keyword in options:
            if keyword not in option_names():
                raise unknown_name("keyword", keyword, [*inspect.signature(estimate).parameters][:-1] + option_names())
        request = Request(settings_for(method, options), family, anisotropy, mean, fix, start, bounds, seed)
        observations = check_observations(coords, values, covariates=covariates, noise_sd=noise_sd, lonlat=lonlat)
        return fit_observations(team, observations, request, Journal(), clock)

    return run_on(comm, threads, job)


def fit_observations(team: Team, observations: Observations, request: Request, journal: Journal, clock: Clock) -> Fit:
    """Run on the master of a team."""
    clock.enter("setup")
    check_count("seed", request.seed, 0)
    count, dim = observations.coords.shape
    model = Model(request.family, request.anisotropy, dim, observations.lonlat)
    constraints = Constraints.checked(model, request.fix, request.start, request.bounds)
    columns = 3 * dim + 2 * observations.covariates.shape[1] + 2 * observations.values.shape[1] + 6
    require_memory(8 * count * columns, f"sorting {count:,} sites", "thin them, or use nodes with more memory")
    step(f"sorting {count:,} sites", 0.05)
    problem = Problem(team, observations, model, constraints, request.mean, int(request.seed or 0), journal, clock)
    result: Estimate = importlib.import_module(request.settings.module).fit(problem, request.settings)
    _make_conventional(problem, result)
    assessment = Assessment(problem, result)
    coefficients = problem.layout.offset + result.coefficients
    return Fit(
        method=request.settings.name,
        family=model.family,
        anisotropy=model.anisotropy,
        lonlat=model.lonlat,
        mean=request.mean,
        n=len(problem.kept.values),
        replicates=problem.replicates,
        dropped=observations.dropped,
        estimates=plain({**{name: result.values[name] for name in model.names}, **model.derived(result.values)}),
        standard_errors=plain(assessment.errors),
        intervals=plain(assessment.intervals),
        fixed=[name for name in model.names if name in constraints.fix],
        coefficients=_coefficient_table(problem, coefficients, result.coefficient_covariance),
        objective=plain(result.objective),
        log_likelihood=plain(result.log_likelihood),
        converged=bool(result.converged),
        warnings=[*observations.warnings, *problem.warnings, *assessment.warnings, *result.warnings],
        evaluations=sum(entry["stage"] != "pilot" for entry in problem.trace),
        settings=plain(result.settings),
        seed=problem.seed,
        ranks=team.size,
        threads=team.threads.count,
        seconds=clock.seconds(),
        regions=plain(result.regions),
        _basis=Basis(
            problem.kept.detached(),
            problem.trend,
            coefficients,
            result.coefficient_covariance,
            plain(problem.trace),
        ),
        _usage=team.usage(),
    )


def _make_conventional(problem: Problem, result: Estimate) -> None:
    """Name the longer of two rotated ranges range_1, unless a constraint forbids it. Turn the angle into [0, 180)."""
    if problem.model.anisotropy != "rotated":
        return
    space, values = problem.space, problem.model.conventional(result.values)
    if values["range_1"] != result.values["range_1"]:
        tied = "angle" in space.fixed or np.isfinite(space.bounds["angle"]).any()
        if tied or any(space.clipped(values)[name] != values[name] for name in ("range_1", "range_2")):
            result.warnings.append(
                "range_2 exceeds range_1: the longer range lies across the angle. Turn the angle by 90 degrees, or "
                "free it and the ranges"
            )
            values = {**result.values, "angle": result.values["angle"] % 180}
        elif result.covariance is not None:
            other = {"range_1": "range_2", "range_2": "range_1"}
            swap = [space.free.index(other.get(name, name)) for name in space.free]
            result.covariance = result.covariance[np.ix_(swap, swap)]
    if "angle" in space.free:  # its bounds turn with it
        low, high = (values["angle"] + (end - result.values["angle"]) for end in space.bounds["angle"])
        space.bounds["angle"] = low, high
    result.values = values


def _coefficient_table(problem: Problem, scaled: np.ndarray, covariance: np.ndarray | None) -> dict[str, Any]:
    unscaling, table = problem.trend.unscaling(), {}
    for name, row in zip(problem.trend.names, unscaling, strict=True):
        value, error = row @ scaled, None if covariance is None else np.sqrt(row @ covariance @ row)
        interval = None if error is None else [value - Z95 * error, value + Z95 * error]
        table[name] = {"estimate": value, "standard_error": error, "interval": interval}
    return plain(table)
