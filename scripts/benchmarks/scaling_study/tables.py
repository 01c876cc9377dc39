"""The measurements, as Markdown."""

from collections.abc import Iterable, Sequence

from scaling_study.runs import ONE_CORE, PHASES, Layout, Run


def markdown(rows: Sequence[dict[str, object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        return "| " + " | ".join(map(str, cells)) + " |"

    return "\n".join([line(rows[0]), "|" + "---|" * len(rows[0]), *(line(row.values()) for row in rows)])


def speed_up(run: Run, first: Run) -> float:
    """Compare sites a second, which covers strong and weak scaling alike."""
    return (run.sites / run.seconds) / (first.sites / first.seconds)


def efficiency(run: Run, first: Run) -> float:
    return speed_up(run, first) * first.layout.cores / run.layout.cores


def scaling(runs: Sequence[Run]) -> str:
    return markdown(
        [
            {
                "Ranks × threads": run.layout,
                "Sites": f"{run.sites:,}",
                "Fit, s": f"{run.seconds:.2f}",
                "Speed-up": f"{speed_up(run, runs[0]):.2f}",
                "Efficiency": f"{efficiency(run, runs[0]):.0%}",
                **{f"{phase.capitalize()}, s": f"{run.phase(phase):.2f}" for phase in ("start", "read", *PHASES)},
                "Evaluations": run.record["evaluations"],
                "Master only": f"{run.master_seconds / run.seconds:.1%}",
                "Imbalance": f"{run.imbalance():.2f}",
                "Sent, MB": f"{run.by_rank('bytes_sent').sum() / 1e6:.2f}",
                "Peak of master, MB": f"{run.by_rank('peak_bytes')[0] / 1e6:.0f}",
                "Peak of a worker, MB": _of_worker(run, "peak_bytes"),
            }
            for run in runs
        ]
    )


def targets(strong: Sequence[Run], large: Run) -> str:
    runs = {run.layout: run for run in strong}
    one = runs[ONE_CORE]
    rows = [
        (f"Peak bytes a site, {large.sites:,} sites", large.by_rank("peak_bytes")[0] / large.sites, "at most", 600),
        (f"Time of {large.sites:,} sites ÷ that of {one.sites:,}", large.seconds / one.seconds, "at most", 13),
        ("Speed-up on two ranks", speed_up(runs[Layout(2, 1)], one), "at least", 1.8),
        ("Speed-up on two threads", speed_up(runs[Layout(1, 2)], one), "at least", 1.8),
        ("Master-only work, % of a one-core fit", 100 * one.master_seconds / one.seconds, "at most", 3),
    ]
    return markdown(
        [
            {
                "Figure": name,
                "Measured": f"{value:.0f}" if value >= 100 else f"{value:.2f}",
                "Target": f"{side} {limit}",
                "Met": "yes" if (value <= limit if side == "at most" else value >= limit) else "no",
            }
            for name, value, side, limit in rows
        ]
    )


def balance(runs: Sequence[Run]) -> str:
    return markdown(
        [
            {
                "Ranks": run.layout.ranks,
                "Heaviest ÷ mean, assigned work": f"{run.imbalance('assigned'):.3f}",
                "Heaviest ÷ mean, processor time": f"{run.imbalance():.3f}",
                "A worker's data, MB": _of_worker(run, "held_bytes", 1),
                "× ranks, MB": _of_worker(run, "held_bytes", factor=run.layout.ranks),
                "Its private memory with libraries, MB": _of_worker(run, "private_bytes"),
                "Shared by the node, MB": f"{run.by_rank('shared_bytes')[0] / 1e6:.0f}",
            }
            for run in runs
        ]
    )


def _of_worker(run: Run, figure: str, digits: int = 0, factor: int = 1) -> str:
    """Return the largest, in MB."""
    return f"{factor * run.by_rank(figure)[1:].max() / 1e6:.{digits}f}" if run.layout.ranks > 1 else "–"
