"""Time `read_observations` on a clean CSV beside the bare library, in one process and with the same threads.

    python scripts/benchmarks/reading.py --rows 10000000

The bare library is pyarrow's `read_csv`, or numpy's `loadtxt` if pyarrow is not installed. The exit status is 1 if
lifmpi takes more than 1.5 times as long.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lifmpi.io.reading import read_observations
from lifmpi.io.writers.outputs import write_table
from lifmpi.system.extras import optional

TARGET = 1.5


def bare_library(threads: int | None) -> tuple[str, Callable[[Path], object]]:
    """Return the name and the reading function of the library that lifmpi itself would use."""
    csv = optional("pyarrow.csv")
    if csv is None:
        return "numpy.loadtxt, 1 thread", lambda path: np.loadtxt(path, delimiter=",", skiprows=1)
    import pyarrow

    pyarrow.set_cpu_count(threads or pyarrow.cpu_count())
    return f"pyarrow.csv.read_csv, {pyarrow.cpu_count()} threads", csv.read_csv


def seconds(read: Callable[[Path], object], path: Path) -> float:
    """Return how long one reading takes."""
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**7, help="default: 1e7")
    parser.add_argument("--repeats", type=int, default=5, help="the median counts (default: 5)")
    parser.add_argument("--threads", type=int, help="pyarrow's threads, for both readers (default: its own choice)")
    parser.add_argument("--folder", help="where to write the file, about 58 bytes a row (default: temporary)")
    options = parser.parse_args()

    name, bare = bare_library(options.threads)
    rng = np.random.default_rng(0)
    columns = {"x": rng.random(options.rows), "y": rng.random(options.rows), "value": rng.normal(size=options.rows)}
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = Path(folder) / "clean.csv"
        write_table(path, columns)
        print(f"{options.rows:,} rows of 3 columns, {path.stat().st_size / 1e6:,.0f} MB")
        # This first reading also brings the file into the page cache.
        read = read_observations(path)
        if not all(map(np.array_equal, (*read.coords.T, *read.values.T), columns.values())):
            sys.exit("the numbers read are not the numbers written")
        del read, columns
        # In turns, so that both meet the same load on the machine.
        times = [(seconds(bare, path), seconds(read_observations, path)) for _ in range(options.repeats)]
    theirs, ours = np.median(times, axis=0)
    print(f"{name:<36}{theirs:8.3f} s\n{'lifmpi read_observations':<36}{ours:8.3f} s")
    print(f"ratio {ours / theirs:.2f} (target: at most {TARGET})")
    return int(ours > TARGET * theirs)


if __name__ == "__main__":
    sys.exit(main())
