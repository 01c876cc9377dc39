"""What the commands print. Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_BAR = 24
_SECONDS_BETWEEN_LINES = 1.0


class _Progress(logging.Handler):
    """Passing state is a bar on a terminal, and a line every so often in a log."""

    def __init__(self) -> None:
        super().__init__()
        self._on_terminal, self._bar_shown = sys.stderr.isatty(), False
        self._started, self._last_line = time.monotonic(), -float("inf")

    def emit(self, record: logging.LogRecord) -> None:
        done, now = getattr(record, "done", None), time.monotonic()
        self.flush()
        if done is None:
            print(record.getMessage(), file=sys.stderr, flush=True)
        elif self._on_terminal:
            line = f"[{'#' * round(done * _BAR):<{_BAR}}] {now - self._started:.0f} s  {record.getMessage()}"
            print(line[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
            self._bar_shown = True
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            print(f"{now - self._started:6.1f} s  {record.getMessage()}", file=sys.stderr, flush=True)
            self._last_line = now

    def flush(self) -> None:
        if self._bar_shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._bar_shown = False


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
