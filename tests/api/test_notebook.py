"""What a real Jupyter kernel shows."""

import pytest
from jupyter_client.manager import start_new_kernel

START = """
import matplotlib.pyplot as plt, numpy as np, lifmpi
from lifmpi.system import progress
coords = np.random.default_rng(0).random((100, 2))
fit = lifmpi.estimate(coords, lifmpi.simulate(coords), family="exponential")
"""


@pytest.fixture(scope="module")
def cell():
    """Return a function that runs a cell and returns all that it shows."""
    with pytest.MonkeyPatch.context() as patched:
        patched.delenv("MPLBACKEND", False)
        manager, client = start_new_kernel(kernel_name="python3")

    def run(code):
        messages = []
        assert client.execute_interactive(code, output_hook=messages.append, timeout=300)["content"]["status"] == "ok"
        return [one["content"]["data"] for one in messages if "data" in one["content"]]

    run(START)
    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("code", ["fit.plot()", "fit.grid(0.1).plot(); 1", "plt.plot([1, 2]);"])
def test_each_figure_appears_once(cell, code):
    assert sum("image/png" in one for one in cell(code)) == 1


def test_results_show_their_warnings(cell):
    assert "<table" in cell("fit")[-1]["text/html"]
    assert "warning: " in cell("fit.predict(coords + 1000)")[-1]["text/plain"]
    for call in ("fit.validate()", "lifmpi.detect(coords[:, 0])"):
        assert cell(f"found = {call}; found.warnings.append('mind'); found")[-1]["text/plain"].endswith("warning: mind")


def test_a_bar_appears_and_goes(cell):
    first, *_, last = cell("progress._PATIENCE = 0; fit.validate();")
    assert first["text/html"].startswith("<progress") and last["text/html"] == ""


def test_a_compilation_is_explained_at_once(cell):
    code = """
from lifmpi.linalg import cache, kernel
from lifmpi.parallel.threads import Threads
def twice(x: float) -> float: return 2 * x
cache.cache_folder, progress._PATIENCE = lambda: None, 1000
with progress.shown_to_a_caller():
    Threads(2).map(kernel.kernel(twice), [1.0, 2.0])
"""
    assert "compiling for this processor" in cell(code)[0]["text/plain"]
