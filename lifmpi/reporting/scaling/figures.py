"""The pictures of a scaling study. Call these inside `drawing`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.reporting.plots.canvas import GREY, RED, new_figure
from lifmpi.reporting.rules import LEAST_EFFICIENCY
from lifmpi.reporting.scaling.results import PHASES, START, STRONG, WEAK, Run, Study
from lifmpi.reporting.scaling.text import phase_name, recommended

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHASE_COLOURS = {name: f"C{at}" for at, name in enumerate(("read", "setup", "optimise", "choose", *PHASES[5:]))}
_PHASE_COLOURS |= {START: "0.7", "save": "C9"}
_LINE_COLOURS = "C0", "C1", "C2", "C4", "C5", "C9"  # red marks the advice


def gain_figure(study: Study) -> "Figure":
    figure, strong = new_figure(4.2), study.runs(STRONG)
    faster, efficient = figure.subplots(1, 2, sharex=True)
    cores = sorted({run.layout.cores for run in strong})
    faster.plot(cores, np.divide(cores, cores[0]), ":", color=GREY, label="ideal")
    efficient.axhline(100, linestyle=":", color=GREY)
    efficient.axhline(100 * LEAST_EFFICIENCY, linewidth=0.8, color="0.8", zorder=0)

    def draw(runs: list[Run], style: str, name: str, **looks: Any) -> None:
        counts = [run.layout.cores for run in runs]
        faster.plot(counts, [run.speedup for run in runs], style, label=name, **looks)
        efficient.plot(counts, [100 * run.efficiency for run in runs], style, **looks)

    for kind, style, fill in ((STRONG, "o-", "full"), (WEAK, "s--", "none")):
        for at, threads in enumerate(sorted({run.layout.threads for run in strong})):
            if own := sorted((run for run in study.runs(kind) if run.layout.threads == threads), key=_cores):
                name = f"{kind}, {threads} thread{'s' * (threads > 1)} a rank"
                draw(own, style, name, color=_LINE_COLOURS[at % len(_LINE_COLOURS)], fillstyle=fill)
    if len(strong) > 1:
        best = recommended(strong)
        draw([best], "o", f"ask for {best.layout}", color=RED, fillstyle="none", markersize=14)
    faster.set_xscale("log", base=2)
    faster.set_yscale("log", base=2)
    faster.set_xticks(cores, map(str, cores))
    low, high = faster.get_ylim()
    is_narrow = high < 4 * low
    ticks = np.arange(0.2, high, 0.2) if is_narrow and high < 3 else 2.0 ** np.arange(-10, np.log2(high))
    faster.set_yticks(ticks[ticks >= low], [f"{tick:.4g}" for tick in ticks[ticks >= low]])
    faster.minorticks_off()
    faster.set(title=f"Speed-up of the {study.job} over {strong[0].base.layout}", xlabel="cores")
    efficient.set(title="Efficiency, %", xlabel="cores", ylim=(0, 1.05 * efficient.get_ylim()[1]))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def phase_figure(study: Study) -> "Figure":
    """Shares stay legible where the seconds of a wide layout are a sliver."""
    runs = study.all_runs
    figure = new_figure(1.5 + 0.3 * len(runs))
    in_seconds, in_shares = figure.subplots(1, 2, sharey=True)
    seconds = np.array([[run.median.phases.get(name, 0) for run in runs] for name in study.phases])
    for axes, table in ((in_seconds, seconds), (in_shares, 100 * seconds / seconds.sum(axis=0))):
        for name, widths, ends in zip(study.phases, table, table.cumsum(axis=0), strict=True):
            axes.barh(range(len(runs)), widths, left=ends - widths, color=_PHASE_COLOURS.get(name, "C8"))
    in_seconds.set_yticks(range(len(runs)), [f"{run.median.study}, {run.layout}" for run in runs])
    in_seconds.set(title="Seconds of each phase", xlim=(0, 1.03 * seconds.sum(axis=0).max()))
    in_shares.set(title="Its share of the run, %", xlim=(0, 100), ylim=(len(runs) - 0.4, -0.6))
    figure.legend(in_seconds.containers, map(phase_name, study.phases), loc="outside lower center", ncols=len(PHASES))
    return figure


def _cores(run: Run) -> int:
    return run.layout.cores
