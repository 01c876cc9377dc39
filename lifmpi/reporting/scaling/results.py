"""The timings of a scaling study, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lifmpi.system.launching import Layout

STRONG, WEAK = "strong", "weak"
START = "start"  # the phase that has all time outside the others: launching, importing and leaving
PHASES = START, "read", "choose", "setup", "optimise", "uncertainty", "validate", "predict", "save"


@dataclass(frozen=True)
class Timing:
    """One process, from its launch to its end."""

    study: str
    layout: Layout
    sites: int
    phases: dict[str, float]
    peak_bytes: int  # of the largest rank
    digest: str  # of the results

    @property
    def seconds(self) -> float:
        return sum(self.phases.values())


@dataclass(frozen=True)
class Run:
    """A layout's repeat of median time, beside that of the `base`, which is the layout with the fewest cores."""

    median: Timing
    base: Timing
    repeats: Sequence[float]  # the seconds of all

    @property
    def layout(self) -> Layout:
        return self.median.layout

    @property
    def seconds(self) -> float:
        return self.median.seconds

    @property
    def speedup(self) -> float:
        """Compare sites a second, which covers strong and weak scaling alike."""
        return (self.median.sites / self.seconds) / (self.base.sites / self.base.seconds)

    @property
    def efficiency(self) -> float:
        return self.speedup * self.base.layout.cores / self.layout.cores

    def to_dict(self) -> dict[str, Any]:
        one = self.median
        return {
            "study": one.study,
            **one.layout._asdict(),
            "sites": one.sites,
            "seconds": one.seconds,
            "speedup": self.speedup,
            "efficiency": self.efficiency,
            "repeats": len(self.repeats),
            "least_seconds": min(self.repeats),
            "most_seconds": max(self.repeats),
            "peak_bytes": one.peak_bytes,
            "phases": one.phases,
        }


@dataclass(frozen=True)
class Study:
    job: str
    subject: str  # the data and flags
    timings: Sequence[Timing]
    warnings: Sequence[str] = ()

    def runs(self, study: str) -> list[Run]:
        repeats: dict[Layout, list[Timing]] = {}
        for timing in self.timings:
            if timing.study == study:
                repeats.setdefault(timing.layout, []).append(timing)
        medians = [sorted(own, key=lambda one: one.seconds)[(len(own) - 1) // 2] for own in repeats.values()]
        return [
            Run(median, min(medians, key=lambda one: one.layout.cores), [one.seconds for one in own])
            for median, own in zip(medians, repeats.values(), strict=True)
        ]

    @property
    def all_runs(self) -> list[Run]:
        return [*self.runs(STRONG), *self.runs(WEAK)]

    @property
    def phases(self) -> list[str]:
        """Return those that occur, in their order."""
        found = dict.fromkeys(name for timing in self.timings for name in timing.phases)
        return [name for name in dict.fromkeys([*PHASES, *found]) if name in found]

    @property
    def same_bits(self) -> bool:
        """Say whether all processes that had the same data gave the same results."""
        results = {(timing.study, timing.sites, timing.digest) for timing in self.timings}
        return len(results) == len({result[:2] for result in results})
