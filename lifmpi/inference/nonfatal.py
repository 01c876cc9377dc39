"""An estimate is never lost to what comes after it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lifmpi.optimise.journal import Diverged
from lifmpi.system.errors import Stopped
from lifmpi.system.fit_warnings import FitWarning


@contextmanager
def warn_on_failure(warnings: list[Any], what: str, *fatal: type[Exception]) -> Iterator[None]:
    """Turn a failure of the block into one of the `warnings`, unless it is of a `fatal` kind."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (Stopped, Diverged, *fatal)):
            raise
        cause = f"{type(error).__name__}: {error!s:.120}"
        warnings.append(FitWarning("unchecked", f"{what} failed and is left out, but the estimates stand ({cause})"))
