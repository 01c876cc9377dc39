"""What the study scripts share: replicates spread over the ranks of `mpirun`, and Markdown tables.

Import it before NumPy. Every replicate is fitted by one rank on one thread, so results do not depend on the ranks.
"""

import argparse
import os

for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[_variable] = "1"


def run_study(study):
    """Call `study(spread)` on the master. `spread(function, items, *arguments)` maps over the ranks, in order."""
    from lifmpi.parallel.team import run_on
    from lifmpi.parallel.world import world

    run_on(world(), 1, lambda team: study(team.map), share_result=False)


def run_parts(description, *studies):
    """Call `study(spread, replicates)` for each that the command line names, or for all."""
    parts = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--replicates", type=int, default=100)
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    run_study(lambda spread: [parts[name](spread, options.replicates) for name in options.parts or parts])


def print_table(title, header, rows):
    print(f"### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
