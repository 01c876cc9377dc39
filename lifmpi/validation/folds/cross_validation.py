"""An excerpt with its folds, on which any number of models can be tested."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lifmpi.data.observations import CENSORING
from lifmpi.parallel.distributed import kept_by_all
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError
from lifmpi.validation import rules
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds.distance_matching import matched_folds
from lifmpi.validation.folds.forecasts import Times
from lifmpi.validation.folds.partitions import Fold, effective_size, partition_folds
from lifmpi.validation.folds.places import Places, map_rows, stations_of


@dataclass(frozen=True)
class CrossValidation(Distributed):
    """The *held-out rows* are those that the folds score, one fold after another. A row may be among them twice."""

    excerpt: Excerpt
    scheme: str
    places: Places
    folds: list[Fold]
    targets: np.ndarray  # in the frame of the places
    target_distances: np.ndarray  # to the nearest site
    stations: Places | None = None  # if whole stations or vertical profiles are held out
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
    ) -> "CrossValidation":
        """On the master. Every rank then holds the result."""
        observations, generator = excerpt.observations, np.random.default_rng(seed)
        places, is_inner = excerpt.places(team, metric), excerpt.is_inner
        if places.count < rules.FEWEST_PLACES:
            raise InputError(
                f"{places.count} distinct sites are too few to hold any out: it takes {rules.FEWEST_PLACES}"
            )
        points = observations.geometry.points(excerpt.targets.coords)
        targets = places.tree.place(points)
        cv = cls(excerpt, scheme, places, [], targets, places.unit * map_rows(team, _distances_to, points, places))
        if scheme != "gaps":
            return kept_by_all(team, replace(cv, folds=partition_folds(scheme, places, is_inner, groups, generator)))
        times = Times(observations.coords[:, -1], points[:, -1]) if observations.has_time else None
        is_forecast = times is not None and times.is_forecast
        stations = None if is_forecast else stations_of(team.serial(team.threads), observations, metric)
        # Targets away from the stations get no help from a station's other readings, so whole stations are held out.
        if stations and np.median(stations.distances_to(points[:, :-1])) > rules.SAME_STATION:
            stations = kept_by_all(team, stations)
            folds = matched_folds(team, stations, is_inner, stations.tree.place(points[:, :-1]), generator)
            return kept_by_all(team, replace(cv, folds=folds, stations=stations))
        folds = matched_folds(team, places, is_inner, targets, generator, times)
        return kept_by_all(team, replace(cv, folds=folds, is_forecast=is_forecast))

    @cached_property
    def rows(self) -> np.ndarray:
        return np.concatenate([fold.rows for fold in self.folds])

    @cached_property
    def truth(self) -> np.ndarray:
        return self.excerpt.observations.values[self.rows]

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.excerpt.observations.sizes[self.rows]

    @cached_property
    def sides(self) -> np.ndarray | None:
        """Like `truth`: -1 or 1 where that is a limit which the value lies below or above."""
        sides = self.excerpt.observations.extras.get(CENSORING)
        return None if sides is None else sides[self.rows, None]

    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """A prediction beyond the limit of a censored value has none."""
        errors = predictions - self.truth
        return errors if self.sides is None else np.where(self.sides * errors > 0, 0.0, errors)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.concatenate([fold.weights for fold in self.folds])

    @cached_property
    def effective_sizes(self) -> tuple[float, float]:
        """The number of independent errors among the held-out rows, and among the targets."""
        distance = float(np.quantile(self.target_distances, rules.CORRELATED_QUANTILE))
        side = max(2 * distance / self.places.unit, 1e-9)
        held_out = effective_size(self.places.tree.points[self.places.of_row[self.rows]], self.weights, side)
        if self.stations:
            held_out = min(held_out, effective_size(self.stations.of_row[self.rows, None], self.weights, 1.0))
        sampled = len(self.targets)
        at_targets = effective_size(self.targets, np.ones(sampled), side)
        if at_targets > sampled / 2:  # the sampled targets seldom share a block, so the others count too
            at_targets *= self.excerpt.targets.total / sampled
        return held_out, at_targets

    @cached_property
    def batches(self) -> np.ndarray:
        """The batch of each held-out row."""
        return self.batches_among(np.ones(len(self.rows), dtype=bool))

    def batches_among(self, rows: np.ndarray) -> np.ndarray:
        """Cut a mask of the held-out rows into runs of about equal weight in the tree's order, so compact areas."""
        sites = (self.stations or self.places).of_row[self.rows[rows]]
        weights = np.bincount(sites, self.weights[rows])
        count = int(np.clip(self.effective_sizes[0] * (weights.sum() / self.weights.sum()) / 2, *rules.BATCHES))
        return ((np.cumsum(weights) - weights / 2) * (count / weights.sum())).astype(int)[sites]

    def batch_sums(self, scores: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return each batch's weighted sum of the scores (held-out rows, replicates), and its weight, without NaN.

        A mask of `rows` is cut into batches of its own.
        """
        batches, among = (self.batches, slice(None)) if rows is None else (self.batches_among(rows), rows)
        totals = np.nansum(scores[among], axis=1), np.isfinite(scores[among]).sum(axis=1)
        return np.array([np.bincount(batches, self.weights[among] * one, rules.BATCHES[1]) for one in totals])


def _distances_to(points: np.ndarray, places: Places) -> np.ndarray:
    return places.distances_to(points)
