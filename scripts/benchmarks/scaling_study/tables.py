"""The measurements, as Markdown."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import log

import numpy as np

from scaling_study.runs import Run


def markdown(rows: Sequence[dict[str, object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        return "| " + " | ".join(map(str, cells)) + " |"

    return "\n".join([line(rows[0]), "|" + "---|" * len(rows[0]), *(line(row.values()) for row in rows)])


def memory(pairs: dict[str, tuple[Run, Run]]) -> str:
    """Each job was run by one process and by many ranks."""
    rows = []
    for name, (one, many) in pairs.items():
        ratio = many.held_bytes / one.held_bytes * many.layout.ranks
        sizes = {"One process, MB": f"{one.held_bytes / 1e6:,.0f}", "Largest rank, MB": f"{many.held_bytes / 1e6:,.0f}"}
        idle = f"{max(rank['idle_bytes'] for rank in many.ranks) / 1e6:.0f}"
        met = {"Over an equal share": f"{ratio:.2f}", "At most 1.5": "yes" if ratio <= 1.5 else "no"}
        rows.append({"Job": name, **sizes, **met, "An idle rank, MB": idle})
    return markdown(rows)


def by_call(one: Run, many: Run) -> str:
    """Say where the time goes, phase by phase. Functions that take under 1% both ways are added up."""
    sums: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(5))
    for label, seconds in zip(one.ranks[0]["labels"], one.path, strict=True):
        sums[tuple(label)][0] += seconds
    columns = np.column_stack([many.steps[0].sum(axis=0), many.path, many.master_alone, np.ones(len(many.path))])
    for label, figures in zip(many.ranks[0]["labels"], columns, strict=True):
        sums[tuple(label)][1:] += figures
    total, ranks = sum(sums.values()), many.layout.ranks

    def row(phase: str, function: str, figures: np.ndarray) -> dict[str, object]:
        alone, together, path, master, steps = figures
        return {
            "Phase": phase,
            "Called function": function,
            "One rank, ms": f"{1e3 * alone:,.0f}",
            f"Work on {ranks}, over one's": f"{together / alone:.2f}" if alone else "–",
            f"Critical path on {ranks}, ms": f"{1e3 * path:,.1f}",
            "Of it, the master alone": f"{1e3 * master:,.1f}",
            "Steps": f"{steps:,.0f}",
        }

    rows = []
    for phase in dict.fromkeys(phase for phase, _ in sums):
        own = {function: figures for (within, function), figures in sums.items() if within == phase}
        rows.append(row(f"**{phase}**", "all", sum(own.values())))
        for function in sorted(own, key=lambda name: -own[name][2]):
            if (own[function] >= 0.01 * total)[[0, 2]].any():
                rows.append(row("", f"`{function}`", own.pop(function)))
        if own:
            rows.append(row("", f"{len(own)} more", sum(own.values())))
    return markdown([*rows, row("**All**", "", total)])


def sizes(pairs: Sequence[tuple[Run, Run]]) -> str:
    """Each pair is a fit and its map, smallest first."""

    def growth(run: Run, first: Run) -> str:
        return f"{run.seconds / first.seconds / (run.sites * log(run.sites)) * first.sites * log(first.sites):.2f}"

    return markdown(
        [
            {
                "Sites": f"{fit.sites:,}",
                "Fit, s": f"{fit.seconds:,.1f}",
                "Evaluations": fit.record["evaluations"],
                "Against n log n": growth(fit, pairs[0][0]),
                "Bytes a site": f"{sum(rank['peak_bytes'] - rank['idle_bytes'] for rank in fit.ranks) / fit.sites:.0f}",
                "Map of as many cells, s": f"{mapped.seconds:,.1f}",
                "The same against n log n": growth(mapped, pairs[0][1]),
            }
            for fit, mapped in pairs
        ]
    )
