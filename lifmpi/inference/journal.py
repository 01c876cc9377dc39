"""The finished evaluations of a fit, from which an interrupted one is resumed.

A fit is deterministic, so it needs no other state: it starts again, and is handed each result that it had before.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lifmpi.runtime.errors import Stopped

Record = dict[str, np.ndarray]


class Journal:
    def __init__(
        self,
        entries: Mapping[str, Record] | None = None,
        save: Callable[[dict[str, Record]], None] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> None:
        self._entries, self._save, self._should_stop = dict(entries or {}), save, should_stop
        self.computed = self.recalled = 0

    def recall(self, label: str, values: Mapping[str, float], compute: Callable[[], Mapping[str, Any]]) -> Record:
        """Return what `compute` gives, as arrays. It must leave behind nothing that later steps need."""
        key = " ".join([str(self.computed + self.recalled), label, *(float(value).hex() for value in values.values())])
        if key in self._entries:
            self.recalled += 1
            return _copied(self._entries[key])
        if not self.computed:  # entries past a step that differs belong to another path
            self._entries = dict(list(self._entries.items())[: self.recalled])
        if self._should_stop():
            if self._save:
                self._save(self._entries)
            raise Stopped
        record = _copied(compute())
        self.computed += 1
        if self._save:
            self._entries[key] = _copied(record)
            self._save(self._entries)
        return record


def _copied(parts: Mapping[str, Any]) -> Record:
    """Give computed and recalled results one form, and keep a caller's changes out of the journal."""
    return {name: np.array(part, dtype=float, order="C") for name, part in parts.items()}
