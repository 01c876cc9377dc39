"""Targets as they were read from a file or from memory, before they are checked against the fit."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.parallel.peers import Peers
from lifmpi.prediction.targets.checks import TargetMetadata
from lifmpi.prediction.targets.rows import Rows

if TYPE_CHECKING:
    from lifmpi.io.sites import Sites

RasterGrid = tuple[int, int, tuple[float, ...]]  # height, width and affine transform


@dataclass(frozen=True)
class Layout:
    """How the rows of all ranks were arranged, so that the results can be arranged alike."""

    shape: tuple[int, ...] | None = None  # of a mesh
    dims: tuple[Hashable, ...] = ()  # the names that xarray gives its axes
    is_at_times: bool = False  # whether each site is taken at several times, which are a last axis of the shape
    raster: RasterGrid | None = None  # if the targets are its cells


@dataclass(frozen=True)
class TargetRows:
    """This rank's block of the rows."""

    coords: np.ndarray  # (m, d), in the targets' own system
    covariates: dict[str, np.ndarray]
    source: TargetMetadata
    layout: Layout = Layout()
    is_masked: np.ndarray | None = None  # (m,), where a raster has no data
    measured: np.ndarray | None = None  # (m, replicates or variables) for `--fill`, with NaN in the gaps
    truth: np.ndarray | None = None  # (m, columns of `--score`)
    unread: tuple[str, ...] = ()  # the names of a file's other columns
    for_totals: dict[str, np.ndarray] = field(default_factory=dict)  # the columns of `--weights` and `--by`

    @classmethod
    def of(cls, sites: "Sites", peers: Peers) -> "TargetRows":
        numbers = Rows(sites.rows, sites.row_word, sites.files, peers)
        source = TargetMetadata(sites.coord_names, sites.reference, numbers, sites.words)
        return cls(
            sites.coords,
            sites.covariates,
            source,
            Layout(raster=sites.raster),
            unread=sites.unread,
            for_totals=sites.for_totals,
        )
