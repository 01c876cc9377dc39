"""How progress is shown: as a bar on a terminal or in a notebook, and as a line every so often in a log."""

import html
import os
import shutil
import sys
import time
from typing import Any

_BAR = 24  # characters
_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_BARS = 1.0, 0.1


class Display:
    """It writes to standard error, and stays silent for the first `patience` seconds."""

    def __init__(self, patience: float = 0.0) -> None:
        self._is_bar, self._is_shown = self._can_redraw(), False
        self._started = time.monotonic()
        self._due, self._done, self._wait = self._started + patience, 0.0, ""

    def show(self, message: str, done: float) -> None:
        self._done = done
        if (now := time.monotonic()) >= self._due:
            self._due = now + self._draw(message, done, now - self._started)

    def explain_wait(self, message: str) -> None:
        """Show at once what holds the work up. A log gets it only once."""
        if self._is_bar or message != self._wait:
            self._wait = message
            self._draw(message, self._done, time.monotonic() - self._started)

    def clear(self) -> None:
        if self._is_shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._is_shown = False

    def _can_redraw(self) -> bool:
        return sys.stderr.isatty()

    def _draw(self, message: str, done: float, seconds: float) -> float:
        """Show the progress, and return the seconds to wait before showing it again."""
        if not self._is_bar:
            print(f"{seconds:6.1f} s  {message}", file=sys.stderr, flush=True)
            return _SECONDS_BETWEEN_LINES
        self.clear()
        line = f"[{'#' * round(done * _BAR):<{_BAR}}] {seconds:.0f} s  {message}"
        print(line[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)
        self._is_shown = True
        return 0.0


class _InNotebook(Display):
    _handle: Any = None

    def clear(self) -> None:
        if self._handle:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)

    def _can_redraw(self) -> bool:
        return True

    def _draw(self, message: str, done: float, seconds: float) -> float:
        words = f"{seconds:.0f} s  {message}"
        shown = {"text/html": f'<progress value="{done:.3f}"></progress> {html.escape(words)}', "text/plain": words}
        if self._handle:
            self._handle.update(shown, raw=True)
        else:
            self._handle = sys.modules["IPython.display"].display(shown, raw=True, display_id=True)
        return _SECONDS_BETWEEN_BARS


def display_for_a_caller(patience: float) -> Display | None:
    """Return a display if somebody is watching: in a notebook, on a terminal, or through the log of a Slurm job."""
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _InNotebook(patience)
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or "SLURM_JOB_ID" in os.environ)
    return Display(patience) if is_watched else None
