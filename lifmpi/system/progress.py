"""What a run says while it works, and how long each phase takes."""

import functools
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from lifmpi.system.display import Display, display_for_a_caller

_PATIENCE = 2.0  # seconds, after which a call from Python counts as long
_DISPLAY: ContextVar[Display | None] = ContextVar("display", default=None)
_LOG = logging.getLogger("lifmpi")
_IS_HUSHED = ContextVar("is_hushed", default=False)


def note(message: str) -> None:
    if not _IS_HUSHED.get():
        _LOG.info(message)


def warn(message: str) -> None:
    """Say at once what cannot wait for the result. It shows under --quiet too."""
    if display := _DISPLAY.get():
        display.clear()
    _LOG.warning(f"warning: {message}")


def step(message: str, done: float) -> None:
    """Report progress, with a guess at the share of the work that is `done`."""
    if not _IS_HUSHED.get():
        _LOG.debug(message, extra={"done": done})
        if display := _DISPLAY.get():
            display.show(message, done)


def explain_wait(message: str) -> None:
    """Tell a caller from Python why nothing seems to happen. A logger hears of each cause once."""
    _note_once(message)
    if display := _DISPLAY.get():
        display.explain_wait(message)


_note_once = functools.cache(_LOG.info)


@contextmanager
def shown_to_a_caller() -> Iterator[None]:
    """Show the steps of a long call from Python, unless the caller has taken charge of the logger."""
    display = None if _LOG.handlers or _LOG.level else display_for_a_caller(_PATIENCE)
    token = _DISPLAY.set(display)
    try:
        yield
    finally:
        _DISPLAY.reset(token)
        if display:
            display.clear()


@contextmanager
def hushed() -> Iterator[None]:
    """Suppress the notes and progress reports of work that is itself one step of a longer job."""
    token = _IS_HUSHED.set(True)
    try:
        yield
    finally:
        _IS_HUSHED.reset(token)


class Clock:
    """Seconds by phase. All time belongs to the phase that was entered last."""

    def __init__(self, phase: str) -> None:
        self._phase, self._since = phase, time.perf_counter()
        self._seconds: dict[str, float] = {}

    def enter(self, phase: str) -> None:
        now = time.perf_counter()
        self._seconds[self._phase] = self._seconds.get(self._phase, 0.0) + now - self._since
        self._phase, self._since = phase, now

    def seconds(self) -> dict[str, float]:
        self.enter(self._phase)
        return {"total": sum(self._seconds.values()), **self._seconds}
