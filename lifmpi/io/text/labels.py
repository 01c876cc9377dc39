"""Readings of a column of text other than as plain numbers: as labels, or with values below a limit of detection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from lifmpi.data.columns.censoring import is_censored, uncensored
from lifmpi.data.columns.classes import Words, label_number, label_numbers
from lifmpi.io.table import TEXT
from lifmpi.io.text.numbers import MISSING, NotANumber, kind_of, parse_column
from lifmpi.system.errors import InputError


@dataclass
class Labels:
    """Gives each word a number, and keeps the words. Unless it `is_sure`, it takes a column of numbers as those."""

    words: Words
    is_sure: bool = True
    has_words: bool = False

    def __call__(self, cells: Sequence[str], mark: str, where: Callable[[int], str]) -> np.ndarray:
        first = list(islice((cell for cell in cells if cell not in MISSING), 1000))
        words = sum(kind_of(cell) == TEXT and not is_censored(cell) for cell in first)
        if not self.is_sure and 2 * words <= len(first):
            return numbers_or_classes(cells, mark, where)
        self.has_words = True
        return label_numbers(cells, MISSING, self.words)

    def of_cell(self, cell: str) -> float:
        return np.nan if (cell := cell.strip()) in MISSING else label_number(cell, self.words)


def numbers_or_classes(cells: Sequence[str], mark: str, where: Callable[[int], str]) -> np.ndarray:
    """Read a covariate as numbers."""
    try:
        return parse_column(cells, mark, where)
    except NotANumber as error:
        raise InputError(f"{error}. If the column holds labels, name it in --classes") from None


@dataclass
class Censored:
    rule: str
    counts: list[int] = field(default_factory=list)

    def __call__(self, cells: Sequence[str], mark: str, where: Callable[[int], str]) -> np.ndarray:
        changed = {cell: uncensored(cell, self.rule) for cell in set(cells) if is_censored(cell)}
        if not changed:
            return parse_column(cells, mark, where)
        self.counts.append(sum(cell in changed for cell in cells))
        texts, factors = zip(*(changed.get(cell, (cell, 1.0)) for cell in cells), strict=True)
        return parse_column(texts, mark, where) * factors
