"""Censored values: cells such as <0.5 or ND, which lie beyond a detection limit, and their substitution."""

import re
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import dtype_kind, named_columns
from lifmpi.system.errors import InputError, unknown_name

LIKELIHOOD = "likelihood"
RULES = ("half", "limit", "drop", LIKELIHOOD)
_MARK = 1e300  # stands for a censored cell, with the sign of its side. No value may be that large
# "None found", in the words and initials of laboratories.
_WORD = r"n\.?[dn]\.?|b\.?d\.?l\.?|[blm][dlorq][dlq]|[drq]l|[bl]loq|trace|not? ?detect(?:ed|ion)?|non-?detect|u"
_LIMIT = r"(?P<limit>[-+−]?[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?)"
_SIGN = r"(?P<sign>[<>]=?|[≤≥＜＞]|lt|gt|less than|greater than|below|above)"
# As in <0.5, ND<0.5, ND (<0.5), <LOD (0.5), ND@0.5, <0.5 U and 0.5U; and with no limit, as in n.d. and <LOD.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?:{_WORD})? ?[(\[]? ?{_SIGN} ?(?:(?:{_WORD}) ?[(\[=:]? ?)?{_LIMIT} ?[)\]]? ?\(?(?:{_WORD}|uj)?\)?",
        rf"(?:{_WORD}) ?[(\[@=:]? ?{_LIMIT} ?[)\]]?",
        rf"{_LIMIT} ?\(?(?:{_WORD}|uj)\)?",
        rf"{_SIGN} ?(?:[a-z]{{2,4}})|{_WORD}",
    )
]
_MAX_LENGTH = 60  # longer cells are not tried, since the patterns backtrack


def _parsed(cell: str) -> tuple[str, bool] | None:
    """Return the limit, or "" if the cell names none, and whether the value lies above it."""
    for form in _FORMS if len(cell) < _MAX_LENGTH else ():
        if match := form.fullmatch(" ".join(cell.split())):
            parts = match.groupdict()
            return (parts.get("limit") or "").strip(), (parts.get("sign") or "<")[0].lower() in ">≥＞ga"
    return None


def is_censored(cell: str) -> bool:
    return _parsed(cell) is not None


def advice(cell: str) -> str:
    """Return the end of an error message, which says what a censored cell is and what to do about it."""
    limit, is_above = _parsed(cell) or ("", False)
    if not limit:
        return (
            "a value below a limit of detection that it does not name. Write it like <0.5 and give --censored half. "
            "Leaving out such cells would bias the map upwards"
        )
    side, rule, bias = ("above", "limit", "downwards") if is_above else ("below", "half", "upwards")
    return (
        f"a value {side} a limit of detection. For the value column, --censored {rule} puts a number in its place, "
        f"and --censored likelihood counts it by its probability. Leaving out such cells would bias the map {bias}"
    )


def uncensored(cell: str, rule: str) -> tuple[str, float]:
    """Return a cell's limit as text, and the factor that `rule` applies to it. A cell with no limit is unchanged."""
    if (parsed := _parsed(cell)) and rule == "drop":
        return "", 1.0
    limit, is_above = parsed or ("", False)
    return limit or cell, 0.5 if limit and rule == "half" and not is_above else 1.0


def marked(cell: str) -> float:
    """Return a number from which `sides_of` tells on which side of its limit a cell lies."""
    return 0.0 if not (parsed := _parsed(cell)) else _MARK if parsed[1] else -_MARK


def sides_of(marks: np.ndarray) -> np.ndarray:
    """Return -1 where a cell was `marked` as below its limit, 1 where above, and 0 for any plain number."""
    return np.where(np.abs(marks) == _MARK, np.sign(marks), 0.0)


def censored_sides(values: Any) -> np.ndarray:
    """Do the same for a caller's values, as a matrix."""
    pairs = named_columns(values)
    cells = np.array([np.asarray(one, object) for _, one in pairs], object).T if pairs else np.array(values, object)
    marks = [marked(cell.strip()) if isinstance(cell, str) else 0.0 for cell in cells.flat]
    return sides_of(np.reshape(marks, cells.shape if cells.ndim == 2 else (-1, 1)))


def without_censoring(values: Any, rule: Any) -> Any:
    """Return a caller's values with numbers in place of censored cells."""
    if rule is not None and (not isinstance(rule, str) or rule not in RULES):
        raise unknown_name("censored", rule, RULES)
    if (pairs := named_columns(values)) and any(_may_hold_text(column) for _, column in pairs):
        return {name or at: without_censoring(np.asarray(one), rule) for at, (name, one) in enumerate(pairs)}
    if pairs or values is None or not _may_hold_text(values):
        return values

    def number(cell: Any) -> Any:
        if not (isinstance(cell, str) and is_censored(cell := cell.strip())):
            return cell
        text, factor = uncensored(cell, rule) if rule else (cell, 1.0)
        try:
            return factor * float(text or "nan")
        except ValueError:
            raise InputError(f"values must hold numbers, but {cell!r:.60} is {advice(cell)}") from None

    cells = np.array(values, dtype=object)
    if not any(isinstance(cell, str) for cell in cells.flat):
        return values
    return np.array([number(cell) for cell in cells.flat], dtype=object).reshape(cells.shape)


def _may_hold_text(column: Any) -> bool:
    return dtype_kind(column) in "OUT"
