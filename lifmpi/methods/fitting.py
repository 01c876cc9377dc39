"""From data and a choice of model and method to a fitted model."""

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.inference.journal import Journal
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.uncertainty import Z95, Assessment
from lifmpi.methods.settings import Settings
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.model.constraints import Constraints
from lifmpi.model.conventions import conventional, with_placeholders
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.specification import Model
from lifmpi.runtime.errors import check_count
from lifmpi.runtime.memory import require_memory
from lifmpi.runtime.progress import Clock, step
from lifmpi.runtime.team import Team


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

    def check_names(self) -> None:
        """Refuse what is wrong whatever the data are."""
        model = Model(self.family, self.anisotropy, 2)
        refuse_conflicts(model.features | self.settings._features())

    def checked(self, dim: int, lonlat: bool = False) -> tuple[Model, Constraints]:
        """Return the model and its constraints, or refuse them."""
        model = Model(self.family, self.anisotropy, dim, lonlat)
        refuse_conflicts(model.features | self.settings._features())
        return model, Constraints.checked(model, self.fix, self.start, self.bounds)


def fit_observations(
    team: Team, observations: Observations, request: Request, journal: Journal, clock: Clock
) -> FittedModel:
    """Run on the master of a team."""
    clock.enter("setup")
    check_count("seed", request.seed, 0)
    count, dim = observations.coords.shape
    model, constraints = request.checked(dim, observations.lonlat)
    columns = 3 * dim + 2 * observations.covariates.shape[1] + 2 * observations.values.shape[1] + 6
    require_memory(8 * count * columns, f"sorting {count:,} sites", "thin them, or use nodes with more memory")
    step(f"sorting {count:,} sites", 0.05)
    problem = Problem(team, observations, model, constraints, request.mean, int(request.seed or 0), journal, clock)
    result: Estimate = importlib.import_module(request.settings.module).fit(problem, request.settings)
    renamed = conventional(problem.space, result.values)
    result.values, problem.space = renamed.values, renamed.space
    if result.covariance is not None:
        result.covariance = result.covariance[np.ix_(renamed.sources, renamed.sources)]
    assessment = Assessment(problem, result)
    estimates = model.estimates(with_placeholders(model, problem.model, {**constraints.fix, **result.values}))
    unused = dict.fromkeys(name for name in model.names if name not in (*problem.model.names, *constraints.fix))
    warnings = [*observations.warnings, *problem.warnings, *assessment.warnings, *result.warnings, *renamed.warnings]
    coefficients = problem.layout.offset + result.coefficients
    return FittedModel(
        method=request.settings.name,
        family=model.family,
        anisotropy=model.anisotropy,
        lonlat=model.lonlat,
        mean=request.mean,
        n=len(problem.kept.values),
        replicates=problem.replicates,
        dropped=observations.dropped,
        estimates=plain(estimates),
        standard_errors=plain(assessment.errors | unused),
        intervals=plain(assessment.intervals | unused),
        fixed=[name for name in model.names if name in constraints.fix],
        coefficients=_coefficient_table(problem, coefficients, result.coefficient_covariance),
        objective=plain(result.objective),
        log_likelihood=plain(result.log_likelihood),
        converged=bool(result.converged),
        warnings=plain(warnings),
        evaluations=sum(entry["stage"] != "pilot" for entry in problem.trace),
        settings=plain(result.settings),
        seed=problem.seed,
        ranks=team.size,
        threads=team.threads.count,
        seconds=clock.seconds(),
        regions=plain(result.regions),
        observations=problem.kept.detached(),
        trend=problem.trend,
        scaled_coefficients=coefficients,
        coefficient_covariance=result.coefficient_covariance,
        trace=plain(problem.trace),
        warning_codes={str(warning): warning.code for warning in warnings},
    )


def _coefficient_table(problem: Problem, scaled: np.ndarray, covariance: np.ndarray | None) -> dict[str, Any]:
    unscaling, table = problem.trend.unscaling(), {}
    for name, row in zip(problem.trend.names, unscaling, strict=True):
        value, error = row @ scaled, None if covariance is None else np.sqrt(row @ covariance @ row)
        interval = None if error is None else [value - Z95 * error, value + Z95 * error]
        table[name] = {"estimate": value, "standard_error": error, "interval": interval}
    return plain(table)
