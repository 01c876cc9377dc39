"""All that a report computes from the data. The ranks work it out together, and the master then draws it."""

from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.rows import rows_at
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import require_share
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.outputs import output_variables
from lifmpi.reporting.residuals import Residuals, quantile_residuals, standardised_residuals
from lifmpi.reporting.sampling import drawn_rows
from lifmpi.reporting.variograms.cross import CrossVariogram, cross_variograms
from lifmpi.reporting.variograms.empirical import Variogram, empirical_variograms
from lifmpi.reporting.variograms.space_time import space_time_sums
from lifmpi.system import progress


@dataclass(frozen=True)
class VariableData:
    name: str  # or "" for the only variable
    fit: FittedModel  # the largest of the variable's complete parts, with a sample of the rows
    has_other_parts: bool
    span: tuple[float, float]  # of all values of the part's first replicate
    residuals: Residuals  # whose rows are among those of the sample
    variograms: list[Variogram]
    in_time: np.ndarray | None  # see `space_time_sums`


@dataclass(frozen=True)
class ReportData:
    """Its size is bounded, whatever that of the data."""

    fit: FittedModel
    variables: list[VariableData]
    cross: dict[tuple[int, int], CrossVariogram]  # for the labels a ≤ b; empty for one variable

    @property
    def residuals(self) -> Residuals:
        """Those of all variables together, for their statistics."""
        each = [one.residuals for one in self.variables]
        return replace(each[0], values=np.concatenate([one.values for one in each]))


def report_data(team: Team, fit: FittedModel, seed: int) -> ReportData:
    """Collective. The `seed` picks the samples of sites and pairs that large data need."""
    variables = [
        _examine_variable(team, variable.name, fit.alone(label, team.peers), seed)
        for label, variable in enumerate(output_variables(fit))
    ]
    if len(variables) == 1:
        return ReportData(fit, variables, {})
    direct = {(label, label): CrossVariogram(one.variograms) for label, one in enumerate(variables)}
    return ReportData(fit, variables, cross_variograms(team, fit, seed) | direct)


def _examine_variable(team: Team, name: str, whole: FittedModel, seed: int) -> VariableData:
    peers, parts = team.peers, [part for _, _, part in whole.complete_parts(team.peers)]
    fit = max(parts, key=lambda part: part.n * part.replicates)
    columns = 3 * fit.geometry.coordinates + 3 * (fit.replicates + len(fit.trend.names)) + 8
    require_share(peers, 8 * columns * fit.n / peers.size, f"a report on {fit.n:,} sites", "use more memory or nodes")
    progress.step(f"sorting {fit.n:,} sites", 0.1)
    known = Conditioning.of(team, fit)
    progress.step("standardising the residuals", 0.4)
    if whole.is_latent:
        return _examine_latent(team, whole, known, seed)
    residuals = standardised_residuals(team, fit, known, seed)
    progress.step("comparing pairs of sites", 0.55)
    variograms = empirical_variograms(team, fit, known, seed)
    in_time = space_time_sums(team, fit, known, seed) if fit.geometry.has_time else None
    (low,), (high,) = corners(fit.observations.values[:, :1], peers)
    shown = np.union1d(drawn_rows(fit.n, peers), residuals.rows)
    names = tuple(map(whole.scale.named, fit.observations.value_names))
    sample = replace(fit, observations=replace(rows_at(fit.observations, shown, peers), value_names=names))
    residuals = replace(residuals, rows=shown.searchsorted(residuals.rows))
    return VariableData(name, sample, len(parts) > 1, (low, high), residuals, variograms, in_time)


def _examine_latent(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> VariableData:
    """The field itself is not observed, so it has no empirical variogram. The data are shown as shares or rates."""
    residuals, observations = quantile_residuals(team, fit, known, seed), fit.observations
    (name,), shown = observations.rate_names, np.union1d(drawn_rows(fit.n, team.peers), residuals.rows)
    rates = fit.scale.forward(observations.values / observations.sizes[:, None])
    observations = replace(observations, values=rates, value_names=(fit.scale.named(name),))
    (low,), (high,) = corners(rates, team.peers)
    sample = replace(fit, observations=rows_at(observations, shown, team.peers))
    return VariableData(
        "", sample, False, (low, high), replace(residuals, rows=shown.searchsorted(residuals.rows)), [], None
    )
