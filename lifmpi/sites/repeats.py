"""Sites that occur more than once."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, row_numbers
from lifmpi.runtime.cautions import Caution
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.sites.layout import Group, Layout, compact_groups
from lifmpi.sites.neighbours import earlier_copies


@dataclass(frozen=True)
class Repeats:
    kept: int = 0  # of the rows that the estimate uses
    need_nugget: bool = False
    merged: Observations | None = None  # the data without exact copies, if the estimate must do without them
    warnings: tuple[Caution, ...] = ()


def find_repeats(team: Team, layout: Layout, observations: Observations, fixed_nugget: float | None) -> Repeats:
    repeats = layout.tree.order[np.concatenate(team.map(_copies, compact_groups(len(layout.table)), layout))]
    if not len(repeats):
        return Repeats()
    pairs = repeats if observations.noise_sd is None else _among_exact(repeats, observations.noise_sd == 0)
    same = (layout.table[pairs[:, 0]] == layout.table[pairs[:, 1]])[:, len(layout.tree.metric) :].all(axis=1)
    if not len(pairs) or fixed_nugget or (fixed_nugget is None and not same.all()):
        message = f"{len(repeats):,} rows repeat a site: they are kept, and inform the nugget"
        if same.sum() > len(repeats) / 10:  # rounded readings agree by chance now and then
            message += (
                f". {same.sum():,} repeat its value too, which pulls the nugget towards 0: if they are copies and "
                "not measurements of their own, remove them"
            )
        return Repeats(len(repeats), bool(len(pairs)), None, (Caution("repeats", message),))
    rows = row_numbers(observations)
    if not same.all():
        first, second = min(np.sort(rows[pairs[~same]], axis=1).tolist())
        raise InputError(
            f"rows {first} and {second} give different values at the same site (one of {(~same).sum():,} such "
            "repeats), which a nugget fixed at 0 rules out: free the nugget, or average the repeats"
        )
    keep = np.ones(len(rows), dtype=bool)
    keep[pairs[:, 0]] = False
    # With a free nugget, exact copies alone would make the likelihood infinite at 0, whatever the other rows say.
    fate = "with the nugget fixed at 0 they are merged" if fixed_nugget == 0 else "they are kept, but count once"
    message = f"{len(pairs):,} rows repeat a site and its value: {fate}"
    merged = only_rows(observations, keep)
    return Repeats(len(repeats) - len(pairs), False, merged, (Caution("repeats", message),))


def _among_exact(pairs: np.ndarray, is_exact: np.ndarray) -> np.ndarray:
    """Pair each row without known noise with the first such row at its site."""
    site = np.arange(len(is_exact))
    site[pairs[:, 0]] = pairs[:, 1]
    while (site != site[site]).any():
        site = site[site]
    exact = np.flatnonzero(is_exact)
    _, first, place = np.unique(site[exact], return_index=True, return_inverse=True)
    return np.column_stack([exact, exact[first[place]]])[exact != exact[first[place]]]


def _copies(group: Group, layout: Layout) -> np.ndarray:
    return earlier_copies(layout.tree, group.sites)
