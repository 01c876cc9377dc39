"""The rows of observations: their numbers, parts of them, and replicates that lack values in some."""

import dataclasses

import numpy as np

from lifmpi.data.observations import Observations


def row_numbers(observations: Observations) -> np.ndarray:
    """Return where each row stood in the source."""
    return np.arange(1, len(observations.values) + 1) if observations.rows is None else observations.rows


def only_rows(observations: Observations, kept: np.ndarray) -> Observations:
    noise_sd = observations.noise_sd
    return dataclasses.replace(
        observations,
        coords=observations.coords[kept],
        values=observations.values[kept],
        covariates=observations.covariates[kept],
        noise_sd=None if noise_sd is None else noise_sd[kept],
        rows=row_numbers(observations)[kept],
    )


def has_gaps(observations: Observations) -> bool:
    return observations.values.shape[1] > 1 and bool(np.isnan(observations.values).any())


def gap_patterns(present: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """Return each distinct column of `present`, (n, replicates), with the replicates that have it."""
    columns: dict[bytes, list[int]] = {}
    for replicate, packed in enumerate(np.packbits(present, axis=0).T):
        columns.setdefault(packed.tobytes(), []).append(replicate)
    return [(present[:, own[0]], own) for own in columns.values()]
