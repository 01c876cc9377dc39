"""This checkout beside an earlier one, as whole processes that take turns.

git worktree add ../earlier COMMIT
python scripts/benchmarks/baseline.py ../earlier [--repeats 3] [--data ../shared/data]
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

import h5py
import numpy as np
from commands import HERE, head, lifmpi, row

FIELD = "--family exponential --set range=0.02"
SIDE = 2000


def write_sample_of_a_map(options):
    """A quarter of the cells of an exact field are moved off them by a trifle, and get noise. Return the field."""
    lifmpi(options, f"simulate --n {SIDE**2} --sites lattice {FIELD} --out whole.h5")
    with h5py.File("whole.h5") as file:
        x, y, values = (file[name][...] for name in ("x", "y", "value"))
    generator = np.random.default_rng(0)
    rows = generator.permutation(SIDE**2)[: 10**6]
    with h5py.File("sample.h5", "w") as file:
        file["x"], file["y"] = (axis[rows] + generator.normal(0, 1e-9, len(rows)) for axis in (x, y))
        file["value"] = values[rows] + generator.normal(0, 0.1, len(rows))
    return values[np.lexsort((x, y))]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", type=lambda text: Path(text).resolve())
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default=HERE.parents[2] / "shared" / "data")
    parser.add_argument("--repeats", type=int, default=3, help="the largest job runs once, and small ones more often")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    heaton, usual = f"{options.data / 'heaton_satellite.csv.gz'} --coords Lon,Lat --value MaskTemp", options.repeats
    meuse = f"fit {options.data / 'meuse.csv'} --value zinc"
    jobs = {
        "Heaton, Matérn": (f"fit {heaton}", usual + 2),
        "all of BCEF, exponential": (f"fit {options.data / 'bcef.csv.gz'} --value FCH --family exponential", usual + 2),
        "10⁶ sites, exponential": ("fit million.h5 --family exponential --out {side}.h5", usual + 2),
        "10⁶ sites, Matérn": ("fit million.h5 --out {side}.h5", usual),
        "10⁷ sites, exponential": ("fit many.h5 --family exponential --out {side}.h5", 1),
        "10⁶ sites, exponential, now by vecchia": ("fit million.h5 --family exponential {method}", usual + 2),
        "10⁶ sites, Matérn, now by vecchia": ("fit million.h5 {method}", usual),
        "10⁷ sites, exponential, now by vecchia": ("fit many.h5 --family exponential {method}", 1),
        "`map` of 10⁵ sites": ("map few.h5 --out few-{side}.h5", usual),
        "meuse": (meuse, usual + 6),
        "meuse, with an empty compile cache": (meuse, 1),
        "4 × 10⁶ cells from 10⁶ sites": (
            f"predict sample-{{side}}.h5 --grid {SIDE}x{SIDE} --out map-{{side}}.h5",
            usual,
        ),
    }
    sides = {"earlier": str(options.earlier), "now": str(HERE.parents[1])}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        # As after an install by pip, both sides have their bytecode.
        os.environ.update(PYTHONDONTWRITEBYTECODE="", PYTHONPYCACHEPREFIX=f"{folder}/bytecode")
        for name, sites in (("few", 1e5), ("million", 1e6), ("many", 1e7)):
            lifmpi(options, f"simulate --n {sites} {FIELD},nugget=0.01 --out {name}.h5")
        truth = write_sample_of_a_map(options)
        for side, path in sides.items():  # this compiles too
            lifmpi(options, f"fit sample.h5 --family exponential --out sample-{side}.h5", PYTHONPATH=path)
            lifmpi(options, f"predict sample-{side}.h5 --grid 1100x1100 --out warm.h5", PYTHONPATH=path)
        head("Job", "Earlier (s)", "Now (s)", "Speed-up", "Earlier (MB)", "Now (MB)")
        for name, (line, repeats) in jobs.items():
            cache = {"NUMBA_CACHE_DIR": f"{folder}/empty"} if "empty" in name else {}
            lines = {side: line.format(side=side, method="--method vecchia" if side == "now" else "") for side in sides}
            turns = [
                [lifmpi(options, lines[side], PYTHONPATH=path, **cache) for side, path in sides.items()]
                for _ in range(repeats)
            ]
            runs = list(zip(*turns, strict=True))
            ratio = statistics.median(earlier.seconds / now.seconds for earlier, now in turns)
            seconds = [f"{statistics.median(run.seconds for run in own):.2f}" for own in runs]
            peaks = [round(statistics.median(run.peak_bytes for run in own) / 1e6) for own in runs]
            row(name, *seconds, f"{ratio:.2f}", *peaks)
        for side in sides:
            with h5py.File(f"map-{side}.h5") as file:
                print(f"\nThe map's RMSE, {side}: {np.sqrt(np.mean((file['mean'][...] - truth) ** 2)):.6f}")


if __name__ == "__main__":
    main()
