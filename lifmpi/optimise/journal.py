"""The finished evaluations of a fit, from which an interrupted one is resumed.

A fit is deterministic, so it needs no other state: it starts again, and is handed each result that it had before.

On another kind of processor the same steps differ in their last bits, so there they need only be close. But rounding
can also break ties between neighbours otherwise, and an optimiser must not compare objectives of two such models. So
the last evaluation is done again, and has to agree.
"""

import itertools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lifmpi.system.errors import Stopped

Record = dict[str, np.ndarray]


class Diverged(Exception):
    """Evaluations from another processor were handed out, and then proved to be unlike this one's."""


class Journal:
    def __init__(
        self,
        entries: Mapping[str, Record] | None = None,
        save: Callable[[dict[str, Record]], None] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
        is_foreign: bool = False,
        interval: float = 0.0,
    ) -> None:
        """Entries are saved at most once in an `interval` of seconds, and when the fit is stopped or flushes them."""
        self._interval, self._saved_at, self._has_unsaved = interval, -np.inf, False
        self._entries, self._save, self._should_stop = dict(entries or {}), save, should_stop
        self.computed = self.recalled = 0
        self._foreign: list[tuple[str, Record]] = []
        if is_foreign:
            # An empty entry stands for work that is done again, and what follows it rests on that work's last bits.
            self._foreign, self._entries = list(itertools.takewhile(lambda item: item[1], self._entries.items())), {}
        self.offered = len(self._foreign or self._entries)

    def recall(self, label: str, values: Mapping[str, float], compute: Callable[[], Mapping[str, Any]]) -> Record:
        """Return what `compute` gives, as arrays. It must leave behind nothing that later steps need."""
        key = " ".join([str(self.computed + self.recalled), label, *(float(value).hex() for value in values.values())])
        expected = None
        if self._foreign:
            their_key, theirs = self._foreign.pop(0)
            if not _is_same_step(key, their_key, len(values)):
                raise Diverged
            if self._foreign:
                self._entries[key] = theirs
            else:
                expected = theirs
        if key in self._entries:
            self.recalled += 1
            return _copied(self._entries[key])
        if not self.computed:  # entries past a step that differs belong to another path
            self._entries = dict(list(self._entries.items())[: self.recalled])
        if self._should_stop():
            if self._save and expected is None:  # unchecked entries must not pass for this processor's
                self._save(self._entries)
            raise Stopped
        record = _copied(compute())
        if expected is not None and self.recalled and not _agree(record, expected):
            raise Diverged
        self.computed += 1
        if self._save:
            self._entries[key], self._has_unsaved = _copied(record), True
            if time.monotonic() - self._saved_at >= self._interval:
                self.flush()
        return record

    def flush(self) -> None:
        if self._save and self._has_unsaved:
            self._save(self._entries)
            self._saved_at, self._has_unsaved = time.monotonic(), False


def _is_same_step(ours: str, theirs: str, count: int) -> bool:
    """Compare keys that end in `count` values. A label's words after the second may be a digest of further values."""
    one, other = ours.split(), theirs.split()
    named = len(one) - count
    if len(one) != len(other) or one[:named][:3] != other[:named][:3]:
        return False
    try:
        values = [[float.fromhex(word) for word in words[named:]] for words in (one, other)]
    except ValueError:
        return False
    return np.allclose(values[0], values[1], rtol=1e-6, atol=0)


def _agree(ours: Record, theirs: Record) -> bool:
    """Allow for rounding in the largest number of each part, and for what is nothing in units of log-likelihood."""
    for name, part in ours.items():
        slack = 1e-3 + 1e-8 * np.abs(part[np.isfinite(part)]).max(initial=0)
        other = theirs.get(name)
        if other is None or other.shape != part.shape or not np.allclose(part, other, 0, slack, equal_nan=True):
            return False
    return True


def _copied(parts: Mapping[str, Any]) -> Record:
    """Give computed and recalled results one form, and keep a caller's changes out of the journal."""
    return {name: np.array(part, dtype=float, order="C") for name, part in parts.items()}
