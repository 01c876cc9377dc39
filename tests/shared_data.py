"""Real data sets, which are kept beside the repository and not in it."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared_file(name):
    """Return the path of a real data set, or skip the test if it is not there."""
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"../shared/data/{name} is absent: the real data sets are not part of the repository")
    return path
