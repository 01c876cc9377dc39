"""The errors that a user can meet."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

NOT_CONVERGED = 3  # the exit status
STOPPED = 75  # the exit status with which a job asks to be resumed


class InputError(ValueError):
    """Bad input or usage. The message names the cause and, where there is one, the way out.

    Examples
    --------
    >>> import lifmpi
    >>> try:
    ...     lifmpi.estimate([0, 1, 2, 3], [5, 5, 5, 5])
    ... except lifmpi.InputError as error:
    ...     print(error)
    nothing can be estimated: 'value' is constant, 5 at every site
    """


class Stopped(Exception):
    """A signal asked the run to stop, and it did so cleanly."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among `valid`, suggesting the nearest one."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"did you mean '{nearest[0]}'? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} '{name}': {hint} from {', '.join(choices)}")


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but None and a whole number in a range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (whole and least <= value <= (value if most is None else most)):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")


def check_number(name: str, value: Any, most: float = float("inf"), allow_zero: bool = True) -> None:
    """Refuse anything but None and a finite number from 0 to `most`."""
    if value is None:
        return
    number = float(value) if isinstance(value, numbers.Real) else float("nan")
    if not (0 <= number <= most and number < float("inf") and (number or allow_zero)):
        span = ("at least 0" if allow_zero else "above 0") + (f" and at most {most:g}" if most < float("inf") else "")
        raise InputError(f"{name} must be a finite number {span}, not {value!r}")
