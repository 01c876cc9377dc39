"""The times of `--times`: a list, or START:STOP:STEP."""

import re
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.observations import Observations
from lifmpi.data.times.time_column import time_column
from lifmpi.data.times.units import DATES, MICROSECONDS, convert_times
from lifmpi.data.times.zones import in_utc
from lifmpi.io.text.dates import Dates, is_date
from lifmpi.parallel.peers import ALONE
from lifmpi.system.errors import InputError

_MAX_TIMES = 100_000  # more suggests a mistake in the STEP
_STEP = re.compile(r"(?P<size>\d*\.?\d+(?:e[-+]?\d+)?) ?(?P<unit>s|[a-z]*?)s?", re.IGNORECASE)
_FORMS = "such as 1,2.5 or 2024-03-01,2024-03-08; or START:STOP:STEP, such as 2024-03-01:2024-03-08:6h"


def times_for(observations: Observations, given: Any, may_lack: bool) -> np.ndarray | None:
    """Return the `given` times in the fit's unit. With `may_lack` they are optional, as the targets have their own."""
    if not observations.has_time:
        if given is not None:
            raise InputError("--times needs a fit that was made with --time")
        return None
    if given is None:
        if may_lack:
            return None
        raise InputError(f"a grid in space and time needs --times, {_FORMS}")
    times, unit, zone = parsed_times(given)
    if not unit:
        return times
    fitted_unit = "".join(observations.time_units[-1:])
    result = convert_times(times if zone else in_utc(times, observations.zone), unit, fitted_unit)
    if result is None:
        fitted = fitted_unit or "plain numbers"
        raise InputError(f"--times are dates, but the fit's are {fitted}: give them in the same way")
    return result


def parsed_times(given: Any) -> tuple[np.ndarray, str, str]:
    """Return the times, their unit if they are dates, and their zone."""
    if isinstance(given, str) and (ends := _split_range(given)):
        (start, stop), unit, zone = _parsed_words(ends[:2])
        match = _STEP.fullmatch(ends[2].strip())
        word = match and match["unit"].lower()
        if not match or not float(match["size"]) or (word and not (unit and word in MICROSECONDS)):
            raise InputError(f"--times needs a positive STEP, which for dates is in days or like 6h, not '{ends[2]}'")
        step = float(match["size"]) * (MICROSECONDS[word] / MICROSECONDS["day"] if word else 1)
        if not 0 <= (count := np.floor((stop - start) / step + 1e-6)) < _MAX_TIMES:
            raise InputError(f"--times {given} must run forwards, and hold no more than {_MAX_TIMES:,} times")
        times = start + step * np.arange(count + 1)
        return (np.rint(times * 864e5) / 864e5 if unit else times), unit, zone
    words = given.split(",") if isinstance(given, str) else np.ravel(given) if np.ndim(given) == 0 else given
    if np.ndim(words) != 1 or not len(words):
        raise InputError(f"--times needs a list of times, {_FORMS}")
    is_text = all(isinstance(word, str) for word in words)
    times, unit, zone = _parsed_words(list(words)) if is_text else time_column(words)
    if not np.isfinite(times).all() or not (np.diff(times) > 0).all():
        raise InputError("--times must all be given, and rise from one to the next")
    return times, unit, zone


def _split_range(text: str) -> list[str] | None:
    """Split START:STOP:STEP, whose dates may have colons of their own."""
    *parts, step = text.split(":")
    for cut in range(1, len(parts)):
        ends = [":".join(parts[:cut]).strip(), ":".join(parts[cut:]).strip()]
        if all(map(is_date, ends)) or (len(parts) == 2 and "," not in text and _are_numbers(ends)):
            return [*ends, step]
    return None


def _are_numbers(words: list[str]) -> bool:
    try:
        return bool(np.isfinite(np.array(words, dtype=float)).all())
    except ValueError:
        return False


def _parsed_words(words: list[str]) -> tuple[np.ndarray, str, str]:
    words = [word.strip() for word in words]
    if _are_numbers(words):
        return np.array(words, dtype=float), "", ""
    if not all(map(is_date, words)):
        raise InputError(f"--times needs numbers or dates, {_FORMS}, not '{','.join(words):.60}'")
    dates = Dates()
    return as_floats(dates(words, lambda at: "--times"), "times"), DATES, dates.zone(ALONE)
