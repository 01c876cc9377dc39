"""Categorical covariates, or *classes*.

Each label is first given a numeric *code*, so that it travels in a float column like any covariate. A code depends on
the label alone, so all files and ranks agree without talking. `with_classes` then turns codes into indicator columns.
"""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data import rules
from lifmpi.data.columns.arrays import as_floats, cell_text, dtype_kind, is_missing, named_columns
from lifmpi.data.columns.names import expanded, find, is_pattern, listing, matches, matching
from lifmpi.data.observations import Observations
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

MOST_LEVELS = 200
LabelsByCode = dict[float, str]  # the label of each code that is a hash


class NumericCell(str):
    """The text of a spreadsheet cell that is stored as a number. Its code is that number, however it is spelt."""


def as_number(label: str) -> float:
    """Return NaN for a label that is no number."""
    with suppress(ValueError):
        if "_" not in label and np.isfinite(number := float(label)):
            return number
    return np.nan


def label_code(label: str, words: LabelsByCode | None = None) -> float:
    """Return a label's code, and record the label in `words` if the code is a hash.

    A plainly spelt number is its own code, and so matches a raster's cell. Other labels, even 1.10 and 07, are hashed.
    """
    number = as_number(label)
    if isinstance(label, NumericCell) or (np.isfinite(number) and label in (label_of(number, {}), repr(number))):
        return number
    label = unicodedata.normalize("NFC", label)
    if label in ("True", "False"):
        return float(label == "True")
    number = int.from_bytes(hashlib.blake2b(label.encode(errors="replace"), digest_size=6).digest()) + 0.5
    if words is not None:
        words[number] = label
    return number


def label_numbers(cells: Sequence[str], missing: Collection[str], words: LabelsByCode) -> np.ndarray:
    numbers = {cell: np.nan if cell in missing else label_code(cell, words) for cell in set(cells)}
    return np.fromiter(map(numbers.__getitem__, cells), float, len(cells))


def label_of(number: float, words: LabelsByCode) -> str:
    return words.get(number) or repr(float(number) + 0.0).removesuffix(".0")


def encode_labels(covariates: Any, words: LabelsByCode, classes: Sequence[str | int] = ()) -> tuple[Any, list[int]]:
    """Return a caller's covariates with codes in place of labels, and the positions of the columns of labels.

    `classes` are the names or positions of columns that hold labels, whatever they look like.
    """
    pairs = named_columns(covariates)
    if pairs is None:
        is_plain = covariates is None or dtype_kind(covariates) in "biufMm"
        if is_plain or getattr(covariates, "ndim", 1) > 2:
            return covariates, []
        try:
            cells = covariates if getattr(covariates, "ndim", 0) == 1 else np.array(covariates, dtype=object)
        except ValueError:
            return covariates, []
        pairs = [("", one) for one in ([cells] if cells.ndim == 1 else cells.T if cells.ndim == 2 else [])]
    names = [name or f"covariate_{at + 1}" for at, (name, _) in enumerate(pairs)]
    declared = {at for one in classes for at in ([one] if isinstance(one, int) else _named(one, names))}
    found = [
        at
        for at, (_, one) in enumerate(pairs)
        if (at in declared and np.ndim(one) == 1) or _holds_labels(names[at], one)
    ]
    if not found:
        return covariates, []
    return {name or at: _codes(one, words) if at in found else one for at, (name, one) in enumerate(pairs)}, found


def has_words_among_levels(counts: Mapping[Any, int], words: Collection[Any]) -> bool:
    """Say whether the `words` among cells with these counts are labels, though most cells are numbers.

    Unlike typing errors they recur, among as few numbers, as in the depth classes 1-3, 4, 5-6 and 8.
    """
    return len(words) > 1 and 2 * len(words) >= len(counts) and sum(counts[word] for word in words) >= 2 * len(words)


def _holds_labels(name: str, column: Any) -> bool:
    """Say whether a column is categorical. Refuse numbers with a few words among them, which may be typing errors."""
    if str(getattr(column, "dtype", "")) == "category":
        return True
    if dtype_kind(column) not in "OUST" or np.ndim(column) != 1:
        return False
    head = np.asarray(column, dtype=object)[: rules.CELLS_TESTED_FOR_LABELS]
    first, words = [cell for cell in head if isinstance(cell, str | bytes | float | int) and cell == cell], []
    for cell in first:
        try:
            as_floats([cell], "")
        except InputError:
            words.append(cell)
    if 0 < 2 * len(words) <= len(first) and not has_words_among_levels(Counter(first), set(words)):
        raise InputError(
            f"the covariate '{name}' must hold numbers, but it holds {words[0]!r:.60}. Correct that, or if these are "
            f"labels, give classes=['{name}']"
        )
    return bool(words)


def _codes(column: Any, words: LabelsByCode) -> np.ndarray:
    if isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.kind in "biuf":
        return numbers_as_labels(np.asarray(column), words)
    labels = ["" if is_missing(cell) or cell != cell else cell_text(cell) for cell in np.asarray(column, dtype=object)]
    return label_numbers(labels, ("",), words)


def numbers_as_labels(column: np.ndarray, words: LabelsByCode) -> np.ndarray:
    """Return codes by each number's printed digits. A double would round a long integer, and alter a float32 1.1."""
    distinct, of_row = np.unique(column, return_inverse=True)
    return label_numbers([str(one) for one in distinct], ("nan",), words)[of_row]


def class_names(wanted: Any, names: Sequence[str]) -> list[str]:
    wanted = [wanted] if isinstance(wanted, str) else list(wanted or ())
    way_out = "--classes names covariates: give it as one too"
    return [names[at] for at in expanded([*map(str, wanted)], names, (), lambda name: [find(name, names, way_out)])]


def _named(wanted: str, names: Sequence[str]) -> list[int]:
    return matching(wanted, names) if is_pattern(wanted, names) else matches(wanted, names)


def with_classes(observations: Observations, names: Collection[str], words: LabelsByCode, peers: Peers) -> Observations:
    """Collective: replace the codes in these covariates by an indicator column for each level but the first."""
    if not names:
        return observations
    words = {number: word for own in peers.allgather(words) for number, word in own.items()}
    given, classes = dict(zip(observations.covariate_names, observations.covariates.T, strict=True)), {}
    for name in (name for name in given if name in names):
        numbers = np.unique(np.concatenate(peers.allgather(np.unique(given[name])[: MOST_LEVELS + 1]))).tolist()
        ordered = sorted(numbers, key=lambda number: _sort_key(label_of(number, words)))
        classes[name] = levels = tuple(label_of(number, words) for number in ordered)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"'{name}' has more than {MOST_LEVELS} levels, like {listing(levels, 3)}: join some, or leave it out"
            )
    columns, warnings = indicators(given, classes), (*observations.warnings, *_spelling_warnings(classes, words))
    for name in [name for name, levels in classes.items() if len(levels) == 1]:
        useless = f"'{name}' is '{classes.pop(name)[0]}' at every site, so it says nothing"
        if not columns:
            raise InputError(f"{useless}: leave it out")
        warnings += (FitWarning("levels", f"{useless}, and is left out"),)
    matrix = np.column_stack([*columns.values()])
    return replace(observations, covariates=matrix, covariate_names=tuple(columns), classes=classes, warnings=warnings)


def _sort_key(label: str) -> tuple[bool, float, str]:
    """Numbers come first, by their size."""
    return bool(np.isnan(number := as_number(label))), float(np.nan_to_num(number)), label


def _spelling_warnings(classes: Mapping[str, Sequence[str]], words: LabelsByCode) -> Iterator[FitWarning]:
    """Warn of levels that differ only in letter case, spaces or punctuation."""
    for name, levels in classes.items():
        spellings: dict[str, list[str]] = {}
        for level in levels:
            if level in words.values() and np.isnan(as_number(level)):
                letters = re.sub(r"[\s.,;_]", "", unicodedata.normalize("NFKC", level).casefold())
                spellings.setdefault(letters, []).append(level)
        for alike in (alike for alike in spellings.values() if len(alike) > 1):
            yield FitWarning(
                "levels", f"{listing(alike)} count as different levels of '{name}': if they are one, spell them alike"
            )


def indicators(given: Mapping[str, np.ndarray], classes: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray]:
    """Return the covariates with a 0/1 column "name=level" for each level of a class but the first."""
    columns = {}
    for name, column in given.items():
        if name not in classes:
            columns[name] = column
        for level in classes.get(name, ())[1:]:
            columns[f"{name}={level}"] = np.where(np.isnan(column), np.nan, column == label_code(level))
    return columns
