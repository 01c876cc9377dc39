"""The errors that a user can meet."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input or usage. The message names the cause and, where there is one, the way out."""


class Stopped(Exception):
    """A signal asked the run to stop, and it did so cleanly."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among `valid`, suggesting the nearest one."""
    choices = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f"did you mean '{nearest[0]}'? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} '{name}': {hint} from {', '.join(choices)}")
