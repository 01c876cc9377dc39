"""Sites that occur more than once."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lifmpi.errors import InputError
from lifmpi.geometry.neighbours import earlier_copies
from lifmpi.methods.layout import Group, Layout, compact_groups
from lifmpi.observations import Observations
from lifmpi.parallel.team import Team


@dataclass(frozen=True)
class Repeats:
    kept: int = 0
    need_nugget: bool = False
    merged: Observations | None = None  # the data without exact copies, if they had to go
    warnings: tuple[str, ...] = ()


def find_repeats(team: Team, layout: Layout, observations: Observations, without_nugget: bool) -> Repeats:
    pairs = layout.tree.order[np.concatenate(team.map(_copies, compact_groups(len(layout.table)), layout))]
    if not len(pairs):
        return Repeats()
    noisy = observations.noise_sd is not None and observations.noise_sd[pairs].all()
    same = (layout.table[pairs[:, 0]] == layout.table[pairs[:, 1]])[:, len(layout.tree.metric) :].all(axis=1)
    if noisy or not without_nugget:
        message = f"{len(pairs):,} rows repeat a site: they are kept, and inform the nugget"
        if same.any() and not noisy:
            message += (
                f". {same.sum():,} repeat its value too, which pulls the nugget towards 0: if they are copies and "
                "not measurements of their own, remove them"
            )
        return Repeats(len(pairs), not noisy, None, (message,))
    rows = np.arange(1, len(layout.table) + 1) if observations.rows is None else observations.rows
    if not same.all():
        first, second = min(np.sort(rows[pairs[~same]], axis=1).tolist())
        raise InputError(
            f"rows {first} and {second} give different values at the same site (one of {(~same).sum():,} such "
            "repeats), which a nugget fixed at 0 rules out: free the nugget, or average the repeats"
        )
    keep = np.ones(len(rows), dtype=bool)
    keep[pairs[:, 0]] = False
    arrays = {name: getattr(observations, name) for name in ("coords", "values", "covariates", "noise_sd")}
    kept = {name: array[keep] for name, array in arrays.items() if array is not None}
    message = f"{len(pairs):,} rows repeat a site and its value: with the nugget fixed at 0 they are merged"
    return Repeats(merged=dataclasses.replace(observations, rows=rows[keep], **kept), warnings=(message,))


def _copies(group: Group, layout: Layout) -> np.ndarray:
    return earlier_copies(layout.tree, group.sites)
