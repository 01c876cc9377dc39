"""Writing a file so that a failure never damages what was there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lifmpi.io.table import PathLike
from lifmpi.runtime.errors import InputError


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file with the same suffix, which takes the place of `path` if the block succeeds."""
    target = real_path(path)
    temporary = None
    try:
        check_replaceable(path, target)
        temporary = create_beside(target)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    except (OSError, RuntimeError) as error:
        # h5py follows a failed write with a RuntimeError when it closes the file.
        if not isinstance(error, OSError) and "errno = " not in str(error):
            raise
        raise cannot_write(path, error) from None
    finally:
        if temporary is not None:
            temporary.unlink(missing_ok=True)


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


def create_beside(target: Path) -> Path:
    temporary = target.with_name(f".partial-{os.urandom(6).hex()}-{target.name[-40:]}")
    temporary.touch(exist_ok=False)
    return temporary


def cannot_write(path: PathLike, error: BaseException) -> InputError:
    causes = (getattr(cause, "errno", None) for cause in (error, error.__context__))
    code = next(filter(None, causes), None)
    return InputError(f"cannot write {path}: {os.strerror(code) if code else error}")
