"""Fits of Poisson counts: time and memory against the number of sites and ranks, and GPBoost beside them.

    python scripts/benchmarks/counts.py --sites 1e5 1e6 --ranks 1 2
    python scripts/benchmarks/counts.py --sites 2e4 1e5 --threads 2 --gpboost FOLDER

The field is exponential, with variance 1 and range 0.05 in the unit square. Times are those of whole processes, with
reading, and lifmpi's include its standard errors. FOLDER is where GPBoost is installed, or . if Python finds it.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LIFMPI = [sys.executable, "-m", "lifmpi"]
MODEL = ["--family", "exponential", "--response", "poisson"]
NAMES = "variance", "range", "intercept"


def timed(command, **options):
    """Return the seconds that a command takes, and the JSON that it prints."""
    started = time.perf_counter()
    printed = subprocess.run([*map(str, command)], check=True, stdout=subprocess.PIPE, text=True, **options).stdout
    return time.perf_counter() - started, json.loads(printed[printed.index("{") :])


def simulated(sites, folder):
    path = Path(folder, f"{sites}.csv")
    timed([*LIFMPI, "simulate", *MODEL, "--n", sites, "--set", "range=0.05", "--out", path, "--json"])
    return path


def lifmpi_row(path, sites, ranks, threads):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    seconds, fit = timed([*launcher, *LIFMPI, "fit", path, *MODEL, "--threads", threads, "--json"])
    found = {name: (fit["estimates"][name], fit["standard_errors"][name]) for name in NAMES[:2]}
    found["intercept"] = [fit["coefficients"]["intercept"][key] for key in ("estimate", "standard_error")]
    peak = sum(rank["peak_bytes"] for rank in fit["usage"]["ranks"])
    estimates = (f"{value:.4g} ± {error or float('nan'):.2g}" for value, error in found.values())
    return f"lifmpi, {ranks} x {threads}", f"{seconds:.1f}", f"{peak / sites:,.0f}", *estimates


def gpboost_row(path, threads, folder):
    command = [sys.executable, Path(__file__).with_name("peer.py"), "gpboost_counts", path, threads]
    seconds, fit = timed(command, env=os.environ | {"PYTHONPATH": folder})
    return f"GPBoost, {threads} threads", f"{seconds:.1f}", "", *(f"{fit[name]:.4g}" for name in NAMES)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", nargs="+", type=lambda text: int(float(text)), default=[20_000, 100_000])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--gpboost", metavar="FOLDER")
    options = parser.parse_args()

    def show(*cells):
        print("| " + " | ".join(cells) + " |", flush=True)

    show("Sites", "Program", "Seconds", "Bytes a site", *NAMES)
    show(*["---"] * (4 + len(NAMES)))
    with tempfile.TemporaryDirectory() as folder:
        lifmpi_row(simulated(300, folder), 300, 1, 1)  # which compiles the kernels
        for sites in options.sites:
            path = simulated(sites, folder)
            for ranks in options.ranks:
                show(f"{sites:,}", *lifmpi_row(path, sites, ranks, options.threads))
            if options.gpboost:
                show(f"{sites:,}", *gpboost_row(path, options.threads, options.gpboost))


if __name__ == "__main__":
    main()
