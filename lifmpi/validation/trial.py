"""An excerpt with its folds, on which any number of models can be tested."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lifmpi.data.points import to_points
from lifmpi.inference.mean import student_factor
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds import Fold, independent_count, plain_folds
from lifmpi.validation.gaps import gap_folds
from lifmpi.validation.places import Places, around

FEWEST_PLACES = 8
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
        alone, observations, generator = team.alone(team.threads), excerpt.observations, np.random.default_rng(seed)
        places = Places.of(alone, observations, metric)
        if places.count < FEWEST_PLACES:
            raise InputError(f"{places.count} distinct sites are too few to hold any out: it takes {FEWEST_PLACES}")
        targets = places.tree.place(to_points(excerpt.targets.coords, observations.lonlat))
        if scheme == "gaps":
            folds = gap_folds(alone, places, excerpt.is_inner, targets, generator)
        else:
            folds = plain_folds(scheme, places, excerpt.is_inner, groups, generator)
        return cls(excerpt, scheme, places, folds, targets, places.unit * around(places.tree, targets, 1)[1][:, 0])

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
        sampled, total = independent_count(self.targets, np.ones(len(self.targets)), side), self.excerpt.targets.total
        # Those that were not sampled count too, if the sampled ones seldom share a block.
        return own, sampled * (total / len(self.targets) if sampled > len(self.targets) / 2 else 1)

    @cached_property
    def stretches(self) -> np.ndarray:
        """Number the held-out rows by compact areas of about equal weight, whose errors are nearly independent."""
        sites = self.places.of_row[self.rows]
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
        by_rank = team.together(_own_folds, self, prepare, given)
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
    with team.peers.agreeing():
        return team.threads.map(prepare(team.alone(team.threads), trial, *given), own) if own else []
