"""Where compiled code is kept, and who writes it.

An entry's path names all that its code depends on, and numba puts each file in place by renaming it. So whoever
writes a file writes the same code, and a reader finds that or nothing. Locks only spare ranks the work of compiling.
"""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO

_PACKAGE = Path(__file__).resolve().parents[1]
# numba notices a change to a kernel's own file only, so a hash of the files that kernels share names the folder.
_SHARED_SOURCES = (
    "linalg/kernel.py",
    "linalg/lanes.py",
    "linalg/triangles.py",
    "model/kernels/lookup.py",
    "model/kernels/blocks.py",
    "sites/filters/systems.py",
)


@cache
def cache_folder() -> Path | None:
    """Return the first folder that can be written, or None if every process must compile for itself."""
    stamp = zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES) + _target().encode())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows the temporary folder is the user's own
    temporary = Path(tempfile.gettempdir(), "lifmpi" if user is None else f"lifmpi-{user}")
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for base in (*chosen, Path(user_cache, "lifmpi"), temporary):
        kernels = base / f"kernels-{stamp:08x}"
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base is temporary and user not in (None, temporary.lstat().st_uid):
                continue  # a cache is code: never load one that another user planted
            kernels.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=kernels).close()
            return kernels
    return None


@cache
def source_stamp(file: str) -> str:
    """Name the subfolder for the kernels of one source file.

    numba reuses a data file's name after an edit, and writes its index first. A reader in between, or after a
    failed write, would run the old code.
    """
    try:
        return f"{zlib.crc32(Path(file).read_bytes()):08x}"
    except OSError:
        return "unread"


def _target() -> str:
    """Describe what code is compiled by and for, so that unlike nodes on one file system keep apart."""
    import numba
    from llvmlite import binding

    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    chosen = [os.environ.get(name, "") for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    return " ".join([numba.__version__, binding.get_host_cpu_name(), features, *chosen])


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Keep other processes waiting, where the file system has locks. A killed holder frees the lock."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            _lock(stack.enter_context(path.open("ab")))
        yield


def has_locks(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            _lock(file)
    except (OSError, ImportError):
        return False
    return True


def _lock(file: IO[bytes]) -> None:
    import fcntl  # Windows has none

    fcntl.lockf(file, fcntl.LOCK_EX)
