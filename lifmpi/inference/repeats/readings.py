"""Many readings at a station, reduced to what the likelihood needs.

A station's weighted mean stands for it among the sites. The contrasts between its readings are free of the field, so
they add a term that depends on the nugget and the covariates' coefficients alone. Where known noise differs within a
station the weights are those of a first estimate of the nugget, which these contrasts give.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.inference.least_squares import solve_mean
from lifmpi.parallel.team import Scattered, Team

_LEAST_NOISE = 1e-60  # of the spread: a reading without noise takes all the weight


@dataclass(frozen=True)
class Contrasts:
    """One replicate's log-likelihood is log_precision - (cᵀ gram c + count · log 2π) / 2, with c = (1, -β)."""

    count: float
    log_precision: float
    gram: np.ndarray
    # In the nugget:
    log_precision_slope: float
    gram_slope: np.ndarray
    information: float

    def score(self, coefficients: np.ndarray) -> float:
        contrast = np.append(1.0, -coefficients)
        return float(self.log_precision_slope - contrast @ self.gram_slope @ contrast / 2)


class Readings:
    """The contrasts between the readings within each station, summed on the master from the ranks' blocks."""

    def __init__(self, team: Team, blocks: Scattered, spread: float) -> None:
        self._team, self.blocks, self._spread = team, blocks, spread
        self._last: tuple[float, Contrasts] | None = None

    @property
    def count(self) -> int:
        """The number of contrasts: all readings but the first of each station."""
        return int(self.contrasts(self._last[0] if self._last else self._spread).count)

    def contrasts(self, nugget: float) -> Contrasts:
        if self._last is None or self._last[0] != nugget:
            parts = self.blocks.stack(_terms, nugget)
            self._last = nugget, Contrasts(*(part.sum(axis=0) for part in parts))
        return self._last[1]

    def own_nugget(self) -> float:
        """Return the nugget that the contrasts alone would choose."""
        nugget = self._spread
        for _ in range(12):
            contrasts = self.contrasts(nugget)
            if not contrasts.information:
                break
            step = contrasts.score(solve_mean(contrasts.gram)[0]) / contrasts.information
            nugget = float(np.clip(nugget + step, nugget / 10, 1e3 * self._spread))
        return nugget


class ReadingsBlock:
    """The readings of some stations, on the rank that keeps them.

    A *cell* is the readings of one station that have the same known noise. Most stations have only one.
    """

    def __init__(self, labels: np.ndarray, data: np.ndarray, known: np.ndarray, regressors: int, spread: float) -> None:
        """`data` and `known` are as in `Sites`, and `labels` number the stations from 0."""
        known = known if known.size else np.zeros(len(labels))
        self._first, self._floor = 1 + regressors, _LEAST_NOISE * spread
        self._order = order = np.lexsort((known, labels))
        labels, known, data = labels[order], known[order], data[order]
        starts = np.flatnonzero(np.append(True, (np.diff(labels) != 0) | (np.diff(known) != 0)))
        self._sizes, self._known, self._labels = np.diff(starts, append=len(labels)), known[starts], labels[starts]
        cells = np.repeat(np.arange(len(starts)), self._sizes)
        means = np.add.reduceat(data, starts) / self._sizes[:, None]

        # Within cells, only the sums for each level of known noise are kept.
        crowded = np.flatnonzero(self._sizes[cells] > 1)
        crowded = crowded[np.argsort(known[crowded], kind="stable")]
        self._levels, edges = np.unique(known[crowded], return_index=True)
        parts = np.split(crowded, edges[1:]) if crowded.size else []
        grams = [self._gram(data[rows] - means[cells[rows]], np.ones(len(rows))) for rows in parts]
        self._grams = np.reshape(grams, (len(parts), self._first, self._first))
        self._degrees = np.array([len(rows) - len(np.unique(cells[rows])) for rows in parts])

        # Between cells, offsets are from the station's most precise one, which keeps its digits if it is exact.
        self._mixed = np.flatnonzero(np.bincount(self._labels)[self._labels] > 1)
        self._offsets = means[self._mixed] - means[np.searchsorted(self._labels, self._labels[self._mixed])]
        _, self._starts, self._owners = np.unique(self._labels[self._mixed], return_index=True, return_inverse=True)
        self.count = len(labels) - labels[-1] - 1

    def contrasts(self, nugget: float) -> Contrasts:
        noise = np.maximum(self._levels + nugget, self._floor)
        sizes, starts, owners = self._sizes[self._mixed], self._starts, self._owners
        weights = sizes / np.maximum(self._known[self._mixed] + nugget, self._floor)
        falls = weights**2 / sizes  # of the weights, as the nugget grows

        def by_station(array: np.ndarray) -> np.ndarray:
            return np.add.reduceat(array, starts) if starts.size else array

        totals = by_station(weights)
        rest = self._offsets - (by_station(weights[:, None] * self._offsets) / totals[:, None])[owners]
        traces = (falls / sizes * (1 - 2 * weights / totals[owners])).sum() + ((by_station(falls) / totals) ** 2).sum()
        logs = np.log(weights).sum() - np.log(totals).sum() - np.log(self._sizes).sum()
        return Contrasts(
            count=self.count,
            log_precision=(logs - self._degrees @ np.log(noise)) / 2,
            gram=np.einsum("lab,l->ab", self._grams, 1 / noise) + self._gram(rest, weights),
            log_precision_slope=-(
                self._degrees @ (1 / noise) + (weights / sizes * (1 - weights / totals[owners])).sum()
            )
            / 2,
            gram_slope=-np.einsum("lab,l->ab", self._grams, noise**-2) - self._gram(rest, falls),
            information=(self._degrees @ noise**-2 + max(traces, 0.0)) / 2,
        )

    def weights(self, nugget: float) -> np.ndarray:
        """Return each reading's share in its station's mean."""
        precisions = 1 / np.maximum(self._known + nugget, self._floor)
        shares = precisions / np.bincount(self._labels, precisions * self._sizes)[self._labels]
        weights = np.empty(len(self._order))
        weights[self._order] = np.repeat(shares, self._sizes)
        return weights

    def _gram(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        first, deviations = rows[:, : self._first], rows[:, self._first :]
        gram = np.einsum("na,nb->ab", first * weights[:, None], first)
        gram[0, 0] += np.einsum("nr,nr,n->", deviations, deviations, weights) / max(deviations.shape[1], 1)
        return gram


def _terms(block: ReadingsBlock, nugget: float) -> tuple[Any, ...]:
    return tuple(vars(block.contrasts(nugget)).values())
