"""What a run says while it works, and how long each phase takes. The command line decides how that is shown."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LOG = logging.getLogger("lifmpi")
_IS_HUSHED = ContextVar("is_hushed", default=False)


def note(message: str) -> None:
    _LOG.info(message)


def warn(message: str) -> None:
    """Say at once what cannot wait for the result. It shows under --quiet too."""
    _LOG.warning(f"warning: {message}")


def step(message: str, done: float) -> None:
    """Report passing state, with a guess at the share of the work that is `done`."""
    if not _IS_HUSHED.get():
        _LOG.debug(message, extra={"done": done})


@contextmanager
def hushed() -> Iterator[None]:
    """Keep back the steps of work that is itself one step of a longer job."""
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
