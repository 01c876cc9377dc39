"""Run a strong- and weak-scaling study, and write its tables and its plot.

    python scripts/benchmarks/scaling.py                           this machine's cores, as ranks and as threads
    python scripts/benchmarks/scaling.py --work 64                 who does what on so many ranks, with a projection
    python scripts/benchmarks/scaling.py --memory 16 --sites 8e6   their memory, with a projection to 10⁹ sites
    python scripts/benchmarks/scaling.py --sizes 1e6,1e7,5e7       fits and maps of ever more sites
    python scripts/benchmarks/scaling.py --data my.csv -- --coords x,y --value z      strong scaling of your own fit

The simulated data are an exponential field. --work runs the default fit or map, or the paper's job, and the others a
fit with 12 neighbours. The exit status is 1 if a fit fails, or if two layouts do not give the same bits.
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
from scaling_study.projection import of_a_billion, of_same_ranks
from scaling_study.runs import ONE_CORE, SMALL, Layout, Run, Runner

from lifmpi.parallel.threads import usable_cores
from lifmpi.system.extras import optional

LEGEND = """\
*Fit* runs from the file to the saved fit, and leaves out start-up. *Speed-up* compares sites a second with the first
row. *Master only* is the processor time for which all other ranks wait. *Imbalance* is the heaviest rank's processor
time over the mean. *Sent* adds up all ranks. *Largest rank* is its peak memory above that of an idle rank."""

Sections = tuple[dict[str, str], dict[str, list[Run]]]  # of the report; and the runs, by what they have in common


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
    add("--sites", type=count, help="default 1e6, or 250,000 for the paper's job")
    add("--job", choices=("fit", "map", "paper"), default="fit", help="for --work; further flags follow --")
    add("--checkout", type=Path, metavar="FOLDER", help="measure the lifmpi of another checkout")
    add("--sites-a-core", type=count, default=200_000, help="for weak scaling, or 0 for none (default 2e5)")
    add("--repeats", type=count, default=3, help="the run of median time counts (default 3)")
    add("--launcher", default=default_launcher(), help="with {ranks} and {threads} (default: mpirun -n {ranks})")
    add("--out", type=Path, default=Path("scaling"), help="a folder that all nodes see (default: scaling)")
    add("--keep", type=Path, metavar="FOLDER", help="for the simulated data, which later studies then use again")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--work", type=count, metavar="RANKS", help="may exceed the cores, since waiting is not counted")
    mode("--memory", type=count, metavar="RANKS", help="may exceed the cores too")
    mode("--sizes", type=lambda text: [*map(count, text.split(","))], metavar="N,N", help="on the widest layout")
    mode("--data", type=Path, help="a file of your own; flags for `lifmpi fit` follow --")
    add("flags", nargs="*", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.layouts = list(dict.fromkeys(options.layouts))
    options.sites = options.sites or (250_000 if options.job == "paper" else 10**6)
    if options.flags and not (options.data or options.work):
        parser.error("flags for lifmpi need --data or --work")
    if 1 in (options.work, options.memory):
        parser.error("--work and --memory need at least two ranks")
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


def study(runner: Runner, options: argparse.Namespace) -> Sections:
    job = (options.data, tuple(options.flags), False) if options.data else (runner.uniform(options.sites),)
    strong, weak = medians(runner, [(layout, *job) for layout in options.layouts], options.repeats), []
    sections = {"Strong scaling": tables.scaling(strong) + "\n\n" + LEGEND}
    if options.sites_a_core and not options.data:
        jobs = [(layout, runner.uniform(options.sites_a_core * layout.cores)) for layout in options.layouts]
        weak = medians(runner, jobs, options.repeats)
        sections["Weak scaling"] = tables.scaling(weak)
    if {ONE_CORE, Layout(2, 1), Layout(1, 2)} <= set(options.layouts):
        sections["Targets"] = tables.two_cores(strong)
    return sections, {"strong": strong, **{f"weak, {run.layout}": [run] for run in weak}}


def work(runner: Runner, options: argparse.Namespace) -> Sections:
    large, small = (runner.job(options.job, sites, options.flags) for sites in (options.sites, SMALL))
    one, many = (runner.replayed(layout, large, options.repeats) for layout in (ONE_CORE, Layout(options.work, 1)))
    start_ups = [runner.start_up(Layout(ranks, 1), small, options.repeats) for ranks in (1, 2)]
    title = f"Work of the job '{options.job}' at {one.sites:,} sites, by the median of {options.repeats} replays"
    sections = {title: tables.by_call(one, many), "Projection": of_same_ranks(one, many, start_ups)}
    return sections, {options.job: [one, many]}


def memory(runner: Runner, options: argparse.Namespace) -> Sections:
    """The targets are even in both cases, so among clusters most of them lie where few of the sites do."""
    layouts, pairs, runs = (ONE_CORE, Layout(options.memory, 1)), {}, {}
    for kind, make in (("even", runner.uniform), ("clustered", runner.clustered)):
        runs[kind] = [runner.fit(layout, make(options.sites)) for layout in layouts]
        pairs[f"Fit, {kind} sites"] = tuple(runs[kind])
        pairs[f"Map, {kind} sites"] = tuple(
            runner.predict(one, "--at", runner.uniform(options.sites)) for one in layouts
        )
    title = f"Memory, {options.sites:,} sites and as many targets on {options.memory} ranks"
    return {title: tables.memory(pairs), "Projection": of_a_billion(runs["even"][1])}, runs


def sizes(runner: Runner, options: argparse.Namespace) -> Sections:
    pairs = []
    for sites in sorted(options.sizes):
        fit, side = runner.fit(runner.widest, runner.uniform(sites)), round(sites**0.5)
        pairs.append((fit, runner.predict(runner.widest, "--grid", f"{side}x{side}")))
    return {f"Sizes, on {runner.widest}": tables.sizes(pairs)}, {f"{fit.sites}": [fit] for fit, _ in pairs}


def main() -> int:
    options = parse()
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")  # or Open MPI gives a rank one core
    chosen = next((one for one in (work, memory, sizes) if getattr(options, one.__name__)), study)
    with tempfile.TemporaryDirectory(dir=options.out) as temporary:
        widest, folder = (
            max(options.layouts, key=lambda layout: (layout.cores, layout.ranks)),
            options.keep or Path(temporary),
        )
        folder.mkdir(parents=True, exist_ok=True)
        sections, runs = chosen(
            Runner(options.launcher, folder.resolve(), widest, options.checkout and options.checkout.resolve()), options
        )
    report = "\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items())
    print(report)
    stem = options.out / ("scaling" if chosen is study else chosen.__name__)
    stem.with_suffix(".md").write_text(report + "\n", encoding="utf-8")
    records = {name: [{**run.record, "probe": run.ranks} for run in alike] for name, alike in runs.items()}
    stem.with_suffix(".json").write_text(json.dumps(records))
    if chosen is study and optional("matplotlib"):
        from scaling_study.plot import draw

        draw(stem.with_suffix(".png"), runs["strong"], [alike[0] for alike in runs.values()][1:])
    elif chosen is study:
        print("warning: the plot needs matplotlib, from the 'plot' extra", file=sys.stderr)
    for first, *others in runs.values():
        if differing := [str(run.layout) for run in others if run.result != first.result]:
            sys.exit(f"the results on {', '.join(differing)} differ from those on {first.layout}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
