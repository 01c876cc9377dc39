"""One evaluation of loss and gradient on one thread: its time, its share of the matrix-multiply rate, and the vector
instructions that it and the conditional solves compile to.

    OPENBLAS_NUM_THREADS=1 python scripts/benchmarks/kernel.py

The bins are in levels.
The arithmetic counted for a bin of m rows of w coefficients that touch u sites is: 15 for each of the u²/2 pairs of
sites (distance, cubic and slope); for C and for its derivative, m·u·w + m²·w to form half of A C Aᵀ; and 3·m² for the
inner products. The nugget's matrix, the Gauss-Newton matrix and all padding are computed but not counted.
"""

import re
import time
from collections import Counter

import numpy as np

from lifmpi.data.checks.values import check_observations
from lifmpi.estimators.lif import tile_kernel
from lifmpi.estimators.lif.bins import plan_bins
from lifmpi.estimators.lif.loss import Loss
from lifmpi.estimators.settings import LIF
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.preparation import prepare_problem
from lifmpi.linalg.compiler.machine_code import assembly
from lifmpi.linalg.kernel import INLINED
from lifmpi.model.constraints import Constraints
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.sites.filters import conditional

SITES, NEIGHBOURS = 250_000, 12
VALUES = {"variance": 1.0, "range": 0.05, "nugget": 0.01}
NESTED = {"variance.1": 1.0, "range.1": 0.005, "variance.2": 1.0, "range.2": 0.1, "nugget": 0.01}


def best_seconds(work):
    times = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def objectives(family, values, size=64, neighbours=NEIGHBOURS):
    generator, model = np.random.default_rng(0), Model(family, "none", 2)
    data = check_observations(generator.random((SITES, 2)), generator.normal(size=SITES))
    free = Constraints.checked(model, None, None, None)
    problem = prepare_problem(Context(Team(threads=1), 0), data, model, free, "constant")
    plan = plan_bins(problem, LIF(bin_size=size))
    likelihood = Likelihood(problem, plan.groups, max(20, neighbours))
    loss = Loss.conditional(likelihood.problem, likelihood.patches, plan, neighbours)
    loss.filter_at(likelihood.at(values))
    return loss, {
        "LIF loss and gradient": lambda: loss.at(values),
        "Vecchia likelihood": lambda: likelihood.at(values),
        "the same with gradient and information": lambda: likelihood.at(values, gradient=True),
    }


def operations(loss):
    total = 0.0
    for tiles in (piece.tiles for piece in loss.groups.local.values()):
        rows, sites = np.diff(tiles.row_starts).astype(float), np.diff(tiles.site_starts).astype(float)
        total += (15 * sites**2 / 2 + 2 * tiles.index.shape[1] * rows * (sites + rows) + 3 * rows**2).sum()
    return total


def main():
    one, two = (
        {name: best_seconds(work) for name, work in objectives(*model)[1].items()}
        for model in (("exponential", VALUES), ("exponential+exponential", NESTED))
    )
    print("| One thread | ns a site | With two structures | Ratio |\n|---|---|---|---|")
    for name, seconds in one.items():
        print(f"| {name} | {1e9 * seconds / SITES:.0f} | {1e9 * two[name] / SITES:.0f} | {two[name] / seconds:.2f} |")
    print("\n| Bin size | Neighbours | ns a site | GFLOP/s | Share of matrix multiply's rate |\n|---|---|---|---|---|")
    matrix = np.random.default_rng(0).random((1500, 1500))
    for size, neighbours in ((32, 12), (64, 12), (128, 12), (128, 20), (128, 32)):
        loss, evaluations = objectives("exponential", VALUES, size, neighbours)
        seconds = best_seconds(evaluations["LIF loss and gradient"])
        rate, peak = operations(loss) / seconds, 2 * len(matrix) ** 3 / best_seconds(lambda: matrix @ matrix)
        print(f"| {size} | {neighbours} | {1e9 * seconds / SITES:.0f} | {rate / 1e9:.1f} | {rate / peak:.0%} |")
    for kernel in (tile_kernel.accumulate, conditional.condition):
        code = assembly(kernel.__wrapped__, INLINED)
        fused = Counter(re.findall(r"vfn?m(?:add|sub)\d+pd\s.*%([xyz]mm)\d+$", code, re.MULTILINE))
        print(f"\npacked fused multiply-adds in {kernel.__name__}, by register: {dict(fused) or 'none of x86'}")


if __name__ == "__main__":
    main()
