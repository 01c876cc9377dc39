"""What this machine can tell of larger ones. `lifmpi scaling` measures speed-ups where the cores exist.

    python scripts/benchmarks/scaling.py --work 64 --job map       who does what on so many ranks, with a projection
    python scripts/benchmarks/scaling.py --memory 16 --sites 8e6   their memory, with a projection to 10⁹ sites
    python scripts/benchmarks/scaling.py --sizes 1e6,1e7,5e7       fits and maps of ever more sites

The simulated data are an exponential field. --work runs the default fit or map, or the paper's job, and the others a
fit with 12 neighbours. The exit status is 1 if a fit fails, or if two layouts do not give the same bits.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from scaling_study import tables
from scaling_study.projection import of_a_billion, of_same_ranks
from scaling_study.runs import ONE_CORE, SMALL, Run, Runner

from lifmpi.cli.arguments import whole_number
from lifmpi.parallel.threads import usable_cores
from lifmpi.system.errors import InputError
from lifmpi.system.launching import Launcher, Layout

Sections = tuple[dict[str, str], dict[str, list[Run]]]  # of the report; and the runs, by what they have in common


def parse() -> argparse.Namespace:
    def count(text: str) -> int:
        if whole_number(text) < 1:
            raise ValueError
        return whole_number(text)

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    mode = parser.add_mutually_exclusive_group(required=True).add_argument
    mode("--work", type=count, metavar="RANKS", help="may exceed the cores, since waiting is not counted")
    mode("--memory", type=count, metavar="RANKS", help="may exceed the cores too")
    mode("--sizes", type=lambda text: [*map(count, text.split(","))], metavar="N,N", help="with a rank for each core")
    add = parser.add_argument
    add("--sites", type=count, help="default 1e6, or 250,000 for the paper's job")
    add("--job", choices=("fit", "map", "paper"), default="fit", help="for --work; further flags follow --")
    add("--repeats", type=count, default=3, help="replays of --work, whose median counts (default 3)")
    add("--checkout", type=Path, metavar="FOLDER", help="measure the lifmpi of another checkout")
    add("--launcher", help="with {ranks} and {threads} (default: mpirun -n {ranks})")
    add("--out", type=Path, default=Path("scaling"), help="a folder that all nodes see (default: scaling)")
    add("--keep", type=Path, metavar="FOLDER", help="for the simulated data, which later studies then use again")
    add("flags", nargs="*", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.sites = options.sites or (250_000 if options.job == "paper" else 10**6)
    if options.flags and not options.work:
        parser.error("flags for lifmpi need --work")
    if 1 in (options.work, options.memory):
        parser.error("--work and --memory need at least two ranks")
    return options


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
    chosen = next(one for one in (work, memory, sizes) if getattr(options, one.__name__))
    with tempfile.TemporaryDirectory(dir=options.out) as temporary:
        folder, checkout = options.keep or Path(temporary), options.checkout and options.checkout.resolve()
        folder.mkdir(parents=True, exist_ok=True)
        runner = Runner(Launcher(options.launcher), folder.resolve(), Layout(len(usable_cores()), 1), checkout)
        try:
            sections, runs = chosen(runner, options)
        except InputError as error:
            sys.exit(str(error))
    report = "\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items())
    print(report)
    stem = options.out / chosen.__name__
    stem.with_suffix(".md").write_text(report + "\n", encoding="utf-8")
    records = {name: [{**run.record, "probe": run.ranks} for run in alike] for name, alike in runs.items()}
    stem.with_suffix(".json").write_text(json.dumps(records))
    for first, *others in runs.values():
        if differing := [str(run.layout) for run in others if run.result != first.result]:
            sys.exit(f"the results on {', '.join(differing)} differ from those on {first.layout}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
