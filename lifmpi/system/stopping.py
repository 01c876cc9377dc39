"""Stopping a command on SIGTERM, at once or at its next checkpoint, and leaving no partial file behind.

Python runs a signal's handler only between the main thread's bytecodes, which may be waiting in MPI or in a long
kernel. So a thread of its own hears of the signal through a socket.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

_TERMINATED = 128 + signal.SIGTERM, "stopped by a signal"
_TIME_LIMIT = getattr(signal, "SIGUSR1", signal.SIGTERM)  # Slurm's warning of a time limit. Windows has no SIGUSR1
_GRACE = 3.0  # seconds for which a worker waits, so that the master can clean up and end the job

_partial_files: set[Path] = set()
_files_lock = threading.Lock()


@contextmanager
def partial_file(target: Path) -> Iterator[Path]:
    """Yield a new, empty and hidden file beside `target`, which is deleted however the block ends."""
    path = target.with_name(f".partial-{os.urandom(6).hex()}-{target.name[-40:]}")
    with _files_lock:
        path.touch(exist_ok=False)
        _partial_files.add(path)
    try:
        yield path
    finally:
        with _files_lock:
            path.unlink(missing_ok=True)
            _partial_files.remove(path)


def remove_partial_files() -> None:
    """Call this just before the process ends. No thread can begin another file afterwards."""
    _files_lock.acquire(timeout=_GRACE)
    for path in [*_partial_files]:
        with suppress(OSError):
            path.unlink()


class Signals:
    """While this is entered, SIGTERM ends the job at once, unless it has been deferred."""

    def __init__(self, comm: Any) -> None:
        self._comm, self._asked, self._undo = comm, threading.Event(), ExitStack()
        self._ending: tuple[int, str] | None = _TERMINATED

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            reader, writer = socket.socketpair()
            self._undo.enter_context(writer).setblocking(False)
            self._undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
            self._catch(signal.SIGTERM)
            threading.Thread(target=self._listen, args=(reader,), daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._undo.close()

    def defer(self) -> Callable[[], bool]:
        """From now on only take note of SIGTERM and SIGUSR1. Return a function that says whether one has come."""
        self._ending = None
        self._catch(_TIME_LIMIT)
        return self._asked.is_set

    def stop_at_once(self, status: int, message: str) -> None:
        """Undo `defer`, for work that has no checkpoints."""
        self._ending = status, message

    def _catch(self, number: signal.Signals) -> None:
        self._undo.callback(signal.signal, number, signal.signal(number, lambda *_: self._asked.set()))

    def _listen(self, reader: socket.socket) -> None:
        with reader:
            while received := reader.recv(1):
                if received[0] in (signal.SIGTERM, _TIME_LIMIT) and self._ending:
                    self._end(*self._ending)

    def _end(self, status: int, message: str) -> None:
        if self._comm and self._comm.rank:
            time.sleep(_GRACE)
        remove_partial_files()
        os.write(2, f"\rlifmpi: {message}\n".encode())
        if self._comm and self._comm.size > 1:
            time.sleep(0.2)  # a launcher drops the output that it has not yet passed on
            self._comm.Abort(status)
        os._exit(status)
