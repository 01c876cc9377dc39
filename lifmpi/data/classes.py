"""Covariates that are categories. They are read as a number for each label, and fitted as a column for each level."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.arrays import as_floats, named_columns
from lifmpi.data.column_names import find, listing
from lifmpi.data.observations import Observations
from lifmpi.runtime.cautions import Caution
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers

MOST_LEVELS = 200
Words = dict[float, str]  # by the numbers that stand for them


def label_number(label: str, words: Words | None = None) -> float:
    """Return a number as it is, and for a word one that it has in every file and on every rank."""
    label = unicodedata.normalize("NFC", label)
    with suppress(ValueError):
        if "_" not in label and np.isfinite(number := float(label)):
            return number
    if label in ("True", "False"):
        return float(label == "True")
    number = int.from_bytes(hashlib.blake2b(label.encode(errors="replace"), digest_size=6).digest()) + 0.5
    if words is not None:
        words[number] = label
    return number


def label_numbers(cells: Sequence[str], missing: Collection[str], words: Words) -> np.ndarray:
    numbers = {cell: np.nan if cell in missing else label_number(cell, words) for cell in set(cells)}
    return np.fromiter(map(numbers.__getitem__, cells), float, len(cells))


def label_of(number: float, words: Words) -> str:
    return words.get(number) or repr(float(number) + 0.0).removesuffix(".0")


def encoded(covariates: Any, words: Words) -> tuple[Any, list[int]]:
    """Return what a caller has given with numbers in place of labels, and the positions of the columns of labels."""
    pairs = named_columns(covariates)
    if pairs is None:
        is_plain = covariates is None or getattr(covariates, "dtype", np.dtype("O")).kind in "biufMm"
        if is_plain or getattr(covariates, "ndim", 1) > 2:
            return covariates, []
        try:
            cells = covariates if getattr(covariates, "ndim", 0) == 1 else np.array(covariates, dtype=object)
        except ValueError:
            return covariates, []
        pairs = [("", one) for one in ([cells] if cells.ndim == 1 else cells.T if cells.ndim == 2 else [])]
    found = [at for at, (name, column) in enumerate(pairs) if _holds_labels(column)]
    if not found:
        return covariates, []
    return {name or at: _numbers(one, words) if at in found else one for at, (name, one) in enumerate(pairs)}, found


def _holds_labels(column: Any) -> bool:
    """Text with a few words among its numbers is a damaged column of numbers."""
    if str(getattr(column, "dtype", "")) == "category":
        return True
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUST" or np.ndim(column) != 1:
        return False
    first = [cell for cell in np.asarray(column, dtype=object)[:1000] if isinstance(cell, str | bytes | float | int)]
    first, words = [cell for cell in first if cell == cell], 0
    for cell in first:
        try:
            as_floats([cell], "")
        except InputError:
            words += 1
    return 2 * words > len(first)


def _numbers(column: Any, words: Words) -> np.ndarray:
    def text(cell: Any) -> str:
        is_missing = cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell
        return "" if is_missing else (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()

    return label_numbers([text(cell) for cell in np.asarray(column, dtype=object)], ("",), words)


def class_names(wanted: Any, names: Sequence[str]) -> list[str]:
    wanted = [wanted] if isinstance(wanted, str) else list(wanted or ())
    return [names[find(str(name), names, "--classes names covariates: give it as one too")] for name in wanted]


def with_classes(observations: Observations, names: Collection[str], words: Words, peers: Peers) -> Observations:
    """Collective: replace these covariates by a column for each level but the first."""
    if not names:
        return observations
    words = {number: word for own in peers.all_gather(words) for number, word in own.items()}
    given, classes = dict(zip(observations.covariate_names, observations.covariates.T, strict=True)), {}
    for name in (name for name in given if name in names):
        numbers = np.unique(np.concatenate(peers.all_gather(np.unique(given[name])[: MOST_LEVELS + 1]))).tolist()
        ordered = sorted(numbers, key=lambda number: (words.get(number, ""), number))
        classes[name] = levels = tuple(label_of(number, words) for number in ordered)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"'{name}' has more than {MOST_LEVELS} levels, like {listing(levels, 3)}: join some, or leave it out"
            )
        if len(levels) == 1:
            raise InputError(f"'{name}' is '{levels[0]}' at every site, so it says nothing: leave it out")
    columns, warnings = indicators(given, classes), (*observations.warnings, *_alike_levels(classes, words))
    matrix = np.column_stack([*columns.values()])
    return replace(observations, covariates=matrix, covariate_names=tuple(columns), classes=classes, warnings=warnings)


def _alike_levels(classes: Mapping[str, Sequence[str]], words: Words) -> Iterator[Caution]:
    for name, levels in classes.items():
        spellings: dict[str, list[str]] = {}
        for level in (level for level in levels if level in words.values()):
            spellings.setdefault(re.sub(r"[\s.,;_]", "", unicodedata.normalize("NFKC", level).casefold()), []).append(
                level
            )
        for alike in (alike for alike in spellings.values() if len(alike) > 1):
            yield Caution(
                "levels", f"{listing(alike)} count as different levels of '{name}': if they are one, spell them alike"
            )


def indicators(given: Mapping[str, np.ndarray], classes: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray]:
    columns = {}
    for name, column in given.items():
        if name not in classes:
            columns[name] = column
        for level in classes.get(name, ())[1:]:
            columns[f"{name}={level}"] = np.where(np.isnan(column), np.nan, column == label_number(level))
    return columns
