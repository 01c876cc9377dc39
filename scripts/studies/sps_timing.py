"""Time the largest case of the paper on sparse precision selection, which took its authors 3 to 4 hours a run.

    python scripts/studies/sps_timing.py
    mpirun -n 8 python scripts/studies/sps_timing.py

Nine tenths of 64,000 sites are fitted, as in the paper: a Gaussian covariance of range 4, variance 8 and nugget 4 on
a square of side 100. The rows are the paper's 64 blocks, our default blocks, and the default method.
"""

import argparse
import time

from replicates import print_table

# isort: split
import numpy as np
from sps import BLOCKED_TRUTH, blocked_values

import lifmpi
from lifmpi.parallel.world import world


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, default=64_000, help="with a block for every 1,000")
    parser.add_argument("--blocking", choices=("random", "spatial"), default="random")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()

    comm = world()
    common = {"family": "gaussian", "threads": arguments.threads, "comm": comm}
    coords = np.random.default_rng(0).uniform(0, 100, (arguments.sites * 9 // 10, 2))
    values = blocked_values(coords, 0)
    paper = lifmpi.SPS(blocks=max(arguments.sites // 1000, 1), blocking=arguments.blocking)
    for method in ("sps", "lif"):  # compile
        lifmpi.estimate(coords[:200], values[:200], method=method, **common)

    rows = [["truth", "", "", "", *BLOCKED_TRUTH.values()]]
    for method in (paper, lifmpi.SPS(blocking=arguments.blocking), lifmpi.LIF()):
        started = time.perf_counter()
        fit = lifmpi.estimate(coords, values, method=method, mean="zero", **common)
        seconds, used = time.perf_counter() - started, fit.settings
        label = f"sps, {used['blocks']} {used['blocking']} blocks" if fit.method == "sps" else fit.method
        converged = "yes" if fit.converged else "no"
        figures = (f"{fit.estimates[name]:.2f}" for name in BLOCKED_TRUTH)
        rows.append([label, f"{seconds:.1f}", used.get("admm_iterations", ""), converged, *figures])
    if comm is None or comm.rank == 0:
        title = f"{len(coords):,} sites on {fit.ranks} x {fit.threads} ranks and threads"
        print_table(title, ["Method", "Seconds", "Most ADMM iterations", "Converged", *BLOCKED_TRUTH], rows)


if __name__ == "__main__":
    main()
