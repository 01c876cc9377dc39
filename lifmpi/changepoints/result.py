"""The result of a test for a change."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lifmpi.api.fit import JSON_FORMAT, plain

_ARRAYS = ("candidates", "statistics")


@dataclass(kw_only=True, eq=False, repr=False)
class Detection:
    """The attributes are the keys of the JSON, and the arrays `candidates` and `statistics`.

    `index`, `position`, `shift` and `statistic` describe the best candidate, even if `change` is false.
    """

    change: bool
    index: int  # of the first point after the change, from 0, among the n points in order of their coordinate
    position: float
    shift: float
    statistic: float
    threshold: float
    test: str
    false_alarm: float
    family: str
    mean: str
    n: int
    dropped: int = 0
    burn_in: int | None
    estimates: dict[str, float]  # of the covariance that the shift was measured with, fixed ones too
    null_estimates: dict[str, float]  # of the covariance without a change
    fixed: list[str]
    warnings: list[str]
    candidates: np.ndarray  # every index that was tried
    statistics: np.ndarray  # at each of them
    _level: float  # the mean before the change

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        keys = [field.name for field in fields(self) if field.name not in _ARRAYS and field.name[0] != "_"]
        return {"format": JSON_FORMAT, **{key: plain(getattr(self, key)) for key in keys}}

    def __repr__(self) -> str:
        return describe(self, "{:.10g}".format)


def headline(found: Detection, place: Callable[[float], str]) -> str:
    """`place` puts a position into words."""
    if not found.change:
        return f"no change found: the best candidate is {place(found.position)}"
    way = "rises" if found.shift > 0 else "falls"
    return f"change: the mean {way} by {abs(found.shift):.4g} from {place(found.position)} on"


def describe(found: Detection, place: Callable[[float], str]) -> str:
    values = ", ".join(
        f"{name} {value:.4g}" + " (fixed)" * (name in found.fixed) for name, value in found.estimates.items()
    )
    source = f", from the first {found.burn_in:,} points" if found.burn_in else ""
    return (
        f"{headline(found, place)}\n"
        f"index {found.index} of {found.n:,} points; searched {found.candidates[0]} to {found.candidates[-1]}\n"
        f"{found.test} statistic {found.statistic:.4g}, threshold {found.threshold:.4g} "
        f"for a false alarm rate of at most {found.false_alarm:g}\n"
        f"{found.family} covariance{source}: {values}"
    )
