"""A scaling study in tables and words, for the terminal and for the page."""

from collections.abc import Sequence

from lifmpi.reporting.rules import EQUAL_TIMES, LEAST_EFFICIENCY
from lifmpi.reporting.scaling.results import START, STRONG, WEAK, Run, Study
from lifmpi.system.tables import aligned


def recommended(runs: Sequence[Run]) -> Run:
    """Return the fastest layout that is efficient enough, or one with fewer cores that is about as fast."""
    efficient = [run for run in runs if run.efficiency >= LEAST_EFFICIENCY]
    limit = EQUAL_TIMES * min(run.seconds for run in efficient)
    return min((run for run in efficient if run.seconds <= limit), key=lambda run: (run.layout.cores, run.seconds))


def advice(study: Study) -> list[str]:
    """Say which layout to ask for, and why."""
    runs = study.runs(STRONG)
    if len(runs) < 2:
        return ["Only one layout was timed, so there is nothing to choose from: give several in --layouts."]
    best, fastest = recommended(runs), min(runs, key=lambda run: run.seconds)
    layout, base = best.layout, best.base.layout
    gain = f", a speed-up of {best.speedup:.2f} over {base}, at {best.efficiency:.0%} efficiency" * (layout != base)
    lines = [
        f"Ask for {layout}, which in Slurm is --ntasks={layout.ranks} --cpus-per-task={layout.threads}. It takes "
        f"{best.seconds:,.2f} s{gain}. No layout that keeps an efficiency of {LEAST_EFFICIENCY:.0%} is clearly faster."
    ]
    if fastest.seconds * EQUAL_TIMES < best.seconds:
        cost = best.efficiency / fastest.efficiency
        lines.append(f"{fastest.layout} takes only {fastest.seconds:,.2f} s, but {cost:.1f} times the core-hours.")
    if wasteful := [run for run in runs if run.efficiency < LEAST_EFFICIENCY]:
        lines.append(_bottleneck(max(wasteful, key=lambda run: (run.layout.cores, -run.seconds))))
    elif layout.cores == max(run.layout.cores for run in runs):
        lines.append("No larger layout was timed, and one may pay too.")
    if len(weak := study.runs(WEAK)) > 1:
        widest = max(weak, key=lambda run: (run.layout.cores, run.efficiency))
        lines.append(
            f"With about {widest.median.sites / widest.layout.cores:,.0f} sites for each core, {widest.layout} has an "
            f"efficiency of {widest.efficiency:.0%}."
        )
    return lines


def _bottleneck(run: Run) -> str:
    """Name the phase that exceeds by most its share of the base's time."""
    share, phases = run.base.layout.cores / run.layout.cores, run.median.phases
    worst = max(phases, key=lambda name: phases[name] - share * run.base.phases.get(name, 0))
    return (
        f"{run.layout} has an efficiency of {run.efficiency:.0%}, and loses most in the phase '{phase_name(worst)}': "
        f"{phases[worst]:,.2f} s, against {run.base.phases.get(worst, 0):,.2f} s on {run.base.layout}."
    )


def phase_name(phase: str) -> str:
    return "start-up" if phase == START else phase


def gain_rows(runs: Sequence[Run]) -> list[list[str]]:
    heads = ["ranks × threads", "study", "sites", "seconds", "least to most", "speed-up", "efficiency", "MB a rank"]
    return [heads] + [
        [
            str(run.layout),
            run.median.study,
            f"{run.median.sites:,}",
            f"{run.seconds:,.2f}",
            f"{min(run.repeats):,.2f} to {max(run.repeats):,.2f}",
            f"{run.speedup:.2f}",
            f"{run.efficiency:.0%}",
            f"{run.median.peak_bytes / 1e6:,.0f}",
        ]
        for run in runs
    ]


def phase_rows(study: Study) -> list[list[str]]:
    return [["ranks × threads", "study", *map(phase_name, study.phases)]] + [
        [str(run.layout), run.median.study, *(f"{run.median.phases.get(name, 0):,.2f}" for name in study.phases)]
        for run in study.all_runs
    ]


def describe(study: Study) -> str:
    return "\n".join([*aligned(gain_rows(study.all_runs), 2), "", *aligned(phase_rows(study), 2), "", *advice(study)])
