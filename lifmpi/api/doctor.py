"""`lifmpi.doctor`"""

from typing import Any

from lifmpi.parallel import survey
from lifmpi.parallel.team import run_on
from lifmpi.workflows.doctor import run_doctor


def doctor(*, threads: int | None = None, comm: Any = None) -> dict[str, Any]:
    """Check the MPI library, the cores and the compile cache. Return what `lifmpi doctor --json` prints.

    Parameters
    ----------
    threads, comm : as you would give them to `estimate`

    Examples
    --------
    >>> import lifmpi
    >>> found = lifmpi.doctor(threads=1)
    >>> found["ranks"], found["hosts"][0]["threads"], found["errors"]
    (1, [1], [])
    """
    return run_on(comm, threads, lambda team: run_doctor(team, survey.library_at_arms_length))
