"""Sequential simulation: each site is drawn given its nearest earlier sites, in the tree's random order."""

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.runtime import progress
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.sites.filters.colouring import sequential_fields
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.tree import Tree


def stable_fields(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    count: int,
    neighbours: int,
    generator: np.random.Generator,
    variances: np.ndarray | None = None,
    local: np.ndarray | None = None,
) -> np.ndarray:
    """Return `count` fields that are 0 at the given sites, if need be with the least added noise that keeps them right.

    Where neighbours all but determine a site, the weights are large and alternate, and the sweep can amplify the small
    errors of the approximation without limit. That shows against the `variances` that the drawn sites should have,
    and in a sample of them, predicted from neighbours on all sides.
    """
    drawn, variance = np.flatnonzero(tree.priority > 0), covariance.sill
    sites = drawn[:: -(-len(drawn) // 2000)]
    sample = all_neighbours(tree, sites, min(12, len(points) - 1))
    for share in (0.0, *10.0 ** np.arange(-12, -1, 2)):
        padded = team.share(noise + share * variance * (tree.priority > 0))
        fields = np.zeros((len(points), count))
        fields[drawn] = generator.standard_normal((len(drawn), count))
        sequential_fields(team, tree, points, covariance, padded, fields, neighbours, local)
        rows = conditional_rows(covariance, points, padded, sample, local=None if local is None else local[sites])
        reach = 9 * np.sqrt((variance if variances is None else variances) + (share + 1e-14) * variance)
        if (np.maximum(fields.max(axis=1), -fields.min(axis=1))[drawn] < reach).all():
            errors = apply_rows(rows, sample, fields)
            # Far beyond chance, as neighbours' errors correlate. Local parameters make each row a model of its own.
            if local is not None or np.mean(errors**2) < 1.1 + 12 / np.sqrt(errors.size) + 30 / errors.size:
                note_added_noise(share)
                return fields
    raise InputError("the field is too smooth to be drawn at sites this close: use fewer, or a rougher model")


def note_added_noise(share: float) -> None:
    if share:
        progress.note(f"the field is too smooth for its sites: it has noise of {share:.0e} times its variance")
