"""Sequential simulation: each site is drawn given its nearest earlier sites, in the tree's random order."""

from functools import partial

import numpy as np

from lifmpi.model.covariance import Covariance
from lifmpi.model.rescaled import RescaledCovariance
from lifmpi.parallel.routing import fetch_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import own_normals
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.inverse import sequential_fields
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.tree import Tree
from lifmpi.system import progress
from lifmpi.system.errors import InputError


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
) -> tuple[np.ndarray, np.ndarray]:
    """Collective: return `count` fields at a rank's own sites, and the noise that they were drawn with.

    They are 0 at the conditioning sites.

    Where neighbours all but determine a site, the weights are large and alternate, and the sweep can amplify the errors
    of the approximation without limit. Noise is then added, in rising steps, until two checks pass: no draw is far
    beyond the `variances` that it should have, and a sample of sites agrees with its prediction from all sides.
    """
    peers, drawn, variance = team.peers, np.flatnonzero(tree.priority > 0), covariance.sills_at(points)
    edges = peers.edges(len(drawn))
    step = -(-edges[-1] // 2000)  # for a sample of so many sites
    places = drawn[-edges[peers.rank] % step :: step]
    (sample,) = team.map_local(partial(all_neighbours, tree), [tree.own.start + places], min(12, tree.count - 1))
    for share in (0.0, *10.0 ** np.arange(-12, -1, 2)):
        padded, fields = noise + share * variance * (tree.priority > 0), np.zeros((len(points), count))
        fields[drawn] = own_normals(peers, generator, len(drawn), count)
        sequential_fields(team, tree, points, covariance, padded, fields, neighbours)
        reach = 9 * np.sqrt((variance[drawn] if variances is None else variances) + (share + 1e-14) * variance[drawn])
        if peers.any(not (np.maximum(fields.max(axis=1), -fields.min(axis=1))[drawn] < reach).all()):
            continue
        index, sites, _ = renumber(sample)
        near, its_noise, values = fetch_rows(peers, tree.edges, sites, points, padded, fields)
        rows = conditional_rows(covariance, near, its_noise, index)
        errors = apply_rows(rows, index, values)
        squares, size = peers.bcast(peers.sum([np.sum(errors**2), errors.size]))
        # Far beyond chance, as neighbours' errors correlate. Rescaling makes each row a model of its own.
        if isinstance(covariance, RescaledCovariance) or squares / size < 1.1 + 12 / np.sqrt(size) + 30 / size:
            note_added_noise(share)
            return fields, padded
    raise InputError("the field is too smooth to be drawn at sites this close: use fewer, or a rougher model")


def note_added_noise(share: float) -> None:
    if share:
        progress.note(f"the field is too smooth for its sites: it has noise of {share:.0e} times its variance")
