import json
import signal
import subprocess
import time
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
from launch import environment, python_command

import lifmpi
from lifmpi.cli.main import main
from lifmpi.io.writers.outputs import write_table


def _main(*arguments):
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM)}
    try:
        with redirect_stdout(StringIO()) as printed:
            status = main([*map(str, arguments), "--json"])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return status, json.loads(printed.getvalue() or "null")


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process, which spares its start-up. Return its status and its JSON."""
    return _main


@pytest.fixture(scope="session")
def fit_command(tmp_path_factory):
    path, coords = tmp_path_factory.mktemp("data") / "field.h5", np.random.default_rng(0).random((700, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.1, "nugget": 0.05}, threads=1)
    write_table(path, {"x": coords[:, 0], "y": coords[:, 1], "value": values})
    return "fit", path, "--family", "exponential", "--neighbours", 8, "--bin-size", 64, "--threads", 1, "--quiet"


@pytest.fixture(scope="session")
def unbroken(cli, fit_command):
    status, record = cli(*fit_command)
    assert status == 0
    return record


@pytest.fixture(scope="session")
def assert_resumed():
    def check(record, unbroken, resumed):
        """The same bits, with so many evaluations taken over and only the others computed."""
        for key in unbroken.keys() - {"ranks", "threads", "seconds", "usage"}:
            assert record[key] == unbroken[key], key
        assert record["usage"]["resumed"] == resumed
        assert record["usage"]["computed"] == unbroken["usage"]["computed"] - resumed

    return check


@pytest.fixture
def paused_fit(fit_command, tmp_path):
    @contextmanager
    def start(write, ranks=None):
        """Yield the process and the master's id, when the fit to tmp_path/fit.h5 is in its `write`-th write."""
        marker, script = tmp_path / "paused", Path(__file__).with_name("paused.py")
        command = python_command(script, write, marker, *fit_command, "--out", tmp_path / "fit.h5", ranks=ranks)
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=environment(), **pipes) as process:
            try:
                while not marker.is_symlink():
                    assert process.poll() is None, process.stderr.read()
                    time.sleep(0.02)
                master = int(marker.readlink().name)
                marker.unlink()
                yield process, master
            finally:
                process.terminate()

    return start
