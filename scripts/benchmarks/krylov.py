"""Time the tapered likelihood beside a sparse Cholesky factorisation, and a fit of a million sites.

    pip install cvxopt
    python scripts/benchmarks/krylov.py

The field is that of Liu, Chu, Zhu and Wang: exponential, four sites per unit area, tapered at 6. The peer is the
supernodal CHOLMOD in cvxopt, with the better of AMD and a nested dissection of the plane. Its BLAS has one thread, so
lifmpi gets one too. Building the matrix counts towards lifmpi's times and not towards CHOLMOD's.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import lifmpi

TRUTH = {"variance": 7.2, "range": 2.0, "nugget": 1.8}
TAPER = 6.0


def field(count):
    coords = np.random.default_rng(0).uniform(0, np.sqrt(count) / 2, (count, 2))
    return coords, lifmpi.simulate(coords, family="exponential", parameters=TRUTH)


def lower_triangle(coords):
    first, second = KDTree(coords).query_pairs(TAPER, output_type="ndarray").T
    distance = np.hypot(*(coords[first] - coords[second]).T)
    t = distance / TAPER
    entries = TRUTH["variance"] * np.exp(-distance / TRUTH["range"]) * (1 - t) ** 4 * (1 + 4 * t)
    below = sparse.csc_array((entries, (second, first)), shape=(len(coords),) * 2)
    return (below + (TRUTH["variance"] + TRUTH["nugget"]) * sparse.eye_array(len(coords), format="csc")).tocoo()


def dissection(coords, sites):
    """Return the sites with each strip that separates two halves after those halves."""
    sides = np.ptp(coords[sites], axis=0) if sites.size else np.zeros(1)
    along = coords[sites, sides.argmax()]
    if sides.max() < 1.5 * TAPER:
        return sites[np.argsort(along)]
    offset = along - np.median(along)
    halves = (dissection(coords, sites[side * offset > TAPER / 2]) for side in (-1, 1))
    return np.concatenate([*halves, sites[np.abs(offset) <= TAPER / 2]])


def cholesky(coords, values):
    """Return the seconds for the analysis and for one evaluation, and the log-likelihood."""
    from cvxopt import cholmod, matrix, spmatrix

    lower = lower_triangle(coords)
    covariance = spmatrix(matrix(lower.data), matrix(lower.row.astype(int)), matrix(lower.col.astype(int)))
    order = matrix(dissection(coords, np.arange(len(coords))))
    cholmod.options.update(supernodal=2, nmethods=2)
    started = time.perf_counter()
    factor = cholmod.symbolic(covariance, order)
    analysed = time.perf_counter()
    cholmod.numeric(covariance, factor)
    solution = matrix(values)
    cholmod.solve(factor, solution)
    log_likelihood = -np.log(cholmod.diag(factor)).sum() - values @ np.ravel(solution) / 2
    return analysed - started, time.perf_counter() - analysed, log_likelihood - len(values) * np.log(2 * np.pi) / 2


def krylov(coords, values, **options):
    return lifmpi.estimate(
        coords, values, family="exponential", mean="zero", method="krylov", taper=TAPER, threads=1, **options
    )


def beside_cholesky(count):
    krylov(*field(1000))  # compiles
    coords, values = field(count)
    analysis, evaluation, exact = cholesky(coords, values)
    fixed, fitted = krylov(coords, values, fix=TRUTH), krylov(coords, values)
    ours = fixed.seconds["optimise"]
    print(f"| {count:,} sites, taper {TAPER:g}, 1 thread | CHOLMOD | lifmpi | Ratio |\n|---|---|---|---|")
    print(f"| Set-up, once | {analysis:.2f} s | {fixed.seconds['setup']:.2f} s | |")
    print(f"| One log-likelihood | {evaluation:.2f} s | {ours:.2f} s | {evaluation / ours:.1f} |")
    print(f"| Its value | {exact:.2f} | {fixed.log_likelihood:.2f} ± {fixed.settings['probe_error']:.2f} | |")
    ours, theirs = fitted.seconds["optimise"] / fitted.evaluations, (1 + len(TRUTH)) * evaluation
    print(
        f"| With gradient (CHOLMOD: 4 × one, for differences) | {theirs:.2f} s | {ours:.2f} s | {theirs / ours:.1f} |"
    )
    print(f"| Whole fit, {fitted.evaluations} evaluations | | {fitted.seconds['total']:.1f} s | |", flush=True)


def large_fit(count, threads):
    """Fit through the command line, in a process of its own, whose peak memory is then the fit's alone."""
    program = (
        "import atexit, sys; from lifmpi.cli.main import main; from lifmpi.system.memory import peak_memory; "
        "atexit.register(lambda: print(peak_memory(), file=sys.stderr)); sys.exit(main())"
    )
    with tempfile.TemporaryDirectory() as folder:
        coords, values = field(count)
        np.savez(f"{folder}/field.npz", x=coords[:, 0], y=coords[:, 1], value=values)
        flags = ["--method", "krylov", "--family", "exponential", "--json", "--quiet"]
        flags += ["--threads", str(threads)] * bool(threads)
        command = [sys.executable, "-c", program, "fit", f"{folder}/field.npz", *flags]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    fit, peak = json.loads(done.stdout), int(done.stderr.split()[-1])
    print("\n| Sites | Default taper | Threads | Evaluations | Fit | Peak memory |\n|---|---|---|---|---|---|")
    print(
        f"| {count:,} | {fit['settings']['taper']:.2f} | {fit['threads']} | {fit['evaluations']} "
        f"| {fit['seconds']['total']:.1f} s | {peak / 1e9:.2f} GB |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, default=100_000, help="beside CHOLMOD; 0 leaves that out")
    parser.add_argument("--large", type=int, default=1_000_000, help="sites of the large fit; 0 leaves it out")
    parser.add_argument("--threads", type=int, help="of the large fit")
    arguments = parser.parse_args()
    if arguments.sites:
        beside_cholesky(arguments.sites)
    if arguments.large:
        large_fit(arguments.large, arguments.threads)


if __name__ == "__main__":
    main()
