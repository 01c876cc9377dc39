"""Even samples, which bound the report's work for any number of sites."""

import numpy as np

from lifmpi.sites.tree import uniforms


def stratified(total: int, most: int, bits: int) -> np.ndarray:
    """Return all numbers below `total`, or one at random from each of `most` equal runs of them."""
    if total <= most:
        return np.arange(total)
    edges = np.rint(np.linspace(0, total, most + 1)).astype(np.int64)
    return edges[:-1] + (uniforms(0, most, bits) * np.diff(edges)).astype(np.int64)
