"""How messages name the targets that they are about."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.rows import row_name
from lifmpi.parallel.peers import ALONE, Peers

_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Rows:
    """How messages name the targets. Each of the peers has its own, and all that takes these is collective."""

    numbers: np.ndarray | None = None  # None means their places among all, from 1
    word: str = "row"
    files: tuple[str, ...] = ()
    peers: Peers = ALONE
    are_parts: bool = False  # whether all with one number are points of one target

    def count(self, chosen: np.ndarray) -> int:
        return self.peers.count(np.count_nonzero(chosen))

    def in_parts(self, count: int, parts: int) -> "Rows":
        """Return the rows of so many points for each of this rank's targets."""
        numbers = (
            self.peers.edges(count)[self.peers.rank] + np.arange(1, count + 1) if self.numbers is None else self.numbers
        )
        return replace(self, numbers=numbers.repeat(parts), are_parts=True)

    def first(self, chosen: np.ndarray, values: np.ndarray) -> Any:
        return self.peers.first(values[chosen.argmax()] if chosen.any() else None)

    def named(self, chosen: np.ndarray) -> str:
        if self.are_parts and self.numbers is not None:
            numbers = np.unique(self.numbers)
            return replace(self, numbers=numbers, are_parts=False).named(np.isin(numbers, self.numbers[chosen]))
        found, edges, own = self.count(chosen), self.peers.edges(len(chosen)), np.flatnonzero(chosen)[:_ROWS_SHOWN]
        if found == edges[-1] > 1:
            return f"all {found:,} targets"
        own = edges[self.peers.rank] + own + 1 if self.numbers is None else self.numbers[own]
        shown = [row_name(number, self.files) for number in np.concatenate(self.peers.allgather(own))[:_ROWS_SHOWN]]
        shown = [*dict.fromkeys(shown)]  # a row may be mapped at several times
        places = f"{self.word}{'s' * (found > 1)} {', '.join(shown)}{', ...' * (found > len(shown))}"
        return f"{found:,} of {edges[-1]:,} targets ({places})"
