"""Speed and memory, as whole processes with a warm compile cache, beside GPBoost at the same number of threads.

    python scripts/benchmarks/commands.py [peers] [start] [paper] [detect] [methods] [maps] [variables]
        [in_time] [peers_in_time] [gstat] [throughput] [--rscript Rscript] [--data ../shared/data]

Run it on a quiet machine, with the `benchmark` extra. `peers` takes about ten minutes, nearly all of it GPBoost's.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

HERE = Path(__file__).resolve().parent


@dataclass
class Run:
    seconds: float
    peak_bytes: int
    result: dict


def timed(*arguments, repeats=1, program=sys.executable, **environment):
    """Run the program with these arguments, and return the run of median time."""
    runs = []
    for _ in range(repeats):
        started = time.perf_counter()
        command = [program, *map(str, arguments)]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env={**os.environ, **environment}
        ) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if os.waitstatus_to_exitcode(status):
            sys.exit(f"failed: {' '.join(command)}\n{output.decode()}")
        results = [json.loads(line) for line in output.splitlines() if line.startswith(b'{"')]
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        runs.append(Run(seconds, peak, results[-1] if results else {}))
    return next(run for run in runs if run.seconds == statistics.median_low(run.seconds for run in runs))


def lifmpi(options, line, repeats=1, **environment):
    words = [*line.split(), "--json", "--quiet", "--threads", options.threads]
    return timed("-m", "lifmpi", *words, repeats=repeats, **environment)


def head(*names):
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}", flush=True)


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def peers(options):
    """The same exponential model, the same CSV files, and held-out scores."""
    timed(HERE / "peer.py", "split", options.data)
    head(
        "Data",
        "Tool",
        "Fit (s)",
        "GPBoost / this",
        "variance",
        "range",
        "nugget",
        "Predict call (process) (s)",
        "RMSE",
        "MAE",
        "Coverage",
    )
    for name, covariates in (("bcef", "--covariates cover"), ("heaton", "")):
        fit = f"fit {name}_train.csv --coords x,y --value value {covariates}"
        threads = {"OMP_NUM_THREADS": str(options.threads)}
        peer = timed(HERE / "peer.py", "gpboost", name, options.threads, **threads)
        peer_fit, figures = peer.seconds - peer.result["predict_seconds"], ("rmse", "mae", "coverage")
        estimates = (peer.result[key] for key in ("variance", "range", "nugget", "predict_seconds", *figures))
        row(name, "GPBoost", peer_fit, "", *estimates)
        for tool, flags in (
            ("default", "--family exponential"),
            ("vecchia", "--family exponential --method vecchia --neighbours 20"),
            ("default, smoothness free", ""),
        ):
            run = lifmpi(options, f"{fit} {flags} --out fit.h5", repeats=5)
            guess = lifmpi(options, f"predict fit.h5 --at {name}_test.csv --score value", repeats=3)
            estimates = (run.result["estimates"][key] for key in ("variance", "range", "nugget"))
            call = timed(HERE / "peer.py", "predict", name, options.threads, repeats=3).result
            seconds = f"{call['predict_seconds']:.2f} ({guess.seconds:.2f})"
            ratio = peer_fit / run.seconds if flags else ""
            row(name, tool, run.seconds, ratio, *estimates, seconds, *(guess.result[key] for key in figures))


def gstat(options):
    """From the CSV files to a written map of Heaton's gaps. gstat has one thread, so lifmpi is timed with one too."""
    timed(HERE / "peer.py", "split", options.data)
    head("Tool", "From file to map (s)", "gstat / this", "RMSE", "MAE", "Coverage")
    figures, peer = ("rmse", "mae", "coverage"), timed(HERE / "gstat.R", program=options.rscript)
    row(f"gstat ({peer.result['kriging']:.1f} s of kriging)", peer.seconds, "", *(peer.result[key] for key in figures))
    for threads in sorted({1, options.threads}):
        own = argparse.Namespace(threads=threads)
        fit = lifmpi(own, "fit heaton_train.csv --family exponential --out fit.h5", repeats=3)
        guess = lifmpi(own, "predict fit.h5 --at heaton_test.csv --score value --out map.csv", repeats=3)
        seconds, scores = fit.seconds + guess.seconds, (guess.result[key] for key in figures)
        row(f"`fit` and `predict`, {threads} thread(s)", seconds, peer.seconds / seconds, *scores)


def throughput(options):
    """Two ranks and two threads, beside two independent fits at once. No time includes start-up."""
    lifmpi(options, "simulate --n 2e6 --sites perturbed --family exponential --set range=0.02,nugget=0.01 --out big.h5")
    line, one, two = "fit big.h5 --family exponential", argparse.Namespace(threads=1), argparse.Namespace(threads=2)
    words = ["-n", 2, sys.executable, "-m", "lifmpi", *line.split(), "--json", "--quiet", "--threads", 1]

    def seconds(run):
        return run.result["seconds"]["total"] - run.result["seconds"]["start"]

    shares = []
    for _ in range(3):
        with ThreadPoolExecutor(2) as pool:
            rate = sum(1 / seconds(run) for run in pool.map(lifmpi, [one] * 2, [line] * 2))
        runs = timed(*words, program=Path(sys.executable).with_name("mpirun")), lifmpi(two, line)
        shares.append([1 / seconds(run) / rate for run in runs])
    head("2 × 10⁶ sites", "Share of the throughput of two independent fits, in three rounds")
    for name, own in zip(("2 ranks", "2 threads"), zip(*shares, strict=True), strict=True):
        row(name, ", ".join(f"{share:.0%}" for share in own))


def start(options):
    head("Command", "Seconds")
    meuse = f"fit {options.data / 'meuse.csv'} --value zinc"
    row("`lifmpi --help`", timed("-m", "lifmpi", "--help", repeats=5).seconds)
    row("fit of `meuse.csv`", lifmpi(options, meuse, repeats=5).seconds)
    row("the same, with an empty compile cache", lifmpi(options, meuse, NUMBA_CACHE_DIR="cold").seconds)
    bcef = f"fit {options.data / 'bcef.csv.gz'} --coords x,y --value FCH --covariates PTC"
    row("fit of all of `bcef.csv.gz`, smoothness free", lifmpi(options, bcef, repeats=3).seconds)


def paper(options):
    """Table 5 of the LIF paper, whose ranges for this smoothness are ours."""
    model = "--family exponential --anisotropy axes"
    design = "--n 250000 --extent 25 --sites perturbed --delta 5"
    lifmpi(options, f"simulate {design} {model} --set range_1=2,range_2=5 --out paper.h5")
    search = "--mean zero --fix nugget=0 --start range_1=4,range_2=8 --bounds range_1=0.1:50,range_2=0.1:50"
    head("Table 5 job", "Seconds", "Evaluations", "variance / range_1 (true 0.5)", "variance / range_2 (true 0.2)")
    for name, method in (
        ("polynomial filter, 200 rectangular bins", "--filter polynomial --order 2 --binning rectangular --bins 200"),
        ("default", ""),
    ):
        run = lifmpi(options, f"fit paper.h5 {model} {search} {method}")
        found = run.result["estimates"]
        row(name, run.seconds, run.result["evaluations"], *(found["variance"] / found[f"range_{k}"] for k in (1, 2)))


def detect(options):
    """A series of a million points with a shift of three standard deviations, of known and of unknown covariance."""
    head("Covariance", "Nugget", "Seconds", "Peak (MB)", "Points from the true change")
    count, keep, generator = 10**6, np.exp(-1e-3), np.random.default_rng(0)
    field = lfilter([np.sqrt(1 - keep**2)], [1, -keep], generator.normal(size=count), zi=[generator.normal()])[0]
    for nugget in (0.0, 1.0):
        values = field + generator.normal(0, nugget**0.5, count) + 3 * (np.arange(count) >= 600_000)
        np.savez("series.npz", t=np.arange(count), value=values)
        known = f"--family exponential --fix variance=1,range=1000,nugget={nugget}"
        for name, flags in (("known", known), ("estimated", "")):
            run = lifmpi(options, f"detect series.npz {flags}", repeats=3)
            row(name, nugget, run.seconds, round(run.peak_bytes / 1e6), run.result["index"] - 600_000)


def methods(options):
    """All five on one field, on a grid since `score` needs that."""
    field = "--family exponential --set range=0.05,nugget=0.05"
    lifmpi(options, f"simulate --n 16384 --sites lattice {field} --out methods.h5")
    names = ("variance", "range", "nugget", "microergodic")
    head("Method", "Seconds", "Peak (MB)", *names, "Log-likelihood lost")
    row("truth", "", "", 1, 0.05, 0.05, 20, "")
    best = None
    for method in ("vecchia", "lif", "score", "krylov", "sps"):
        run = lifmpi(options, f"fit methods.h5 --family exponential --method {method}", repeats=2)  # the first compiles
        found = run.result["estimates"]
        fixed = ",".join(f"{name}={found[name]!r}" for name in names[:3])
        judge = lifmpi(options, f"fit methods.h5 --family exponential --method vecchia --neighbours 60 --fix {fixed}")
        best = best or judge.result["log_likelihood"]
        lost = round(best - judge.result["log_likelihood"], 1)
        row(f"`{method}`", run.seconds, round(run.peak_bytes / 1e6), *(found[name] for name in names), lost)


def maps(options):
    """The whole of `lifmpi map`, onto its default grid or into the gaps, beside one default fit of the same file."""
    head("Data", "Models tried", "fit (s)", "map (s)", "Ratio", "fit (MB)", "map (MB)")
    lifmpi(options, "map warm.h5 --out warm.csv")
    cases = {"Heaton": (f"{options.data / 'heaton_satellite.csv.gz'} --coords Lon,Lat --value MaskTemp", "--fill", 3)}
    for name, count, repeats in (("10⁵ sites", "1e5", 3), ("10⁷ sites", "1e7", 1)):
        field = "--family exponential --set range=0.05,nugget=0.05"
        lifmpi(options, f"simulate --n {count} --sites lattice {field} --out {count}.h5")
        cases[name] = f"{count}.h5", "", repeats
    for name, (data, targets, repeats) in cases.items():
        fit, whole = (lifmpi(options, line, repeats) for line in (f"fit {data}", f"map {data} {targets} --out map.tif"))
        seconds, peaks = (fit.seconds, whole.seconds), (round(run.peak_bytes / 1e6) for run in (fit, whole))
        row(name, len(whole.result["fit"]["selection"]), *seconds, whole.seconds / fit.seconds, *peaks)


def variables(options):
    """Two variables at 500,000 sites beside one at a million, each from file to saved fit. The runs take turns."""
    one = "--set range=0.02 --set nugget=0.05"
    two = "--variables a,b --set range=0.02 --set correlation:a:b=0.7 --set nugget:a=0.05 --set nugget:b=0.05"
    head("Model", "One (s)", "Two (s)", "Ratio", "One (MB)", "Two (MB)", "Ratio")
    for family, cross, further in (
        ("exponential", "", ""),
        ("matern", "", ""),
        ("matern", "--cross matern", "--set smoothness:a=0.6 --set smoothness:b=1.2"),
    ):
        lifmpi(options, f"simulate --n 1e6 --family {family} {one} --out one.h5")
        lifmpi(options, f"simulate --n 5e5 --family {family} {cross} {two} {further} --out two.h5")
        lines = f"fit one.h5 --family {family}", f"fit two.h5 --family {family} --variables a,b {cross}"
        pairs = [[lifmpi(options, f"{line} --out fit.h5") for line in lines] for _ in range(3)]
        first, second = sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[1]
        seconds = first.seconds, second.seconds, second.seconds / first.seconds
        peaks = round(first.peak_bytes / 1e6), round(second.peak_bytes / 1e6), second.peak_bytes / first.peak_bytes
        row(f"`{cross or f'--family {family}'}`", *seconds, *peaks)


def in_time(options):
    """10,000 stations at 100 times beside a million sites, each from file to saved fit, with 20 neighbours."""
    lifmpi(options, "simulate --n 1e6 --set range=0.02 --set nugget=0.05 --out space.h5")
    lifmpi(options, "simulate --n 1e4 --times 1:100:1 --set range=0.05,time_range=5,nugget=0.05 --out time.h5")
    head("Model", "Fit (s)", "Evaluation (s)", "Over the spatial one", "Peak (MB)", "Over the spatial one")
    cases = [
        (f"`{model}`", f"--space-time {model}", "--neighbours 20") for model in ("gneiting", "separable", "metric")
    ]
    for name, model, neighbours in [*cases, ("`gneiting`, by default", "", "")]:
        runs = [
            lifmpi(options, f"fit {data} {neighbours} --out fit.h5")
            for data in ("space.h5", f"time.h5 --time t {model}")
        ]
        each = [run.result["seconds"]["optimise"] / run.result["evaluations"] for run in runs]
        for label, run, own in zip(("spatial", name), runs, each, strict=True):
            peaks = round(run.peak_bytes / 1e6), run.peak_bytes / runs[0].peak_bytes
            row(label, run.seconds, own, own / each[0], *peaks)


def peers_in_time(options):
    """The training rows of KAUST 2a_4 at the first 20 times. GPBoost takes more than seven minutes for all of them."""
    timed(HERE / "peer.py", "split_in_time", options.data)
    head("Model", "Observations", "GPBoost (s)", "Ours (s)", "Ratio", "GPBoost's log-likelihood", "Ours")
    line = "fit early.csv --coords x,y --time t --value z --family exponential --space-time metric --out fit.h5"
    run = lifmpi(options, line, repeats=3)
    peer = timed(HERE / "peer.py", "gpboost_in_time", options.threads, OMP_NUM_THREADS=str(options.threads))
    heights = (f"{one.result['log_likelihood']:.0f}" for one in (peer, run))
    row("`metric`", run.result["n"], peer.seconds, run.seconds, peer.seconds / run.seconds, *heights)


def main():
    every = peers, gstat, start, paper, detect, methods, maps, variables, in_time, peers_in_time, throughput
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default=HERE.parents[2] / "shared" / "data")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rscript", default="Rscript", help="of an R that has gstat")
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for line in (
            "simulate --n 20000 --out warm.h5",
            "fit warm.h5 --family exponential --filter polynomial --out fit.h5",
            "predict fit.h5 --grid 9x9 --out warm.csv",
        ):
            lifmpi(options, line)
        for name in options.parts or parts:
            parts[name](options)


if __name__ == "__main__":
    main()
