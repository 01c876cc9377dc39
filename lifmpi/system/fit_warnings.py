"""Warnings about a fit. Code that acts on one goes by its code, so that its words are free to change."""

from collections.abc import Iterable
from typing import Any, Literal

# Saved fits hold these, so a code keeps its meaning.
WarningCode = Literal[
    "anisotropy",
    "beyond-extent",
    "crossed-ranges",
    "degrees",
    "far-sites",
    "floor",
    "gaps",
    "held-mean",
    "further-scale",
    "levels",
    "misfit",
    "misordered",
    "no-correlation",
    "no-lif",
    "not-converged",
    "on-bound",
    "on-limits",
    "one-sided-class",
    "outlier",
    "probes",
    "regressions-differ",
    "repeats",
    "replicates-differ",
    "sentinel",
    "taper",
    "unchecked",
    "unidentified",
    "unsupported-structure",
    "worse-than-noise",
    "wraps",
]


class FitWarning(str):
    """The text of a warning, with its code."""

    code: WarningCode

    def __new__(cls, code: WarningCode, text: str) -> "FitWarning":
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return FitWarning, (self.code, str(self))


def with_warnings(text: str, warnings: Iterable[str]) -> str:
    return "\n".join([text, *(f"warning: {warning}" for warning in warnings)])
