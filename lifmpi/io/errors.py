"""Errors in reading, as one line that begins with the file's name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from lifmpi.io.table import PathLike
from lifmpi.system.errors import InputError


class NoRows(InputError):
    """A file holds nothing, or just a header. Among several files it is skipped."""


@contextmanager
def naming(name: PathLike) -> Iterator[None]:
    """Put a file's name in front of every `InputError` from the block that has none yet."""
    try:
        yield
    except InputError as error:
        if getattr(error, "is_named", False):
            raise
        named = type(error)(f"{os.fspath(name)}: {error}")
        vars(named).update(is_named=True)
        raise named from None


@contextmanager
def reading_errors() -> Iterator[None]:
    """Turn any failure of the system or of a library into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("no such file") from None
    except PermissionError:
        raise InputError("permission to read it is denied") from None
    except MemoryError:
        raise InputError("memory ran out while reading it: ask for more, or crop or thin the data") from None
    except Exception as error:  # the libraries answer a damaged file with errors of every class
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise InputError(f"it cannot be read, and may be truncated or damaged ({cause:.200})") from None
