"""Measure the false alarms and the power of `detect`, and repeat the thesis's comparison of the tests (section 4.7).

    python scripts/studies/detect.py [false-alarms] [auc] [power]

The series are drawn by dense Cholesky from SciPy's Bessel function. The exit status is 1 if a false alarm rate
exceeds the stated one. It takes some minutes.
"""

import argparse
import sys
from collections.abc import Iterator

import numpy as np
from scipy.special import gamma, kv
from scipy.stats import mannwhitneyu

import lifmpi
from lifmpi.changepoints.exponentials import Exponentials, approximate
from lifmpi.changepoints.series import Series
from lifmpi.changepoints.statistics import cusums, likelihood_ratios
from lifmpi.model.specification import Model

RATE = 0.05
UNIT_INTERVAL = np.arange(1, 501) / 500


def matern(range_: float, smoothness: float, nugget: float = 0.0) -> dict[str, float]:
    return {"variance": 1.0, "range": range_, "smoothness": smoothness, "nugget": nugget}


def covariance(times: np.ndarray, truth: dict[str, float]) -> np.ndarray:
    r, nu = np.abs(times[:, None] - times) / truth["range"] + np.eye(len(times)), truth["smoothness"]
    matrix = 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
    np.fill_diagonal(matrix, 1 + truth["nugget"])
    return matrix


def draw(matrix: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(count, len(matrix))) @ np.linalg.cholesky(matrix).T


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def alarms(series: np.ndarray, times: np.ndarray, **options: object) -> int:
    return sum(lifmpi.detect(one, times, false_alarm=RATE, threads=1, **options).change for one in series)


def designs(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, dict[str, float], dict[str, dict]]]:
    """Yield a name, the times, the truth, and the ways to test. Few ranges under noise are the hardest case."""
    truth, nu, simple = matern(0.5, 1.0), {"fix": {"smoothness": 1.0}}, {"family": "exponential"}
    tests = {
        "known, mean zero": {"fix": truth, "mean": "zero"},
        "known, cusum": {"fix": truth, "test": "cusum"},
        "burn-in 50, ν known": {"burn_in": 50, **nu},
        "estimated, ν known": nu,
    }
    yield "500 even, ν 1, range 0.5", UNIT_INTERVAL, truth, tests
    truth = matern(0.2, 0.5, 0.25)
    tests = {
        "known": {"fix": truth},
        "burn-in 30, exponential": {"burn_in": 30, **simple},
        "estimated, exponential": simple,
        "estimated, exponential, cusum": {"test": "cusum", **simple},
        "default": {},
    }
    yield "100 even, ν 0.5, range 0.2, nugget 0.25", np.arange(100) / 100, truth, tests
    truth = matern(0.05, 1.5, 0.1)
    tests = {"known": {"fix": truth}, "burn-in 30, exponential": {"burn_in": 30, **simple}, "default": {}}
    yield "100 uneven, ν 1.5, range 0.05, nugget 0.1", np.sort(rng.random(100)), truth, tests
    yield (
        "20 even, ν 0.5, range 0.5, nugget 0.1",
        np.arange(20) / 20,
        matern(0.5, 0.5, 0.1),
        {"estimated, exponential": simple},
    )


def false_alarms(count: int, rng: np.random.Generator) -> bool:
    head("Series in [0, 1], variance 1", "Covariance and test", f"False alarms in {count:,}")
    held = True
    for name, times, truth, tests in designs(rng):
        series = draw(covariance(times, truth), count, rng)
        for label, options in tests.items():
            found = alarms(series, times, **options)
            held &= found <= RATE * count
            row(name, label, found)
    return held


def areas(
    times: np.ndarray, series: np.ndarray, shifts: tuple[float, ...], tests: list, rng: np.random.Generator
) -> Iterator[list[str]]:
    """Yield the tests' areas under the ROC curve for each shift, which is put at a random candidate of each series."""
    candidates = Series(times, series[0]).candidates(0)
    steps = np.where(np.arange(len(times)) < rng.choice(candidates, (len(series), 1)), -0.5, 0.5)
    null = [test(series, candidates).max(axis=1) for test in tests]
    for shift in shifts:
        changed = [test(series + shift * steps, candidates).max(axis=1) for test in tests]
        yield [f"{shift:g}"] + [
            f"{mannwhitneyu(one, other).statistic / len(series) ** 2:.3f}"
            for one, other in zip(changed, null, strict=True)
        ]


def glrt(terms: Exponentials, times: np.ndarray, variances: np.ndarray | float = 1.0):
    """Return the scan that `detect` runs, for many series at once."""
    return lambda series, at: likelihood_ratios(terms, times, series, at, "zero")[0].statistics / variances


def cusum(terms: Exponentials, times: np.ndarray):
    return lambda series, at: cusums(terms, times, series, at).statistics


def auc(count: int, rng: np.random.Generator) -> None:
    model, times = Model("matern", "none", 1), UNIT_INTERVAL
    head("Fixed domain: ν", "Shift", "GLRT", "Plug-in GLRT", "CUSUM")
    for nu, shifts in ((0.5, (0.2, 0.3, 0.5)), (1.0, (0.01, 0.02, 0.03)), (1.5, (0.0004, 0.0007, 0.001))):
        series = draw(covariance(times, matern(0.5, nu)), count, rng)
        known = approximate(model, matern(0.5, nu), times)
        # A change comes after the burn-in, so one estimate serves for every shift. Only its variance is free.
        fits = [lifmpi.detect(one, times, burn_in=50, fix={"smoothness": nu}, threads=1).estimates for one in series]
        plug_in = glrt(approximate(model, fits[0], times), times, np.array([[fit["variance"]] for fit in fits]))
        for cells in areas(times, series, shifts, [glrt(known, times), plug_in, cusum(known, times)], rng):
            row(nu, *cells)

    head("Growing domain: correlation", "Shift", "GLRT", "CUSUM")
    times = np.arange(500.0)
    lags = np.abs(times[:, None] - times)
    # (1 + r / 2)^-1.5 is no family of lifmpi's, but it is the mean of exp(-r S / 2) for S ~ Gamma(1.5).
    scales = np.exp(np.arange(-16, 4, 0.5))
    mixture = Exponentials(0.5 * scales**1.5 * np.exp(-scales) / gamma(1.5), scales / 2, np.empty(0), 1.0)
    for name, matrix, terms in (
        ("exp(−r / 2)", np.exp(-lags / 2), approximate(model, matern(2.0, 0.5), times)),
        ("(1 + r / 2)^−1.5", (1 + lags / 2) ** -1.5, mixture),
    ):
        tests = [glrt(terms, times), cusum(terms, times)]
        for cells in areas(times, draw(matrix, count, rng), (0.3, 0.5, 0.8), tests, rng):
            row(name, *cells)


def power(count: int, rng: np.random.Generator) -> None:
    times = np.arange(200.0)
    head("200 points, variance 1", "Shift", f"Found in {count}: known", "default")
    for name, truth, shift in (
        ("white noise", matern(1e-3, 0.5), 1.0),
        ("white noise", matern(1e-3, 0.5), 2.0),
        ("ν 0.5, range 10", matern(10.0, 0.5), 3.0),
    ):
        series = draw(covariance(times, truth), count, rng) + shift * (times >= 120)
        row(name, f"{shift:g}", alarms(series, times, fix=truth), alarms(series, times))


def main() -> int:
    parts = ["false-alarms", "auc", "power"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--series", type=int, default=1000, help="auc takes half and power a tenth (default: 1000)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    chosen, streams = options.parts or parts, np.random.default_rng(options.seed).spawn(3)
    held = "false-alarms" not in chosen or false_alarms(options.series, streams[0])
    if "auc" in chosen:
        auc(max(options.series // 2, 1), streams[1])
    if "power" in chosen:
        power(max(options.series // 10, 1), streams[2])
    return int(not held)


if __name__ == "__main__":
    sys.exit(main())
