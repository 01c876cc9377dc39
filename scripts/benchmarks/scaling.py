"""Run a strong- and weak-scaling study, and write its tables, its plot and a projection to larger jobs.

    python scripts/benchmarks/scaling.py                           this machine's cores, as ranks and as threads
    python scripts/benchmarks/scaling.py --targets                 also ten times the sites, and the project's targets
    python scripts/benchmarks/scaling.py --balance 4,64            only work and memory by rank, on clustered sites
    python scripts/benchmarks/scaling.py --data my.csv -- --coords x,y --value z      strong scaling of your own fit

The simulated data are an exponential field, fitted with 12 neighbours. The exit status is 1 if a fit fails, or if
two layouts do not give the same bits.
"""

import argparse
import json
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from scaling_study import tables
from scaling_study.projection import projection
from scaling_study.runs import FIT, ONE_CORE, Layout, Run, Runner

from lifmpi.runtime.extras import optional
from lifmpi.runtime.threads import usable_cores

LEGEND = """\
*Fit* leaves out start-up and reading. *Speed-up* compares sites a second with the first row. *Master only* is the share
of the fit in which all other cores wait. *Imbalance* is the heaviest rank's processor time over the mean. *Sent* adds
up all ranks. A rank's peak includes the arrays that it shares with its node."""


def parse() -> argparse.Namespace:
    def count(text: str) -> int:
        if not float(text) >= 0:
            raise ValueError
        return int(float(text))

    def layouts(text: str) -> list[Layout]:
        found = [Layout(*map(int, (word if "x" in word else word + "x1").split("x"))) for word in text.split(",")]
        if min(map(min, found)) < 1:
            raise ValueError
        return found

    cores = len(usable_cores())
    usual = [*(Layout(2**power, 1) for power in range(cores.bit_length())), Layout(1, cores)]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--layouts", type=layouts, default=usual, metavar="1x1,2x1,1x2", help="ranks x threads; the first is the base")
    add("--sites", type=count, default=10**6, help="for strong scaling (default 1e6)")
    add("--sites-a-core", type=count, default=200_000, help="for weak scaling, or 0 for none (default 2e5)")
    add("--repeats", type=count, default=3, help="the run of median time counts (default 3)")
    add("--launcher", default=default_launcher(), help="with {ranks} and {threads} (default: mpirun -n {ranks})")
    add("--out", type=Path, default=Path("scaling"), help="a folder that all nodes see (default: scaling)")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--targets", action="store_true", help="needs the layouts 1x1, 2x1 and 1x2")
    mode("--balance", type=layouts, metavar="RANKS", help="may exceed the cores, since nothing is timed")
    mode("--data", type=Path, help="a file of your own; flags for `lifmpi fit` follow --")
    add("flags", nargs="*", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.layouts = list(dict.fromkeys(options.layouts))
    if options.flags and not options.data:
        parser.error("flags for `lifmpi fit` need --data")
    if options.targets and not {ONE_CORE, Layout(2, 1), Layout(1, 2)} <= set(options.layouts):
        parser.error("--targets needs --layouts with 1x1, 2x1 and 1x2")
    if not options.repeats:
        parser.error("--repeats must be at least 1")
    return options


def default_launcher() -> str:
    """Prefer the mpirun that an extra has put beside this Python."""
    return shlex.quote(shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun") + " -n {ranks}"


def medians(runner: Runner, jobs: Sequence[tuple], repeats: int) -> list[Run]:
    """Run the jobs in turns, so that all meet the same load on the machine."""
    rounds = [[runner.fit(*job) for job in jobs] for _ in range(repeats)]
    return [sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in zip(*rounds, strict=True)]


def study(runner: Runner, options: argparse.Namespace) -> tuple[dict[str, str], dict[str, list[Run]]]:
    """Return the sections of the report, and the runs."""
    data, flags = (options.data, tuple(options.flags)) if options.data else (runner.uniform(options.sites), FIT)
    # An untimed fit fills the compile cache.
    runner.fit(runner.widest, data if options.data else runner.uniform(min(options.sites, 10_000)), flags)
    strong, weak, large = (
        medians(runner, [(layout, data, flags) for layout in options.layouts], options.repeats),
        [],
        [],
    )
    sections = {"Strong scaling": tables.scaling(strong) + "\n\n" + LEGEND}
    if options.sites_a_core and not options.data:
        jobs = [(layout, runner.uniform(options.sites_a_core * layout.cores)) for layout in options.layouts]
        weak = medians(runner, jobs, options.repeats)
        sections["Weak scaling"] = tables.scaling(weak)
    if options.targets:
        large = [runner.fit(ONE_CORE, runner.uniform(10 * options.sites))]
        one = next(run for run in strong if run.layout == ONE_CORE)
        sections["Ten times the sites"] = tables.scaling([one, *large])
        sections["Targets"] = tables.targets(strong, large[0])
    # The model knows how the default method with its default bins grows, and no other.
    known = strong[0].record["method"] == "lif" and not any(flag.startswith(("--bin", "--regions")) for flag in flags)
    if known and ONE_CORE in options.layouts:
        alone = [run for run in (*strong, *weak, *large) if run.layout == ONE_CORE]
        sections["Projection"] = projection(alone, [run for run in strong if run.layout != ONE_CORE])
    return sections, {"strong": strong, "weak": weak, "large": large}


def balance(runner: Runner, options: argparse.Namespace) -> tuple[dict[str, str], dict[str, list[Run]]]:
    data = runner.clustered(options.sites)
    runs = [runner.fit(layout, data) for layout in options.balance]
    return {f"Work and memory by rank, {options.sites:,} clustered sites": tables.balance(runs)}, {"balance": runs}


def main() -> int:
    options = parse()
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")  # or Open MPI gives a rank one core
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        widest = max(options.layouts, key=lambda layout: (layout.cores, layout.ranks))
        runner = Runner(options.launcher, Path(folder).resolve(), widest)
        sections, runs = (balance if options.balance else study)(runner, options)
    report = "\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items())
    print(report)
    stem = options.out / ("balance" if options.balance else "scaling")
    stem.with_suffix(".md").write_text(report + "\n", encoding="utf-8")
    stem.with_suffix(".json").write_text(json.dumps({name: [run.record for run in runs[name]] for name in runs}))
    if not options.balance and optional("matplotlib"):
        from scaling_study.plot import draw

        draw(stem.with_suffix(".png"), runs["strong"], runs["weak"])
    elif not options.balance:
        print("warning: the plot needs matplotlib, from the 'plot' extra", file=sys.stderr)
    same_data = runs["balance" if options.balance else "strong"]
    if differing := [str(run.layout) for run in same_data if run.result != same_data[0].result]:
        sys.exit(f"the results on {', '.join(differing)} differ from those on {same_data[0].layout}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
