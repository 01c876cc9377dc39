"""Numbering, selecting and redistributing the rows of `Observations`. Functions with `peers` are collective."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.routing import even_edges, fetch_rows, gather_rows, redistribute

ROWS_PER_FILE = 1 << 44  # row r of file f has the number f · ROWS_PER_FILE + r
_MAX_IMBALANCE = 1.05  # below this ratio of the largest block to the mean, moving rows costs more than it saves


def row_numbers(observations: Observations, peers: Peers = ALONE) -> np.ndarray:
    """Return where each row stood in the source."""
    if observations.rows is not None:
        return observations.rows
    return peers.edges(len(observations.values))[peers.rank] + np.arange(1, len(observations.values) + 1)


def row_name(number: int, files: Sequence[str] = ()) -> str:
    file, row = divmod(int(number), ROWS_PER_FILE)
    return f"{row} of {files[file]}" if files else str(number)


def with_rows(observations: Observations, pick: Callable[[np.ndarray], np.ndarray], peers: Peers) -> Observations:
    """Return the observations with `pick` applied to each array."""
    noise_sd = observations.noise_sd
    return dataclasses.replace(
        observations,
        coords=pick(observations.coords),
        values=pick(observations.values),
        covariates=pick(observations.covariates),
        noise_sd=None if noise_sd is None else pick(noise_sd),
        extras={name: pick(column) for name, column in observations.extras.items()},
        rows=pick(row_numbers(observations, peers)),
        tags=None if observations.tags is None else pick(observations.tags),
    )


def only_rows(observations: Observations, kept: np.ndarray, peers: Peers = ALONE) -> Observations:
    """Return the rows that `kept`, a mask or indices, selects from this rank's block."""
    return with_rows(observations, lambda array: array[kept], peers)


def rows_at(observations: Observations, positions: np.ndarray, peers: Peers) -> Observations:
    """Return the rows with these global indices, fetched from the ranks that hold them."""
    edges = peers.edges(len(observations.values))
    return with_rows(observations, lambda array: fetch_rows(peers, edges, positions, array)[0], peers)


def rebalanced(observations: Observations, peers: Peers) -> Observations:
    """Return the same rows, with about as many on every rank."""
    edges = peers.edges(len(observations.values))
    if np.diff(edges).max() <= _MAX_IMBALANCE * edges[-1] / peers.size:
        return observations
    return with_rows(
        observations, lambda array: redistribute(peers, array, edges, even_edges(edges[-1], peers.size)), peers
    )


def all_rows(observations: Observations, peers: Peers) -> Observations:
    """Return all rows on the master, and none on the others."""
    return observations if peers.size == 1 else with_rows(observations, lambda array: gather_rows(peers, array), peers)


def scatter_observations(observations: Observations | None, peers: Peers) -> Observations:
    """Return this rank's share of the observations that the master has."""
    if observations is not None:
        if peers.size == 1:
            return observations
        observations = dataclasses.replace(observations, rows=row_numbers(observations))
    nothing = peers.bcast(observations and only_rows(observations, np.empty(0, int)))
    return rebalanced(observations or nothing, peers)


def has_gaps(observations: Observations, peers: Peers = ALONE) -> bool:
    return observations.values.shape[1] > 1 and peers.any(np.isnan(observations.values).any())


def gap_patterns(present: np.ndarray, peers: Peers = ALONE) -> list[tuple[np.ndarray, list[int]]]:
    """Group the replicates by where they have values. Return each distinct column of `present` with its replicates."""
    seen: dict[bytes, int] = {}
    own = [seen.setdefault(packed.tobytes(), len(seen)) for packed in np.packbits(present, axis=0).T]
    columns: dict[tuple[int, ...], list[int]] = {}
    for replicate, labels in enumerate(zip(*peers.allgather(own), strict=True)):
        columns.setdefault(labels, []).append(replicate)
    return [(present[:, alike[0]], alike) for alike in columns.values()]
