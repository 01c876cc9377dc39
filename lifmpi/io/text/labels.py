"""Parsers for columns that are not plain numbers: covariates that may be classes, and censored values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lifmpi.data import rules
from lifmpi.data.columns.censoring import is_censored, marked, uncensored
from lifmpi.data.columns.classes import MOST_LEVELS, LabelsByCode, has_words_among_levels, label_code, label_numbers
from lifmpi.io.table import NUMBER, TEXT, Where
from lifmpi.io.text.numbers import MISSING, NotANumber, kind_of, parse_column
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError


@dataclass
class Labels:
    """Parses labels to their codes. A column that is not declared as a class is read as numbers if most cells are."""

    words: LabelsByCode  # filled with the labels of the codes
    is_declared: bool = True
    has_words: bool = False  # whether any part of the column has been read as labels
    doubt: InputError | None = None  # about the first word among numbers, until the whole column shows what it is

    def __call__(self, cells: Sequence[str], mark: str, where: Where) -> np.ndarray:
        first = list(islice((cell for cell in cells if cell not in MISSING), rules.CELLS_TESTED_FOR_LABELS))
        words = sum(kind_of(cell) == TEXT and not is_censored(cell) for cell in first)
        if not self.is_declared and 2 * words <= len(first):
            try:
                return parse_covariate(cells, mark, where)
            except InputError as error:
                if len(distinct := set(cells)) > MOST_LEVELS or any(map(is_censored, distinct)):
                    raise
                self.doubt = self.doubt or error
                return label_numbers(cells, MISSING, self.words)
        self.has_words = True
        return label_numbers(cells, MISSING, self.words)

    def first_slip(self, column: np.ndarray, peers: Peers) -> int | None:
        """Collective, if any rank has a `doubt`. Take the column for labels, or return the row of a rank's doubt."""
        words = [code for code, label in self.words.items() if kind_of(label) != NUMBER]
        codes, own = (
            part[: MOST_LEVELS + 1].tolist() for part in np.unique(column[np.isfinite(column)], return_counts=True)
        )
        parts = peers.allgather((Counter(dict(zip(codes, own, strict=True))), {*words} & {*codes}))
        counts, found = sum((one for one, _ in parts), Counter[float]()), {code for _, one in parts for code in one}
        if (
            2 * sum(counts[code] for code in found) > counts.total()
            and len(counts) <= MOST_LEVELS
            or has_words_among_levels(counts, found)
        ):
            self.has_words = True
            return None
        return int(np.isin(column, words).argmax()) if self.doubt else None

    def of_cell(self, cell: str) -> float:
        return np.nan if (cell := cell.strip()) in MISSING else label_code(cell, self.words)


def parse_covariate(cells: Sequence[str], mark: str, where: Where) -> np.ndarray:
    """Parse a covariate as numbers, and suggest --classes if that fails."""
    try:
        return parse_column(cells, mark, where)
    except NotANumber as error:
        raise InputError(f"{error}. If the column holds labels, name it in --classes") from None


@dataclass
class Censored:
    """Parses numbers, and substitutes for cells such as <0.5 by a rule of `--censored`."""

    rule: str
    count: int = 0  # of the substitutions so far

    def __call__(self, cells: Sequence[str], mark: str, where: Where) -> np.ndarray:
        changed = {cell: uncensored(cell, self.rule) for cell in set(cells) if is_censored(cell)}
        if not changed:
            return parse_column(cells, mark, where)
        self.count += sum(cell in changed for cell in cells)
        texts, factors = zip(*(changed.get(cell, (cell, 1.0)) for cell in cells), strict=True)
        return parse_column(texts, mark, where) * factors


def parse_marks(cells: Sequence[str], mark: str, where: Where) -> np.ndarray:
    """Parse a column for `sides_of`."""
    marks = {cell: marked(cell) for cell in set(cells)}
    return np.array([marks[cell] for cell in cells])
