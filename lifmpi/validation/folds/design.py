"""An excerpt with its folds, on which any number of models can be tested."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lifmpi.inference.least_squares import student_factor
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds.distance_matching import gap_folds
from lifmpi.validation.folds.forecasts import Times
from lifmpi.validation.folds.partitions import Fold, independent_count, plain_folds
from lifmpi.validation.folds.places import FEWEST_PLACES, Places, around, stations_of

_SAME_STATION = 1e-6  # of the data's extent
_STRETCHES = 4, 24  # the fewest and the most
_GAP_QUANTILE = 0.8  # of the targets' distances, within twice which errors go together


@dataclass(frozen=True)
class Trial:
    """The *held-out rows* are those that the folds score, one fold after another. A row may be among them twice."""

    excerpt: Excerpt
    scheme: str
    places: Places
    folds: list[Fold]
    targets: np.ndarray  # in the frame of the places
    target_distances: np.ndarray  # from the nearest site
    stations: Places | None = None  # if whole ones are held out, or whole profiles
    is_forecast: bool = False

    @classmethod
    def of(
        cls,
        team: Team,
        excerpt: Excerpt,
        metric: np.ndarray,
        seed: Sequence[int],
        scheme: str = "gaps",
        groups: np.ndarray | None = None,
    ) -> "Trial":
        alone, observations, generator = team.serial(team.threads), excerpt.observations, np.random.default_rng(seed)
        places = Places.of(alone, observations, metric)
        if places.count < FEWEST_PLACES:
            raise InputError(f"{places.count} distinct sites are too few to hold any out: it takes {FEWEST_PLACES}")
        points = observations.geometry.points(excerpt.targets.coords)
        targets = places.tree.place(points)
        trial = cls(excerpt, scheme, places, [], targets, places.unit * around(places.tree, targets, 1)[1][:, 0])
        if scheme != "gaps":
            return replace(trial, folds=plain_folds(scheme, places, excerpt.is_inner, groups, generator))
        times = Times(observations.coords[:, -1], points[:, -1]) if observations.has_time else None
        if times and times.is_forecast:
            trial = replace(trial, is_forecast=True)
        elif stations := stations_of(alone, observations, metric):
            above = stations.tree.place(points[:, :-1])
            if np.median(around(stations.tree, above, 1)[1]) > _SAME_STATION:
                return replace(
                    trial, folds=gap_folds(alone, stations, excerpt.is_inner, above, generator), stations=stations
                )
        return replace(trial, folds=gap_folds(alone, places, excerpt.is_inner, targets, generator, times))

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([fold.rows for fold in self.folds])

    @cached_property
    def truth(self) -> np.ndarray:
        return self.excerpt.observations.values[self.rows]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([fold.weights for fold in self.folds])

    @cached_property
    def independent(self) -> tuple[float, float]:
        """To how many independent errors the held-out rows amount, and to how many the targets."""
        side = max(2 * float(np.quantile(self.target_distances, _GAP_QUANTILE)) / self.places.unit, 1e-9)
        own = independent_count(self.places.tree.points[self.places.of_row[self.rows]], self.weights, side)
        if self.stations:
            own = min(own, independent_count(self.stations.of_row[self.rows, None], self.weights, 1.0))
        sampled, total = independent_count(self.targets, np.ones(len(self.targets)), side), self.excerpt.targets.total
        # Those that were not sampled count too, if the sampled ones seldom share a block.
        return own, sampled * (total / len(self.targets) if sampled > len(self.targets) / 2 else 1)

    @cached_property
    def stretches(self) -> np.ndarray:
        """Number the held-out rows by compact areas of about equal weight, whose errors are nearly independent."""
        sites = (self.stations or self.places).of_row[self.rows]
        own = np.bincount(sites, self.weights)
        count = int(np.clip(self.independent[0] / 2, *_STRETCHES))
        return ((np.cumsum(own) - own / 2) * (count / own.sum())).astype(int)[sites]

    def by_stretch(self, figures: np.ndarray) -> np.ndarray:
        """Return the weighted sum of figures (held-out rows, replicates) in each stretch, and their weight."""
        totals = np.nansum(figures, axis=1), np.isfinite(figures).sum(axis=1)
        return np.array([np.bincount(self.stretches, self.weights * one, _STRETCHES[1]) for one in totals])

    def with_only(self, fold: Fold) -> "Trial":
        return replace(self, folds=[fold])

    def over_folds(self, team: Team, prepare: Callable[..., Callable[[Fold], np.ndarray]], *given: Any) -> np.ndarray:
        """On the master: join the results of `prepare(a team of one, self, *given)(fold)` for all folds.

        Every rank has the whole excerpt, and takes some of the folds.
        """
        by_rank = team.gather(_own_folds, team, self, prepare, given)
        return np.concatenate([by_rank[at % team.size][at // team.size] for at in range(len(self.folds))])


def mean_and_error(sums: np.ndarray) -> tuple[float, float]:
    """Return the mean of what `Trial.by_stretch` has summed, and its standard error."""
    totals, weights = sums
    mean, count = totals.sum() / weights.sum(), np.count_nonzero(weights)
    spread = ((totals - mean * weights) ** 2).sum() * count / max(count - 1, 1)
    return float(mean), float(np.sqrt(spread) / weights.sum())


def small_sample_factor(sums: np.ndarray) -> float:
    """Return by how much an interval widens since its standard error comes from a few stretches."""
    return float(student_factor(max(int(np.count_nonzero(sums[1])) - 1, 2)))


def _own_folds(team: Team, trial: Trial, prepare: Callable[..., Any], given: tuple) -> list[np.ndarray]:
    own = trial.folds[team.rank :: team.size]
    with team.peers.failing_together():
        return team.threads.map(prepare(team.serial(team.threads), trial, *given), own) if own else []
