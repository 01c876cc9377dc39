import json

from launch import run_python

FROM_PYTHON = """
import json, numpy, threadpoolctl
from lifmpi.parallel.team import run_on

def counts(*_):
    import scipy.linalg  # as late as a method may load it
    return sorted({one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"})

first = run_on(None, 1, counts)
threadpoolctl.threadpool_limits(3)
print(json.dumps([first, run_on(None, 1, lambda _: run_on(None, 1, counts) + counts()), counts()]))
"""
FROM_THE_COMMAND_LINE = """
import sys
from lifmpi.cli.main import main

main(["doctor"])
assert not {"threadpoolctl", "scipy.linalg"} & sys.modules.keys(), "start-up pays for them"
import scipy.linalg, threadpoolctl
assert {one["num_threads"] for one in threadpoolctl.threadpool_info()} == {1}
"""


def test_a_call_from_python_holds_every_blas_and_then_releases_it():
    done = run_python("-c", FROM_PYTHON, env={"OPENBLAS_NUM_THREADS": 2})
    assert json.loads(done.stdout) == [[1], [1, 1], [3]], done.stderr


def test_the_command_line_never_lets_blas_start_threads():
    done = run_python("-c", FROM_THE_COMMAND_LINE, env={"OPENBLAS_NUM_THREADS": 2})
    assert done.returncode == 0, done.stderr
