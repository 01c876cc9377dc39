"""The experiments of Stein, Chen and Anitescu with `--method score`, and its agreement with exact likelihood.

Their domain has the side 100, and their Matérn range is √(2ν) times ours. Each part prints a Markdown table.
"""

import argparse
import time

import numpy as np
from scipy import linalg, signal, special
from scipy.sparse.linalg import LinearOperator, eigsh

import lifmpi
from lifmpi.estimators.score.products import Toeplitz
from lifmpi.estimators.score.sites import Sites
from lifmpi.estimators.score.whitening import Conditional, Laplacian, Rows
from lifmpi.linalg.conjugate_gradients import solve_block
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.precise import precise_layer
from lifmpi.model.specification import Model
from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.differences import added_rows, difference_rows
from lifmpi.sites.filters.laplacian import laplacian_rows
from lifmpi.sites.lattice import find_lattice

SIDE, SCALE, THEIR_RANGES = 100.0, 7.0, {"range_1": 7.0, "range_2": 10.0}
FIXED = {"variance": 1.0, "smoothness": 1.0, "nugget": 0.0}
RANGES = {name: value / np.sqrt(2) for name, value in THEIR_RANGES.items()}
TEAM = Team(None, 1)


def table(title, head, rows):
    print(f"\n{title}\n\n| {' | '.join(head)} |\n|{' --- |' * len(head)}", flush=True)
    for row in rows:
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)


def grid(size):
    return np.indices((size, size)).reshape(2, -1).T.copy() * (SIDE / size)


def matern(smoothness, dim):
    values = {"variance": 1.0, "range": SCALE / np.sqrt(2 * smoothness), "smoothness": smoothness, "nugget": 0.0}
    return Covariance(Model("matern", "none", dim), values)


def condition(matrix):
    values = np.linalg.eigvalsh(matrix)
    return float(values[-1] / values[0]) if values[0] > 1e-15 * values[-1] else "> 1e15"


def line_conditions(count):
    positions, row = np.sort(np.random.default_rng(0).uniform(0, SIDE, count)), [count]
    for order in (1, 2):
        plain = 1 - precise_layer(matern(order - 0.5, 1), [positions[:, None] - positions])
        rows = Rows(*difference_rows(positions, order), count)
        augmented, kept = rows.apply(rows.apply(plain).T), np.delete(np.arange(count), added_rows(order))
        scales = np.sqrt(np.diag(augmented))
        row += map(condition, (plain, augmented[np.ix_(kept, kept)], augmented, augmented / np.outer(scales, scales)))
    return row


def grid_systems(size):
    """Return, for the Matérn field of smoothness 1, each matrix's product with row vectors and its size."""
    points, count, inner, correlation = grid(size), size**2, (size - 2) ** 2, matern(1.0, 2)
    sites = Sites(points, np.empty((count, 0)), np.zeros(count), find_lattice(points), None)
    products = Toeplitz(TEAM, sites, 1)
    products.update(TEAM, correlation, 1)
    circulant, laplacian = (Laplacian(TEAM, sites, order, correlation.metric(), 0) for order in (0, 2))
    conditional = Conditional(TEAM, sites, np.arange(count), correlation.metric(), 0)
    for whitening in (circulant, laplacian, conditional):
        whitening.update(TEAM, correlation)
    in_order = DistributedArray.of(np.arange(count), TEAM.peers)
    index, coefficients = run_locally(laplacian_rows(sites.lattice, in_order, in_order, np.arange(count), 1))
    live = coefficients.any(axis=1)

    def around(whitening):
        return lambda vectors: whitening.apply(products.times(whitening.transposed(vectors)))

    def inside(vectors):
        return around(laplacian)(np.pad(vectors, ((0, 0), (0, count - inner))))[:, :inner]

    return {
        "no filter": (products.times, count),
        "circulant": (around(circulant), count),
        "Laplacian": (around(Rows(index[live], coefficients[live], count)), inner),
        "Laplacian, circulant": (inside, inner),
        "Laplacian, circulant, border": (around(laplacian), count),
        "conditional": (around(conditional), count),
    }


def grid_conditions(size):
    systems = grid_systems(size)
    row = [f"{size} x {size}", "", ""]
    if size <= 32:
        plain = systems["no filter"][0](np.eye(size**2))
        # The augmented filter as printed in the paper's section 5: a nine-point stencil, without the corners' rows.
        stencil = -np.outer([1, -2, 1], [1, -2, 1])
        rows = signal.convolve(np.eye(size**2).reshape(-1, size, size), stencil[None], "same").reshape(size**2, -1)
        rows = np.delete(rows, [0, size - 1, size * (size - 1), size**2 - 1], axis=0)
        row[1:] = condition(plain), condition(rows @ plain @ rows.T)
    for name in ("Laplacian", "Laplacian, circulant, border"):
        times, count = systems[name]
        operator = LinearOperator((count, count), lambda vector, times=times: times(vector[None])[0], dtype=float)
        ends = eigsh(operator, 2, which="BE", tol=1e-2, ncv=60, v0=np.random.default_rng(0).normal(size=count))[0]
        row.append(float(ends.max() / ends.min()))
    return row


def conditions(options):
    kinds = ("no filter", "filtered", "augmented", "augmented, scaled")
    head = ["sites", *(f"ν = {smoothness}: {kind}" for smoothness in ("½", "3/2") for kind in kinds)]
    counts = [count for count in (128, 256, 512, 1024, 2048) if count <= 4 * options.largest]
    table("Condition numbers on a line (Figures 4.1 and 5.1)", head, map(line_conditions, counts))
    head = ["grid", "no filter", "nine-point stencil", "Laplacian", "Laplacian, circulant, border"]
    sizes = [size for size in (16, 32, 64, 128, 256) if size <= options.largest // 2]
    table("Condition numbers on a grid, ν = 1 (Figures 4.1 and 5.1)", head, map(grid_conditions, sizes))


def iterations(options):
    rows = []
    for name, (times, count) in grid_systems(128).items():
        needed = solve_block(times, np.random.default_rng(0).choice([-1.0, 1.0], (4, count)), 1e-6, 500)[1]
        rows.append([name, needed if np.isfinite(needed) else "> 500"])
    table("Block CG on 128 x 128, 4 right-hand sides, to 1e-6 (Figure 4.2)", ["system", "iterations"], rows)


def their_experiment(size, seed, probes, threads):
    coords, model = grid(size), {"anisotropy": "axes", "seed": seed, "threads": threads}
    simulator = "circulant" if size >= 32 else "cholesky"
    values = lifmpi.simulate(coords, parameters={**FIXED, **RANGES}, simulator=simulator, **model)
    return values, lifmpi.estimate(coords, values, method=lifmpi.Score(probes=probes), mean="zero", fix=FIXED, **model)


def exact_likelihood(size, values, start, free, has_mean):
    """Return the logarithms of the `free` parameters' estimates, and their standard errors, by dense algebra alone."""
    across, along = (np.abs(cells[:, None] - cells) for cells in np.indices((size, size)).reshape(2, -1))

    def covariance(logs):
        given = {**start, **dict(zip(free, np.exp(logs), strict=True))}
        ranges = [given.get(name, given.get("range")) for name in RANGES]
        distance = np.maximum(np.hypot(*(grid(size) / ranges).T), 1e-30).reshape(size, size)
        by_lag = given["variance"] * distance * special.k1(distance)
        by_lag[0, 0] += given["nugget"]
        return by_lag[across, along]

    logs, fisher = np.log([start[name] for name in free]), None
    for _ in range(20):
        lower = np.tril(linalg.lapack.dpotri(linalg.cholesky(covariance(logs), lower=True), lower=True)[0])
        inverse = lower + np.tril(lower, -1).T
        weights = inverse @ (values - has_mean * inverse.sum(axis=0) @ values / inverse.sum())
        slopes = [(covariance(logs + move) - covariance(logs - move)) / 2e-4 for move in 1e-4 * np.eye(len(free))]
        score = np.array([weights @ slope @ weights - np.vdot(inverse, slope) for slope in slopes]) / 2
        if fisher is None:
            products = [inverse @ slope for slope in slopes]
            fisher = np.array([[np.einsum("ij,ji", first, second) for first in products] for second in products]) / 2
        step = np.linalg.solve(fisher, score)
        logs += step
        if step @ score < 1e-3:
            return logs, np.sqrt(np.diag(np.linalg.inv(fisher)))
    raise RuntimeError("the dense likelihood did not converge")


def exact(options):
    def noisy(seed):
        truth, common = {"range": RANGES["range_2"], "nugget": 0.3}, {"seed": seed, "threads": options.threads}
        values = 10 + lifmpi.simulate(grid(48), parameters=truth, simulator="circulant", **common)
        return values, lifmpi.estimate(grid(48), values, method="score", fix={"smoothness": 1}, **common)

    def rows():
        for label, run, free in (
            ("the paper's", lambda seed: their_experiment(48, seed, 100, options.threads), list(RANGES)),
            ("with noise and a mean", noisy, ["variance", "range", "nugget"]),
        ):
            gaps, ratios, stated = [], [], []
            for seed in range(options.replicates):
                values, fit = run(seed)
                ours, errors = (
                    np.array([part[name] for name in free]) for part in (fit.estimates, fit.standard_errors)
                )
                logs, exact_errors = exact_likelihood(48, values, fit.estimates, free, fit.mean != "zero")
                gaps.append((np.log(ours) - logs) / exact_errors)
                ratios.append(errors / ours / exact_errors)
                stated.append(fit.settings["probe_error"])
            for name, gap, ratio in zip(free, np.transpose(gaps), np.transpose(ratios), strict=True):
                yield label, name, np.sqrt(np.mean(gap**2)), np.abs(gap).max(), np.mean(stated), ratio.mean()

    head = ["model", "parameter", "RMS gap", "largest gap", "stated probe error", "standard error / exact one"]
    table(f"Gaps to exact maximum likelihood on 48 x 48, in standard errors; {options.replicates} fields", head, rows())


def coverage(options):
    def row(probes):
        fits = [their_experiment(32, seed, probes, options.threads)[1] for seed in range(10 * options.replicates)]
        cells = [probes]
        for name, truth in RANGES.items():
            errors = np.array([np.log(fit.estimates[name] / truth) for fit in fits])
            stated = np.mean([fit.standard_errors[name] / fit.estimates[name] for fit in fits])
            hits = np.mean([fit.intervals[name][0] <= truth <= fit.intervals[name][1] for fit in fits])
            cells += [np.sqrt(np.mean(errors**2)), stated, hits]
        return cells

    head = ["probes", *(f"{name}: {kind}" for name in RANGES for kind in ("RMS log error", "stated", "coverage"))]
    table(f"95% intervals on 32 x 32; {10 * options.replicates} fields", head, map(row, (1, 16)))


def estimation(options):
    def row(size):
        started = time.process_time()
        fit = their_experiment(size, 0, options.probes, options.threads)[1]
        cells = [f"{size} x {size}"]
        for name in RANGES:
            cells.append(
                f"{np.sqrt(2) * fit.estimates[name]:.4f} ± {1.96 * np.sqrt(2) * fit.standard_errors[name]:.4f}"
            )
        used = fit.settings
        cells += [used["probe_error"], used["filter"], used["iterations"], fit.evaluations, fit.converged]
        return [*cells, fit.seconds["total"], time.process_time() - started]

    head = ["grid", "θ₁ (7)", "θ₂ (10)", "probe error", "filter", "iterations", "evaluations", "converged"]
    sizes = [size for size in (32, 64, 128, 256, 512, 1024) if options.smallest <= size <= options.largest]
    title = f"Estimates with 95% intervals, {options.probes} probes (Figure 4.3)"
    table(title, [*head, "seconds", "CPU seconds"], map(row, sizes))


def main():
    parts = {part.__name__: part for part in (conditions, iterations, exact, coverage, estimation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--largest", type=int, default=256, help="the side of the largest grid; the paper's is 1024")
    parser.add_argument("--smallest", type=int, default=32, help="the side of the smallest grid of estimation")
    parser.add_argument("--probes", type=int, default=100, help="for estimation")
    parser.add_argument("--replicates", type=int, default=2, help="fields for exact; coverage takes ten times as many")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
