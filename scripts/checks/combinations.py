"""Every pair of options, against dense formulas and on one rank and three. The tests run a few of these cases.

python scripts/checks/combinations.py [--seeds 0 1 2] [--keep FOLDER] [--only NUMBER ...]
"""

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))

from combinations.options import cases, refusals
from combinations.running import faults_of


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="each gives a set that covers all pairs"
    )
    parser.add_argument("--keep", type=lambda text: Path(text).resolve(), help="a new folder for the cases' files")
    parser.add_argument("--only", type=int, nargs="+", help="numbers of cases, whose thousands are their seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = sorted({number // 1000 for number in options.only}) if options.only else options.seeds
    found = [(1000 * seed + at, case) for seed in seeds for at, case in enumerate(cases(seed))]
    found = [one for one in found if not options.only or one[0] in options.only]
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(options.jobs) as pool:
        shares = [dict(found[job :: options.jobs]) for job in range(options.jobs)]
        parts = pool.map(faults_of, shares, [options.keep or Path(folder)] * options.jobs)
        faults = sorted(fault for part in parts for fault in part.items())
    for number, fault in faults:
        print(f"case {number}: {fault}\n")
    refused = sum(bool(refusals(case)) for _, case in found)
    print(f"{len(found)} cases, of which the table refuses {refused}; {len(faults)} failed")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
