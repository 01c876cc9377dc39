"""All that a report computes from the data. The ranks work it out together, and the master then draws it."""

from dataclasses import dataclass, field, replace

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.data.rows import rows_at
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import require_share
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.residuals import Residuals, standardised_residuals
from lifmpi.reporting.sampling import drawn_rows
from lifmpi.reporting.variograms.cross import Cross, cross_variograms
from lifmpi.reporting.variograms.empirical import Variogram, empirical_variograms
from lifmpi.reporting.variograms.space_time import space_time_sums
from lifmpi.system import progress


@dataclass(frozen=True)
class Findings:
    """What the master draws. Its size is bounded, whatever that of the data."""

    whole: FittedModel  # for its labels and figures
    part: FittedModel  # the largest of its complete parts, with a sample of the rows
    has_other_parts: bool
    span: tuple[float, float]  # of all values of the part's first replicate
    residuals: Residuals  # whose rows are among those of the sample
    variograms: list[Variogram]
    in_time: np.ndarray | None  # see `space_time_sums`
    # With several variables, the fields above are the first's, but the residuals are those of all.
    each: tuple["Findings", ...] = ()
    cross: dict[tuple[int, int], Cross] = field(default_factory=dict)


def examine(team: Team, whole: FittedModel, seed: int) -> Findings:
    """Collective. The `seed` picks the samples of sites and pairs that large data need."""
    if whole.variables:
        each = tuple(examine(team, whole.alone(at, team.peers), seed) for at in range(len(whole.variables)))
        cross = cross_variograms(team, whole, seed) | {(at, at): Cross(one.variograms) for at, one in enumerate(each)}
        residuals = replace(each[0].residuals, values=np.concatenate([one.residuals.values for one in each]))
        return replace(each[0], whole=whole, residuals=residuals, each=each, cross=cross)
    peers, parts = team.peers, [part for _, _, part in whole.complete_parts(team.peers)]
    fit = max(parts, key=lambda part: part.n * part.replicates)
    columns = 3 * fit.observations.coords.shape[1] + 3 * (fit.replicates + len(fit.trend.names)) + 8
    require_share(peers, 8 * columns * fit.n / peers.size, f"a report on {fit.n:,} sites", "use more memory or nodes")
    progress.step(f"sorting {fit.n:,} sites", 0.1)
    known = Conditioning.of(team, fit)
    progress.step("standardising the residuals", 0.4)
    residuals = standardised_residuals(team, fit, known, seed)
    progress.step("comparing pairs of sites", 0.55)
    variograms, shown = (
        empirical_variograms(team, fit, known, seed),
        np.union1d(drawn_rows(fit.n, peers), residuals.rows),
    )
    in_time = space_time_sums(team, fit, known, seed) if fit.space_time else None
    (low,), (high,) = corners(fit.observations.values[:, :1], peers)
    names = tuple(map(whole.scale.named, fit.observations.value_names))
    sample = replace(fit, observations=replace(rows_at(fit.observations, shown, peers), value_names=names))
    residuals = replace(residuals, rows=shown.searchsorted(residuals.rows))
    return Findings(whole, sample, len(parts) > 1, (low, high), residuals, variograms, in_time)
