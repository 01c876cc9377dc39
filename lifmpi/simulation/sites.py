"""Designs of sites in the cube [0, extent]^dim."""

import numpy as np

from lifmpi.system.errors import InputError, check_count, check_number
from lifmpi.system.memory import require_memory


def draw_sites(design: str, count: int, dim: int, extent: float, delta: float | None, seed: int) -> np.ndarray:
    """Return uniform sites, or the lattice {T/N, ..., T}^dim with N^dim nearest to `count`.

    "perturbed" moves each lattice site by up to `delta` spacings along every axis, as in the LIF paper.
    """
    check_count("--n", count, 1, 2**31 - 1)
    check_count("--dim", dim, 1, 3)
    check_count("seed", seed, 0)
    check_number("--extent", extent, 1e60, allow_zero=False)
    check_number("--delta", delta)
    if delta is not None and design != "perturbed":
        raise InputError("--delta is for --sites perturbed")
    require_memory(24 * count * dim, f"drawing {count:,} sites", "lower --n")
    generator = np.random.default_rng([seed, 5])
    if design == "uniform":
        return extent * generator.random((count, dim))
    side = max(1, round(count ** (1 / dim)))
    sites = np.indices((side,) * dim, dtype=float).reshape(dim, -1).T + 1
    if design == "perturbed":
        sites = sites + (1.0 if delta is None else delta) * generator.uniform(-1, 1, sites.shape)
    return np.ascontiguousarray(sites * (extent / side))
