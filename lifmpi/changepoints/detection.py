"""Is there a shift in the mean of a correlated series, and where?"""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.changepoints import rules
from lifmpi.changepoints.comparison import compare, likely_covariances
from lifmpi.changepoints.diagnostics import burn_in_warnings, innovation_warnings
from lifmpi.changepoints.fitting import Fitter
from lifmpi.changepoints.result import Detection
from lifmpi.changepoints.scan import Scan
from lifmpi.changepoints.series import Series
from lifmpi.changepoints.statistics import threshold
from lifmpi.data.observations import Observations
from lifmpi.model.capabilities import refuse_conflicts
from lifmpi.model.constraints import checked_values
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError, check_count, unknown_name
from lifmpi.system.memory import require_memory

_TESTS, _MEANS = ("glrt", "cusum"), ("constant", "zero")
_BYTES_A_POINT = 300


@dataclass(frozen=True)
class DetectionTest:
    """All that decides a test, apart from the data. Making one checks it."""

    test: str
    false_alarm: float
    burn_in: float | None
    family: str
    fix: Any
    mean: str
    seed: int

    def __post_init__(self) -> None:
        for kind, name, valid in (("test", self.test, _TESTS), ("mean", self.mean, _MEANS)):
            if not isinstance(name, str) or name not in valid:
                raise unknown_name(kind, name, valid)
        refuse_conflicts({"detect", f"--test {self.test}", f"--mean {self.mean}", *self.model.features})
        if not (isinstance(self.false_alarm, numbers.Real) and 0 < float(self.false_alarm) < 1):
            raise InputError(f"false_alarm must be a probability between 0 and 1, not {self.false_alarm!r}")
        check_count("seed", self.seed, 0)
        checked_values(self.model, self.fix, "fix")

    @property
    def model(self) -> Model:
        return Model(self.family, "none", 1)


def detect_in(team: Team, observations: Observations, question: DetectionTest) -> Detection:
    """Run on the master of a team."""
    model = question.model
    fitter = Fitter(team, model, checked_values(model, question.fix, "fix"), question.mean, int(question.seed or 0))
    series, warnings = _ordered(observations, fitter)
    burn_in = series.burn_in(question.burn_in)
    candidates = series.candidates(burn_in)
    burn_in_fitter = fitter.for_burn_in(series, burn_in) if burn_in else fitter
    found = _test(burn_in_fitter, series, candidates, burn_in, question)
    # A burn-in that must tell noise from field raises too many false alarms for them to go unchecked.
    if found.change and burn_in and model.nugget in burn_in_fitter.free:
        check = _test(fitter, series, candidates, 0, question)
        if not check.change:
            found = check
            warnings.append(
                "the burn-in's covariance shows a change that the whole series does not confirm, so this result has "
                "the covariance of the whole series: lengthen the burn-in, or --fix the nugget"
            )
    return replace(found, dropped=observations.dropped, warnings=warnings + found.warnings)


def _test(fitter: Fitter, series: Series, candidates: np.ndarray, burn_in: int, question: DetectionTest) -> Detection:
    model, limit, warnings = fitter.model, threshold(len(candidates), question.false_alarm), []
    if burn_in:
        values = fitter.fit(Series(series.times[:burn_in], series.values[:burn_in]))
        null = changed = Scan(model, values, series, candidates, question.mean)
        warnings += burn_in_warnings(burn_in, len(fitter.free), len(candidates), limit, question.false_alarm)
    elif fitter.free:
        null, changed = likely_covariances(fitter, series, candidates)
    else:
        null = changed = Scan(model, fitter.fix, series, candidates, question.mean)
    used, found = compare(null, changed, question.test, limit)
    best = found.best
    change = bool(found.statistics[best] >= limit)

    if used.added_nugget:
        warnings.append(
            f"the covariance is too smooth for double precision, so the nugget is raised to "
            f"{used.values[model.nugget]:.2g}. The test is the more cautious for it"
        )
    if change:
        warnings += innovation_warnings(used.innovations(), series.times)
        if best in (0, len(candidates) - 1):
            warnings.append("the change is at the edge of the stretch that is searched, and may lie beyond it")
    return Detection(
        change=change,
        index=int(candidates[best]),
        position=float(series.times[candidates[best]]),
        shift=float(found.shifts[best]),
        statistic=float(found.statistics[best]),
        threshold=limit,
        test=question.test,
        false_alarm=float(question.false_alarm),
        family=model.family,
        mean=question.mean,
        n=len(series),
        burn_in=burn_in or None,
        estimates={name: used.values[name] for name in model.names},
        null_estimates={name: null.values[name] for name in model.names},
        fixed=[name for name in model.names if name in fitter.fix],
        warnings=warnings,
        candidates=candidates,
        statistics=found.statistics,
        _level=float(found.levels[best]),
        _series=series,
    )


def _ordered(observations: Observations, fitter: Fitter) -> tuple[Series, list[str]]:
    """Return the series, and the warnings about it, or refuse it."""
    count, warnings = len(observations.values), list(map(str, observations.warnings))
    for what, block in (("coordinate", observations.coords), ("column of values", observations.values)):
        if block.shape[1] != 1:
            raise InputError(f"a series has one {what}, not {block.shape[1]}: choose one")
    require_memory(_BYTES_A_POINT * count, f"testing {count:,} points", "average them in runs, or test a part")
    series = Series.of(observations)
    if series.distinct < (rules.FEWEST_TO_ESTIMATE if fitter.free else rules.FEWEST_POINTS):
        raise too_short(series.distinct)
    if series.distinct < count:
        settled, repeats = fitter.settle_repeats(observations)
        series, warnings = Series.of(settled), [*warnings, *map(str, repeats)]
    if observations.dropped:
        warnings.append(
            f"index does not count the {observations.dropped:,} of {count + observations.dropped:,} rows that were "
            "dropped for missing values: go by position"
        )
    return series, warnings


def too_short(count: int) -> InputError:
    return InputError(
        f"the series is too short to test: it needs {rules.FEWEST_TO_ESTIMATE} points at different coordinates, or "
        f"{rules.FEWEST_POINTS} if --fix gives the whole covariance, but it has {count}"
    )
