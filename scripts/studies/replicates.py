"""What the study scripts share: replicates spread over the ranks of `mpirun`, and Markdown tables.

Import it before NumPy. Every replicate is fitted by one rank on one thread, so results do not depend on the ranks.
"""

import os

for _variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[_variable] = "1"


def run_study(study):
    """Call `study(spread)` on the master. `spread(function, items, *arguments)` maps over the ranks, in order."""
    from lifmpi.runtime.team import run_on
    from lifmpi.runtime.world import world

    run_on(world(), 1, lambda team: study(team.map), share_result=False)


def print_table(title, header, rows):
    print(f"### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
