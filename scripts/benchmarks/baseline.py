"""This checkout beside an earlier one, as whole processes that take turns.

git worktree add ../earlier f3ff016
python scripts/benchmarks/baseline.py ../earlier [--repeats 7] [--data ../shared/data]
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

from commands import HERE, head, lifmpi, row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=lambda text: Path(text).resolve())
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default=HERE.parents[2] / "shared" / "data")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    heaton = f"{options.data / 'heaton_satellite.csv.gz'} --coords Lon,Lat --value MaskTemp"
    jobs = {
        "Heaton, Matérn": f"fit {heaton}",
        "Heaton, rotated, `vecchia`": f"fit {heaton} --anisotropy rotated --method vecchia",
        "all of BCEF, exponential": f"fit {options.data / 'bcef.csv.gz'} --value FCH --family exponential",
        "10⁶ sites, exponential": "fit million.h5 --family exponential --out {side}.h5",
        "their map of 10⁶ cells": "predict {side}.h5 --grid 1000x1000 --out map.h5",
        "20,000 sites, `krylov`": "fit small.h5 --family exponential --method krylov",
    }
    sides = {"earlier": str(options.earlier), "now": str(HERE.parents[1])}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # As after an install by pip, both sides have their bytecode.
        os.environ.update(PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=f"{folder}/bytecode")
        for name, sites in (("million", 1e6), ("small", 20_000)):
            lifmpi(options, f"simulate --n {sites} --family exponential --set range=0.02,nugget=0.01 --out {name}.h5")
        head("Job", "Earlier (s)", "Now (s)", "Now / earlier", "Earlier (MB)", "Now (MB)")
        for name, line in jobs.items():
            turns = [
                [lifmpi(options, line.format(side=side), PYTHONPATH=path) for side, path in sides.items()]
                for _ in range(1 + options.repeats)
            ][1:]  # the first compiles
            runs = list(zip(*turns, strict=True))
            ratio = statistics.median(now.seconds / earlier.seconds for earlier, now in turns)
            seconds = [f"{statistics.median(run.seconds for run in own):.2f}" for own in runs]
            peaks = [round(statistics.median(run.peak_bytes for run in own) / 1e6) for own in runs]
            row(name, *seconds, f"{ratio:.2f}", *peaks)


if __name__ == "__main__":
    main()
