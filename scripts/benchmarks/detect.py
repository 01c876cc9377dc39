"""Time `detect` and measure its memory on series of growing length, each in a process of its own.

    python scripts/benchmarks/detect.py --sizes 1e4 1e5 1e6

Every series has a shift after 60% of its points. Memory is the peak above that of a process that has only tested a
short series. The exit status is 1 if a change is missed or misplaced.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.signal import lfilter

import lifmpi
from lifmpi.system.memory import peak_memory

RANGE = 1000.0  # in points
CASES = {  # the nugget, whether the spacing is even, and what is told
    "known exponential": (0.1, True, {"family": "exponential", "fix": {"variance": 1, "range": RANGE, "nugget": 0.1}}),
    "known Matérn, uneven": (0.1, False, {"fix": {"variance": 1, "range": RANGE, "smoothness": 0.45, "nugget": 0.1}}),
    "default": (0.0, True, {}),
    "default, noisy": (1.0, True, {}),
}


def measure(case: str, count: int, threads: int | None) -> tuple[float, float, int, bool]:
    """Return wall and processor seconds, bytes, and whether the change was found in its place."""
    nugget, even, options = CASES[case]
    rng, keep = np.random.default_rng(0), np.exp(-1 / RANGE)
    lifmpi.detect(rng.normal(size=500), threads=threads)  # loads the compiled code
    before = peak_memory()
    values = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count), zi=[rng.normal()])[0]
    values += np.sqrt(nugget) * rng.normal(size=count)
    index = count * 3 // 5
    values[index:] += 3.0
    times = np.arange(count) + (0 if even else 0.9 * rng.random(count))
    wall, processor = time.perf_counter(), time.process_time()
    found = lifmpi.detect(values, times, threads=threads, **options)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    return wall, processor, peak_memory() - before, found.change and abs(found.index - index) <= 5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", type=lambda text: int(float(text)), nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--threads", type=int, help="for estimating the covariance (default: all cores)")
    options = parser.parse_args()
    print("| Covariance | Points | Seconds | CPU seconds | µs a point | MB | Bytes a point | Change found |")
    print("|---" * 8 + "|")
    missed = False
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for case in CASES:
            for count in options.sizes:
                wall, processor, memory, found = pool.submit(measure, case, count, options.threads).result()
                missed |= not found
                print(
                    f"| {case} | {count:,} | {wall:.2f} | {processor:.2f} | {1e6 * wall / count:.1f} "
                    f"| {memory / 1e6:.0f} | {memory / count:.0f} | {'yes' if found else 'NO'} |",
                    flush=True,
                )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
