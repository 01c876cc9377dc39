"""The direct and cross variograms of several variables, and their picture."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint_covariance import JointCovariance
from lifmpi.model.trend import combination
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.canvas import BLUE, GREY, RED, label, new_figure
from lifmpi.reporting.figures import direction, shown_reach
from lifmpi.reporting.variogram import Variogram, empirical_variograms
from lifmpi.sites.sorting import sort_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_SHARED = 30  # sites, for a cross variogram


@dataclass(frozen=True)
class Cross:
    """If the two variables share too few sites for a variogram, the semivariances are covariances."""

    variograms: list[Variogram]
    is_covariance: bool = False


def cross_variograms(team: Team, fit: FittedModel, seed: int) -> dict[tuple[int, int], Cross]:
    """Collective: return one for each pair of variables."""
    observations, count = (
        fit.scale.applied_to(fit.observations) if fit.scale else fit.observations,
        len(fit.model.variables),
    )
    designs = (fit.trend.design(observations.coords, observations.covariates, at) for at in range(count))
    residuals = observations.values - np.column_stack([combination(one, fit.scaled_coefficients) for one in designs])
    points, found, first = observations.points(), {}, fit.alone(0, team.peers)
    metric = fit.covariance.metric(observations.coords, team.peers)
    for pair in itertools.combinations(range(count), 2):
        present = ~np.isnan(own := residuals[:, pair])
        is_apart = team.peers.count(present.all(axis=1).sum()) < _FEWEST_SHARED
        rows = present.any(axis=1) if is_apart else present.all(axis=1)
        table = np.column_stack([points[rows], np.nan_to_num(own[rows], nan=np.inf), np.zeros(rows.sum())])
        known = Conditioning(first.covariance, sort_rows(team, table, metric, fit.seed), None)
        measure = _covariances if is_apart else _cross_semivariances
        found[pair] = Cross(
            empirical_variograms(team, replace(first, n=known.tree.count), known, seed, measure), is_apart
        )
    return found


def _cross_semivariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    return (here - there).prod(axis=1) / 2


def _covariances(here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Not finite for two sites that have only the same variable."""
    with np.errstate(invalid="ignore"):
        one, other = here[:, 0] * there[:, 1], here[:, 1] * there[:, 0]
    return np.where(np.isfinite(one), one, other)


def cross_figure(fit: FittedModel, each: list[FittedModel], found: dict[tuple[int, int], Cross]) -> "Figure":
    """Draw a lower triangle of panels. `each` variable's own fit names it, and `found` has the pairs (a, a) too."""
    covariance, count, leading = fit.covariance, len(each), each[0].covariance.model.most_anisotropic
    assert isinstance(covariance, JointCovariance)
    is_turned = len(leading.angles) == 1
    names, shown = [label(one.observations.value_names[0]) for one in each], slice(1 + is_turned)
    figure = new_figure(0.4 + count * min(3.2, 10 / count))
    for (a, b), cross in sorted(found.items()):
        panel = figure.add_subplot(count, count, b * count + a + 1)
        title = names[a] if a == b else f"{names[a]} × {names[b]}" + ": covariance" * cross.is_covariance
        panel.set_title(title, fontsize=11 if count <= 4 else 8)
        panel.set(
            xlabel=("distance" + " (km)" * fit.lonlat) * (b == count - 1),
            ylabel="semivariance" * (a == 0 and not cross.is_covariance),
        )
        panel.axhline(0, color=GREY, linewidth=0.6)
        if not any(one.distances.any() for one in cross.variograms[shown]):
            continue
        reach = max(shown_reach(each[at], cross.variograms[shown]) for at in (a, b))
        for one, colour in zip(cross.variograms[shown], (BLUE, RED), strict=False):
            words, span = f" {direction(each[0], one.range_name)}" * is_turned, np.linspace(0, reach, 200)
            curve = covariance.cross_variogram(a, b, leading.direction(each[0].estimates, one.range_name), span)
            kept = one.distances <= reach
            panel.plot(
                one.distances[kept], one.semivariances[kept], "o", markersize=3.5, color=colour, label=f"data{words}"
            )
            curve = covariance.at_one_site()[a, b] - curve if cross.is_covariance else curve
            panel.plot(span, curve, color=colour if is_turned else RED, label=f"fitted{words}")
        panel.set_xlim(0, reach)
        panel.locator_params(nbins=5 if count <= 4 else 3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper right")
    return figure
