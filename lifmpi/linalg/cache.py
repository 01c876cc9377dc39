"""Where compiled code is kept, and who writes it.

An entry's name covers all that its code depends on, and it is put in place by renaming. So whoever writes a file writes
the same code, and a reader finds that or nothing. Locks only spare ranks the work of compiling.
"""

import os
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from lifmpi.linalg.loader import target

_PACKAGE = Path(__file__).resolve().parents[1]
_SHARED_SOURCES = (  # of all kernels; a hash of them names the folder
    "linalg/arguments.py",
    "linalg/compiler/arrays.py",
    "linalg/compiler/lane_code.py",
    "linalg/compiler/machine_code.py",
    "linalg/lanes.py",
    "linalg/triangles.py",
    "model/kernels/lookup.py",
    "model/kernels/blocks.py",
    "sites/filters/systems.py",
    "sites/kd_sort.py",
    "sites/keys.py",
    "sites/octaves.py",
)
_CHECKSUM = 4  # bytes, with which an entry begins
_writers: dict[str, threading.Lock] = {}  # a file's lock does not keep out the threads of the process that holds it


@cache
def cache_folder() -> Path | None:
    """Return the first folder that can be written, or None if every process must compile for itself."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows the temporary folder is the user's own
    temporary = Path(tempfile.gettempdir(), "lifmpi" if user is None else f"lifmpi-{user}")
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for base in (*chosen, Path(user_cache, "lifmpi"), temporary):
        kernels = base / f"kernels-{_shared_stamp():08x}"
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base is temporary and user not in (None, temporary.lstat().st_uid):
                continue  # a cache is code: never load one that another user planted
            kernels.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=kernels).close()
            return kernels
    return None


@cache
def _shared_stamp() -> int:
    return zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES) + target().encode())


@cache
def entry_of(function: Callable[..., Any]) -> str:
    """Name a kernel's entry after its file, and the numbers that the file has imported."""
    numbers = sorted(pair for pair in function.__globals__.items() if isinstance(pair[1], int | float))
    stamp = zlib.crc32(repr([vars(function)["source_stamp"], numbers]).encode(), _shared_stamp())
    return f"{function.__module__}.{function.__name__}-{stamp:08x}"


def read_entry(entry: str) -> bytes | None:
    """A damaged entry is as good as none."""
    if folder := cache_folder():
        with suppress(OSError):
            stored = (folder / f"{entry}.code").read_bytes()
            return stored[_CHECKSUM:] if stored[:_CHECKSUM] == _checksum(stored[_CHECKSUM:]) else None
    return None


def write_entry(entry: str, code: bytes) -> None:
    """A full disk costs the next run its time, not this run its result."""
    if folder := cache_folder():
        unfinished = folder / f"{entry}.{os.urandom(8).hex()}"
        with suppress(OSError):
            try:
                unfinished.write_bytes(_checksum(code) + code)
                unfinished.replace(folder / f"{entry}.code")
            finally:
                unfinished.unlink(missing_ok=True)


def _checksum(code: bytes) -> bytes:
    return zlib.crc32(code).to_bytes(_CHECKSUM, "little")


@contextmanager
def sole_writer(entry: str, waits: bool = True) -> Iterator[bool]:
    """Keep other threads out, and other processes where the file system has locks. A killed holder frees the lock.

    Yield False if another has it, and the caller does not wait.
    """
    with ExitStack() as stack:
        lock, folder = _writers.setdefault(entry, threading.Lock()), cache_folder()
        if is_mine := lock.acquire(waits):
            stack.callback(lock.release)
        if is_mine and folder:
            with suppress(OSError, ImportError):
                is_mine = _lock(stack.enter_context((folder / f"{entry}.lock").open("ab")), waits)
        yield is_mine


def has_locks(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            return _lock(file, True)
    except (OSError, ImportError):
        return False


def _lock(file: IO[bytes], waits: bool) -> bool:
    import fcntl  # Windows has none

    try:
        fcntl.lockf(file, fcntl.LOCK_EX if waits else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return waits
    return True
