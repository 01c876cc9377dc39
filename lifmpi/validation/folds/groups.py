"""From labels, such as stations or flight lines, to a group for each row of an excerpt: -1 for one that has none."""

from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_numbers
from lifmpi.data.samples import row_hashes
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError


def numbered(labels: np.ndarray) -> np.ndarray:
    """Number the distinct labels from 0, and give -1 to a missing one."""
    if labels.dtype.kind in "fMm":
        is_missing = np.isnan(labels)
    elif labels.dtype.kind == "O":
        labels = np.array(["" if label is None else str(label) for label in labels])
        is_missing = np.isin(labels, ("", "nan", "<NA>", "NaT"))
    else:
        is_missing = np.zeros(len(labels), dtype=bool)
    return np.where(is_missing, -1, np.unique(labels, return_inverse=True)[1])


def given_groups(labels: Any, rows: Observations, sources: np.ndarray) -> np.ndarray:
    """Return the groups of the excerpt's `rows`. `sources` are the row numbers of the whole fit, in order.

    The user may give a label for each of the fit's rows, or for each row of the input, the dropped ones included.
    """
    labels, count, dropped = np.asarray(labels), len(sources), rows.dropped
    if labels.shape == (count,):
        return numbered(labels[sources.searchsorted(row_numbers(rows))])
    knows_dropped = dropped and count < sources[-1] <= count + dropped  # a saved fit has forgotten which they were
    if labels.shape == (count + dropped,) and knows_dropped:
        return numbered(labels[row_numbers(rows) - 1])
    also = f", or for the {count + dropped:,} that it was given" if knows_dropped else ""
    raise InputError(f"groups needs a label for each of the fit's {count:,} rows{also}, not the shape {labels.shape}")


def joined_groups(
    rows: Observations, coords: np.ndarray, values: np.ndarray | None, labels: np.ndarray, peers: Peers
) -> np.ndarray:
    """Collective: find each of the `rows` among those of a file, by its place and value, or else by its place."""
    found = np.full(len(rows.coords), np.inf)
    keys = [(row_hashes(rows.coords), row_hashes(coords))]
    if values is not None:
        keys.insert(0, (row_hashes(rows.coords, rows.values[:, :1]), row_hashes(coords, values[:, None])))
    for wanted, offered in keys:
        distinct, of_row = np.unique(wanted, return_inverse=True)
        at = distinct.searchsorted(offered).clip(max=len(distinct) - 1)
        is_hit, least = distinct[at] == offered, np.full(len(distinct), np.inf)
        np.minimum.at(least, at[is_hit], np.nan_to_num(labels[is_hit], nan=-np.inf))
        found = np.where(found == np.inf, peers.min(least)[of_row], found)
    if lacking := int((found == np.inf).sum()):
        raise InputError(
            f"{lacking:,} of {len(found):,} rows of the fit are not in the file with the groups: give the file that "
            "was fitted as --data"
        )
    return numbered(np.where(np.isinf(found), np.nan, found))
