"""Sequential simulation: each site is drawn given its nearest earlier sites, in the tree's random order."""

import numpy as np

from lifmpi.linalg.kernel import Floats2, Ints2, Longs, kernel
from lifmpi.linalg.lanes import float_at
from lifmpi.model.covariance import Correlation
from lifmpi.runtime import progress
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.neighbours import all_neighbours, earlier_neighbours
from lifmpi.sites.tree import Tree

_BAND = 1 << 19  # sites whose rows are held at once
_CHUNK = 2048


def sequential_fields(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    correlation: Correlation,
    noise: np.ndarray,
    fields: np.ndarray,
    neighbours: int,
    local: np.ndarray | None = None,
) -> None:
    """Turn standard normal `fields`, a row for each canonical site, into fields with this covariance, in place.

    Sites of priority 0 are given, and keep their rows. `points`, `noise` (variances) and `local` (see
    `conditional_rows`) are shared arrays in canonical order. The ranks solve for the weights, and the master, which
    alone needs `fields`, applies them.
    """
    edges = np.linspace(0, 1, -(-len(points) // _BAND) + 1)
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        sites = np.flatnonzero((tree.priority > low) & (tree.priority <= high))
        if sites.size:
            chunks = [sites[at : at + _CHUNK] for at in range(0, len(sites), _CHUNK)]
            parts = team.map(_rows, chunks, tree, points, correlation, noise, min(neighbours, len(points) - 1), local)
            index, rows = (np.concatenate(part) for part in zip(*parts, strict=True))
            _sweep(np.argsort(tree.priority[sites]), index, rows, fields)


def stable_fields(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    correlation: Correlation,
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
    drawn, variance = np.flatnonzero(tree.priority > 0), correlation.values["variance"]
    sites = drawn[:: -(-len(drawn) // 2000)]
    sample = all_neighbours(tree, sites, min(12, len(points) - 1))
    for share in (0.0, *10.0 ** np.arange(-12, -1, 2)):
        padded = team.share(noise + share * variance * (tree.priority > 0))
        fields = np.zeros((len(points), count))
        fields[drawn] = generator.standard_normal((len(drawn), count))
        sequential_fields(team, tree, points, correlation, padded, fields, neighbours, local)
        rows = conditional_rows(correlation, points, padded, sample, local=None if local is None else local[sites])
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


def _rows(
    sites: np.ndarray,
    tree: Tree,
    points: np.ndarray,
    correlation: Correlation,
    noise: np.ndarray,
    neighbours: int,
    local: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    index = earlier_neighbours(tree, sites, neighbours)
    return index, conditional_rows(correlation, points, noise, index, local=None if local is None else local[sites])


@kernel
def _sweep(order: Longs, index: Ints2, rows: Floats2, fields: Floats2) -> None:
    """Solve A y = e by substitution."""
    count = fields.shape[1]
    rest = np.empty(count)
    for row in order:
        own = index[row, 0]
        for field in range(count):
            rest[field] = fields[own, field]
        for entry in range(1, index.shape[1]):
            start, coefficient = max(index[row, entry], 0) * count, rows[row, entry]
            for field in range(count):
                rest[field] -= coefficient * float_at(fields, start + field)
        for field in range(count):
            fields[own, field] = rest[field] / rows[row, 0]
