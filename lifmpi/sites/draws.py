"""Random numbers that do not depend on which rank draws them."""

import numpy as np

from lifmpi.linalg.kernel import Floats, kernel
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers

_ROWS_A_STREAM = 1024


def seed_bits(seed: int, stream: int = 0) -> int:
    """Return a number from which `uniforms` draws, for one use of a seed."""
    return (seed * 0x2545F4914F6CDD1D + stream * 0x1D8E4E27C47D124F + 0x5851F42D4C957F2D) % 2**62


def uniforms(start: int, stop: int, bits: int) -> np.ndarray:
    """Return a random number in (0, 1) for each position of a run. Any rank can draw any run."""
    out = np.empty(stop - start)
    _uniforms(start, bits, out)
    return out


def own_normals(peers: Peers, generator: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """Return this rank's `rows` of what `generator` would draw for all. It cannot skip, so each draws them all."""
    edges = peers.edges(rows)

    def pass_over(count: int) -> None:
        for run in spans(count * columns):
            generator.standard_normal(len(run))

    pass_over(edges[peers.rank])
    own = generator.standard_normal((rows, columns))
    pass_over(edges[-1] - edges[peers.rank + 1])
    return own


def normal_rows(rows: range, columns: int, seed: tuple[int, ...]) -> np.ndarray:
    """Return some rows of a matrix of standard normals. Each block of rows has a stream, so a rank draws its own."""
    normals = np.empty((len(rows), columns))
    for start in range(rows.start - rows.start % _ROWS_A_STREAM, rows.stop, _ROWS_A_STREAM):
        low, high = max(start, rows.start), min(start + _ROWS_A_STREAM, rows.stop)
        block = np.random.default_rng([*seed, start]).standard_normal((high - start, columns))
        normals[low - rows.start : high - rows.start] = block[low - start :]
    return normals


@kernel
def _uniforms(start: int, bits: int, out: Floats) -> None:
    """SplitMix64, at a given counter."""
    for at in range(out.size):
        z = np.uint64(bits) + np.uint64(start + at) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[at] = (np.float64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
