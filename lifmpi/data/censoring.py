"""Cells such as <0.5, which stand for a value below a limit of detection."""

import re
from typing import Any

import numpy as np

from lifmpi.data.arrays import named_columns
from lifmpi.runtime.errors import InputError, unknown_name

RULES = ("half", "limit", "drop")
_CENSORED = re.compile(
    r"(?P<sign>[<>]=?|[≤≥])\s*(?:(?P<limit>[-+−]?[.,]?\d.*)|[a-z]{2,3})|n\.?d\.?|b\.?d\.?l\.?|lo[dq]|trace",
    re.IGNORECASE,
)


def is_censored(cell: str) -> bool:
    return bool(_CENSORED.fullmatch(cell))


def advice(cell: str) -> str:
    if not (match := _CENSORED.fullmatch(cell)) or not match["limit"]:
        return (
            "a value below a limit of detection that it does not name. Write it like <0.5 and give --censored half. "
            "Leaving out such cells would bias the map upwards"
        )
    side, rule, bias = ("above", "limit", "downwards") if match["sign"][0] in ">≥" else ("below", "half", "upwards")
    return (
        f"a value {side} a limit of detection. For the value column, --censored {rule} puts a number in its place. "
        f"Leaving out such cells would bias the map {bias}"
    )


def uncensored(cell: str, rule: str) -> tuple[str, float]:
    """Return the number in a cell, as text, and the factor on it. A cell that names no limit can only be dropped."""
    match = _CENSORED.fullmatch(cell)
    if match and rule == "drop":
        return "", 1.0
    if not (match and match["limit"]):
        return cell, 1.0
    return match["limit"], 0.5 if rule == "half" and match["sign"][0] in "<≤" else 1.0


def without_censoring(values: Any, rule: Any) -> Any:
    """Return a caller's values with numbers in place of such cells."""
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
    return getattr(getattr(column, "dtype", None), "kind", "O") in "OUT"
