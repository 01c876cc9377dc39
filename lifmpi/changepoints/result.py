"""The result of a test for a change."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lifmpi.changepoints.series import Series
from lifmpi.model.fitted import JSON_FORMAT, plain
from lifmpi.system.fit_warnings import with_warnings

_ARRAYS = ("candidates", "statistics")


@dataclass(kw_only=True, eq=False, repr=False)
class Detection:
    """What `detect` returns. The attributes are the keys of the JSON, and two arrays.

    Attributes
    ----------
    change : whether `statistic` reaches `threshold`. The next three describe the best candidate even if it does not.
    index : of the first point after the change, from 0, among the n points in order of their coordinate
    position : that point's coordinate
    shift : the mean after the change less that before it, in the units of the values
    estimates, null_estimates : of the covariance that the shift was measured with, and of that without a change
    candidates, statistics : (k,), every index that was tried, and the statistic there

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> found = lifmpi.detect(np.random.default_rng(0).normal(size=300) + 5 * (np.arange(300) >= 180))
    >>> round(found.shift), int(found.candidates[found.statistics.argmax()])
    (5, 180)
    """

    change: bool
    index: int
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
    estimates: dict[str, float]
    null_estimates: dict[str, float]
    fixed: list[str]
    warnings: list[str]
    candidates: np.ndarray
    statistics: np.ndarray
    _level: float  # the mean before the change
    _series: Series
    _draw: Any = None

    def plot(self) -> Any:
        """Return a matplotlib figure of the series above its statistic."""
        return self._draw(self)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        keys = [field.name for field in fields(self) if field.name not in _ARRAYS and field.name[0] != "_"]
        return {"format": JSON_FORMAT, **{key: plain(getattr(self, key)) for key in keys}}

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(with_warnings(repr(self), self.warnings))

    def __repr__(self) -> str:
        return describe(self)


def headline(found: Detection) -> str:
    place = found._series.in_words(found.position)
    if not found.change:
        return f"no change found: the best candidate is {place}"
    way = "rises" if found.shift > 0 else "falls"
    return f"change: the mean {way} by {abs(found.shift):.4g} from {place} on"


def describe(found: Detection) -> str:
    values = ", ".join(
        f"{name} {value:.4g}" + (" (fixed)" if name in found.fixed else "") for name, value in found.estimates.items()
    )
    source = f", from the first {found.burn_in:,} points" if found.burn_in else ""
    return (
        f"{headline(found)}\n"
        f"index {found.index} of {found.n:,} points; searched {found.candidates[0]} to {found.candidates[-1]}\n"
        f"{found.test} statistic {found.statistic:.4g}, threshold {found.threshold:.4g} "
        f"for a false alarm rate of at most {found.false_alarm:g}\n"
        f"{found.family} covariance{source}: {values}"
    )
