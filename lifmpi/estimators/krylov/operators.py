"""A rank's rows of the tapered covariance Γ. They act on panels, and all ranks call every method together."""

import numpy as np

from lifmpi.estimators.krylov import kernels
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.halo import Halo, Share
from lifmpi.sites.radius import compact_blocks, sites_within
from lifmpi.sites.store import SiteStore


class TaperedMatrix:
    def __init__(self, share: Share, store: SiteStore, taper: float) -> None:
        places = store.tree.points[share.start : share.stop]

        def search(rows: range) -> tuple[np.ndarray, ...]:
            blocks = compact_blocks(places[rows.start : rows.stop])
            blocks[blocks >= 0] += rows.start
            return blocks, *sites_within(store.tree, places, blocks, taper)

        found = share.team.threads.map(search, share.groups or [range(0)])
        self._blocks, counts, sites = (np.concatenate(part) for part in zip(*found, strict=True))
        self._share, self._halo = share, Halo(share, sites)
        self.height = self._halo.height
        self._points, _, self._known, _ = store.own(self._halo.rows)
        self._pattern = self._blocks, np.append(0, np.cumsum(counts)), self._halo.local(sites)
        self._entries = aligned(len(sites), LANES)

    def assemble(self, covariance: Covariance) -> None:
        plain = covariance.without_derivatives()
        arrays = self._points, self._points, *self._pattern, self._entries
        self._share.run(kernels.fill_entries, *arrays, plain.terms, plain.sill)
        self._noise = covariance.noise(self._known, self._points[: self.height])

    def multiply(self, panel: np.ndarray, out: np.ndarray) -> None:
        self._halo.fill(panel)
        self._share.run(kernels.multiply, *self._pattern, self._entries, self._noise, panel, out)

    def derivative_forms(self, covariance: Covariance, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ ∂Γ right, with a row for each derivative and a column for each of the panels'."""
        self._halo.fill(right)
        arrays = self._points, *self._pattern, left, right, covariance.terms, covariance.constants
        forms = self._share.total(kernels.layer_forms, (len(covariance.layers) + 1, LANES), *arrays)
        return np.einsum("jm,mc->jc", covariance.jacobian(False), forms[: len(covariance.matrices)])
