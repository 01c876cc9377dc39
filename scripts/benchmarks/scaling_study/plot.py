"""The picture for a proposal for computing time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scaling_study.runs import PHASES, Run
from scaling_study.tables import efficiency, speed_up


def draw(path: Path, strong: Sequence[Run], weak: Sequence[Run]) -> None:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    faster, efficient, phases, balance, sent, memory = figure.subplots(2, 3).flat
    title = f"Strong scaling at {strong[0].sites:,} sites"
    figure.suptitle(title + (f", weak scaling at {weak[0].sites // weak[0].layout.cores:,} a core" if weak else ""))
    studies, cores = {"strong": strong, "weak": weak}, sorted({run.layout.cores for run in strong})

    def against_cores(axes, label: str, value: Callable[[Run, Run], float], ideal: Sequence[float] = ()) -> None:
        if ideal:
            axes.plot(cores, ideal, ":", color="0.5", label="ideal")
        for (name, runs), style in zip(studies.items(), ("o-", "s--"), strict=True):
            for colour, threads in enumerate(sorted({run.layout.threads for run in runs})):
                own = sorted((run for run in runs if run.layout.threads == threads), key=lambda run: run.layout)
                points = [run.layout.cores for run in own], [value(run, runs[0]) for run in own]
                text = f"{name}, {threads} thread{'s' * (threads > 1)} a rank"
                axes.plot(
                    *points, style, color=f"C{colour}", fillstyle="full" if runs is strong else "none", label=text
                )
        axes.set_xscale("log", base=2)
        axes.set_xticks(cores, map(str, cores))
        axes.set(xlabel="cores", title=label)
        axes.minorticks_off()

    against_cores(faster, "Speed-up", speed_up, [count / strong[0].layout.cores for count in cores])
    faster.set_yscale("log", base=2)
    faster.yaxis.set_major_formatter("{x:g}")
    faster.legend()
    against_cores(efficient, "Efficiency, %", lambda *runs: 100 * efficiency(*runs), [100] * len(cores))
    against_cores(balance, "Load imbalance: heaviest rank ÷ mean", lambda run, _: run.imbalance, [1] * len(cores))
    against_cores(sent, "Sent by all ranks, MB", lambda run, _: run.steps[1].sum() / 1e6)
    efficient.set_ylim(0, 1.1 * efficient.get_ylim()[1])
    balance.set_ylim(0.98, max(1.2, balance.get_ylim()[1]))

    places, below = np.arange(len(strong)), np.zeros(len(strong))
    for phase, colour in zip((*PHASES, "read"), ("C2", "C4", "C3", "0.55"), strict=True):
        heights = [run.phase(phase) for run in strong]
        phases.bar(places, heights, bottom=below, color=colour, label=phase)
        below += heights
    peaks = [np.array([rank["peak_bytes"] for rank in run.ranks]) / 1e6 for run in strong]
    memory.bar(places - 0.2, [peak[0] for peak in peaks], 0.4, color="0.3", label="master")
    memory.bar(places + 0.2, [peak[1:].max(initial=0) for peak in peaks], 0.4, color="C9", label="largest worker")
    for axes, label in ((phases, "Seconds by phase, strong"), (memory, "Peak memory of a rank, MB, strong")):
        axes.set_xticks(places, [str(run.layout) for run in strong], rotation=45 * (len(strong) > 5))
        axes.set(xlabel="ranks × threads", title=label, ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.legend(ncols=3, loc="upper center")
    figure.savefig(path, dpi=120)
