"""Writing a file so that a failure never damages what was there."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lifmpi.io.table import PathLike
from lifmpi.system.errors import InputError
from lifmpi.system.stopping import partial_file


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file with the same suffix, which takes the place of `path` if the block succeeds."""
    target = real_path(path)
    try:
        check_replaceable(path, target)
        with partial_file(target) as temporary:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                temporary.chmod(target.stat().st_mode & 0o777)
            temporary.replace(target)
    except (OSError, RuntimeError) as error:
        # h5py follows a failed write with a RuntimeError when it closes the file.
        if not isinstance(error, OSError) and "errno = " not in f"{error} {error.__context__}":
            raise
        raise cannot_write(path, error) from None


def real_path(path: PathLike) -> Path:
    """Follow links, so that the file is replaced and not the link to it."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def check_replaceable(path: PathLike, target: Path) -> None:
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")


def cannot_write(path: PathLike, error: BaseException) -> InputError:
    """HDF5 gives the system's error only within a long account of its own state."""
    causes = (cause.errno for cause in (error, error.__context__) if isinstance(cause, OSError))
    quoted = re.search(r"errno = (\d+)", f"{error} {error.__context__}")
    code = int(quoted[1]) if quoted else next(filter(None, causes), None)
    return InputError(f"cannot write {path}: {os.strerror(code) if code else error}")
