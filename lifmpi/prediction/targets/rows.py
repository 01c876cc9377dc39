"""How messages name the targets that they are about."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.rows import row_name
from lifmpi.parallel.peers import ALONE, Peers

_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Rows:
    """The row numbers of this rank's targets in their source. The methods are collective."""

    numbers: np.ndarray | None = None  # None means their positions among all targets, from 1
    word: str = "row"
    files: tuple[str, ...] = ()
    peers: Peers = ALONE
    are_parts: bool = False  # whether rows with the same number are points of one area

    def count(self, chosen: np.ndarray) -> int:
        return self.peers.count(np.count_nonzero(chosen))

    def in_parts(self, count: int, parts: int) -> "Rows":
        """Return the rows after each of the `count` targets has been split into `parts` points."""
        numbers = (
            self.peers.edges(count)[self.peers.rank] + np.arange(1, count + 1) if self.numbers is None else self.numbers
        )
        return replace(self, numbers=numbers.repeat(parts), are_parts=True)

    def first(self, chosen: np.ndarray, values: np.ndarray) -> Any:
        return self.peers.first(values[chosen.argmax()] if chosen.any() else None)

    def named(self, chosen: np.ndarray) -> str:
        """Return words like "3 of 100 targets (rows 2, 5, 9)" for the `chosen` targets."""
        if self.are_parts and self.numbers is not None:
            numbers = np.unique(self.numbers)
            return replace(self, numbers=numbers, are_parts=False).named(np.isin(numbers, self.numbers[chosen]))
        found, edges, own = self.count(chosen), self.peers.edges(len(chosen)), np.flatnonzero(chosen)[:_ROWS_SHOWN]
        if found == edges[-1] > 1:
            return f"all {found:,} targets"
        own = edges[self.peers.rank] + own + 1 if self.numbers is None else self.numbers[own]
        shown = [row_name(number, self.files) for number in np.concatenate(self.peers.allgather(own))[:_ROWS_SHOWN]]
        shown = [*dict.fromkeys(shown)]  # a row may be mapped at several times
        word = f"{self.word}s" if found > 1 else self.word
        if found > len(shown):
            shown.append("...")
        return f"{found:,} of {edges[-1]:,} targets ({word} {', '.join(shown)})"
