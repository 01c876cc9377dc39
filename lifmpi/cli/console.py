"""What the commands print. Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from lifmpi.system.display import Display


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._display = Display()

    def emit(self, record: logging.LogRecord) -> None:
        if (done := getattr(record, "done", None)) is None:
            self.flush()
            print(record.getMessage(), file=sys.stderr, flush=True)
        else:
            self._display.show(record.getMessage(), done)

    def flush(self) -> None:
        self._display.clear()


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    log, handler = logging.getLogger("lifmpi"), _Progress()
    level = log.level
    if shown:
        log.addHandler(handler)
        log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        handler.flush()
        log.removeHandler(handler)
        log.setLevel(level)


def finish(as_json: bool, record: dict[str, Any], text: str, warnings: Iterable[str] = ()) -> None:
    """Print a command's result, in one form or the other, and then its warnings."""
    for handler in logging.getLogger("lifmpi").handlers:
        handler.flush()
    if as_json or text:
        encoding = sys.stdout.encoding or "utf-8"
        shown = json.dumps(record, allow_nan=False) if as_json else text
        print(shown.encode(encoding, "replace").decode(encoding), flush=True)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)
