import numpy as np
import pytest

from lifmpi.io.reading import read_observations
from lifmpi.io.text import blocks
from lifmpi.io.text import delimited as text
from lifmpi.system.errors import InputError


@pytest.fixture
def data():
    """Thirty rows of x, y and a value, with every digit of a double in use."""
    return np.random.default_rng(0).normal(size=(30, 3)) * [10, 10, 1000]


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def table_of():
    """Read a file, and return its coordinates and values side by side."""

    def table_of(path, **options):
        read = read_observations(path, **options)
        return np.hstack([read.coords, read.values])

    return table_of


@pytest.fixture
def refusal():
    """Return the message with which a file is refused, which must be one line that starts with the file's name."""

    def refusal(path, **options):
        with pytest.raises(InputError) as caught:
            read_observations(path, **options)
        name, _, message = str(caught.value).partition(": ")
        assert name == str(path)
        assert "\n" not in message
        return message

    return refusal


@pytest.fixture(params=["numpy", "numpy in blocks", "arrow", "arrow in blocks"])
def every_text_reader(request, monkeypatch):
    """Send small files down the paths that large ones take."""
    if "arrow" in request.param:
        monkeypatch.setattr(text, "_BYTES_THAT_REPAY_ARROW", 0)
    if "blocks" in request.param:
        monkeypatch.setattr(blocks, "HEAD_BYTES", 700)
        monkeypatch.setattr(blocks, "BLOCK_BYTES", 200)
        monkeypatch.setattr(text._TextFile, "_parse_at_once", lambda *arguments: None)
