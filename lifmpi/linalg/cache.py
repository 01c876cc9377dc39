"""Where compiled code is kept, and who may write it."""

import fcntl
import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
# numba notices a change to a kernel's own file only, so the files that kernels share name the folder.
_SHARED_SOURCES = ("linalg/kernel.py", "linalg/lanes.py", "linalg/triangles.py", "model/lookup.py", "model/blocks.py")


@cache
def cache_folder() -> Path | None:
    """Return the first folder that can be written, or None if every process must compile for itself."""
    stamp = zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES) + _target().encode())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    temporary = Path(tempfile.gettempdir(), f"lifmpi-{os.getuid()}")
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for base in (*chosen, Path(user_cache, "lifmpi"), temporary):
        kernels = base / f"kernels-{stamp:08x}"
        with suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            if base is temporary and temporary.lstat().st_uid != os.getuid():
                continue  # a cache is code: never load one that another user planted
            kernels.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=kernels).close()
            return kernels
    return None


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
    with path.open("a") as file:
        with suppress(OSError):
            fcntl.lockf(file, fcntl.LOCK_EX)
        yield


def has_locks(folder: Path) -> bool:
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
