"""Times and memory at sizes that were not run, from the pieces of work of one-core fits."""

import math
from collections.abc import Callable, Sequence

from lifmpi.sites.layout import group_size
from scaling_study.runs import Run
from scaling_study.tables import markdown

CORES_A_NODE = 64
LATENCY = 10e-6  # seconds
BANDWIDTH = 5e9  # bytes a second

MODEL = f"""\
This is a projection, not a measurement. It takes the processor times of the pieces of one-core fits of
{{sizes}} sites, and deals them out to one rank a core, on nodes of {CORES_A_NODE} such cores that do not slow each
other. The number of evaluations stays that of the largest fit.

- *Master* is the work outside calls of the team. *Sort* is the k-d tree, which every node builds for itself and whose
  top levels have few pieces. These, *Read* and the memory follow {{growth}}.
- *Pilot* has a fixed size and few pieces. *Bins* is all other work: in proportion to the sites, in whole groups.
- *Messages* assumes {LATENCY * 1e6:.0f} µs a hop and {BANDWIDTH / 1e9:.0f} GB/s, and adds the master's measured time \
to unpack the results."""


def projection(one_core: Sequence[Run], parallel: Sequence[Run]) -> str:
    """`one_core` are fits of one or more sizes. `parallel` are measured runs to hold the model against."""
    basis = sorted({run.sites: run for run in one_core}.values(), key=lambda run: run.sites)[-2:]
    rows = []
    for sites in (basis[-1].sites, 10**9):
        alone = sum(parts(basis, sites, 1).values())
        for cores in (64, 1024):
            times = parts(basis, sites, cores)
            rows.append(
                {
                    "Sites": f"{sites:,}",
                    "Cores": f"{cores:,}",
                    **{f"{name}, s": _rounded(seconds) for name, seconds in times.items()},
                    "Fit, s": _rounded(sum(times.values())),
                    "Speed-up": f"{alone / sum(times.values()):.0f}",
                    "Read, s": _rounded(_extended(basis, sites, lambda run: run.phase("read"))),
                    "Master's node, GB": _rounded(_node_bytes(basis, sites, cores) / 1e9),
                }
            )
    growth = "the straight line through both sizes" if len(basis) > 1 else "the number of sites in proportion"
    text = [MODEL.format(sizes=" and ".join(f"{run.sites:,}" for run in basis), growth=growth), markdown(rows)]
    if basis[-1].sites < 10**6:
        text.append("Fixed costs dominate fits of under a million sites, so the rows for 10⁹ are unreliable.")
    for run in sorted(parallel, key=lambda run: (run.layout.cores, run.layout.ranks))[-1:]:
        own = [next(alone for alone in one_core if alone.sites == run.sites)]
        expected = sum(parts(own, run.sites, run.layout.cores).values())
        text.append(
            f"For {run.sites:,} sites on {run.layout} the model gives {expected:.2f} s, against "
            f"{run.seconds:.2f} s measured."
        )
    return "\n\n".join(text)


def parts(basis: Sequence[Run], sites: int, cores: int) -> dict[str, float]:
    """Return the seconds of each part of a fit."""
    last = basis[-1]
    growth, groups = sites / last.sites, _groups(sites)
    others = [call for call in last.calls if call["kind"] != "on_node"]
    of_bins = [call for call in others if len(call["pieces"]) == _groups(last.sites)]
    of_pilot = [call for call in others if len(call["pieces"]) != _groups(last.sites)]
    replies = sum(call["unpack_seconds"] + call["bytes"] / BANDWIDTH for call in of_bins) * groups / _groups(last.sites)
    hops = 3 * math.log2(cores) * len(last.calls)  # a call is at most a broadcast, a scatter and a gather
    copying = (cores > CORES_A_NODE) * growth * last.by_rank("shared_bytes")[0] / BANDWIDTH

    def sorting(run: Run) -> float:
        return _dealt([call for call in run.calls if call["kind"] == "on_node"], min(cores, CORES_A_NODE))

    return {
        "Master": _extended(basis, sites, lambda run: run.by_rank("lone_seconds")[0]),
        "Sort": _extended(basis, sites, sorting),
        "Pilot": _dealt(of_pilot, cores),
        "Bins": growth * _dealt(of_bins, 1) * math.ceil(groups / cores) / groups,
        "Messages": (cores > 1) * (replies + hops * LATENCY + copying),
    }


def _node_bytes(basis: Sequence[Run], sites: int, cores: int) -> float:
    def peak(run: Run) -> float:
        return run.by_rank("peak_bytes")[0]

    held = basis[-1].by_rank("held_bytes")[0] * sites / basis[-1].sites
    on_node, libraries = min(cores, CORES_A_NODE), max(_extended(basis, 0, peak), 0.0)
    return _extended(basis, sites, peak) - held * (1 - on_node / cores) + (on_node - 1) * libraries


def _dealt(calls: Sequence[dict], cores: int) -> float:
    """Return the time of calls whose pieces are dealt out in turn. Each ends with its slowest rank."""
    return sum(max(sum(call["pieces"][rank::cores]) for rank in range(cores)) for call in calls)


def _extended(basis: Sequence[Run], sites: int, figure: Callable[[Run], float]) -> float:
    first, last = basis[0], basis[-1]
    rise = figure(last) - figure(first)
    if rise <= 0:  # there is one size, or noise hides the growth: err on the slow side
        return figure(last) * sites / last.sites
    return figure(last) + rise * (sites - last.sites) / (last.sites - first.sites)


def _groups(sites: int) -> int:
    return math.ceil(sites / group_size(sites))


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2f}"
