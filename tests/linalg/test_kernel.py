"""How arguments reach compiled code, and results come back."""

import numpy as np
import pytest
from launch import run_python

from lifmpi.linalg.kernel import Floats2, Ints, kernel
from lifmpi.linalg.scratch import on_stack


@kernel
def column_sums(matrix: Floats2, rows: Ints, factor: float, negated: bool, first: int) -> float:
    sums = on_stack((2, matrix.shape[1]), np.float64)
    if first < 0:
        raise ValueError
    for row in rows[first:]:
        for column in range(matrix.shape[1]):
            sums[1, column] += matrix[row, column]
    matrix[0, 0] = sums[0, -1]
    return (-factor if negated else factor) * sums[1, -1]


def test_every_kind_of_argument_arrives():
    matrix, rows = np.arange(1.0, 16.0).reshape(5, 3), np.array([1, 4, 2], np.int32)
    assert column_sums(matrix, rows, 2, np.True_, np.int32(1)) == -2 * (15 + 9) and matrix[0, 0] == 0
    assert column_sums(matrix, rows[:0], 0.5, False, 0) == 0


@pytest.mark.parametrize(
    "matrix",
    [
        np.ones((4, 3), np.float32),
        np.ones(12),
        np.ones((3, 4)).T,
        np.ones((4, 6))[:, ::2],
        np.broadcast_to(1.0, (4, 3)),
    ],
)
def test_an_array_that_the_code_would_misread_is_refused(matrix):
    with pytest.raises(TypeError):
        column_sums(matrix, np.zeros(1, np.int32), 1.0, False, 0)


def test_an_error_in_a_kernel_is_raised():
    with pytest.raises(RuntimeError, match="column_sums"):
        column_sums(np.ones((4, 3)), np.zeros(1, np.int32), 1.0, False, -1)


def test_a_fit_does_not_import_numba():
    code = """
import sys, numpy as np, lifmpi
sites = np.random.default_rng(0).random((300, 2))
lifmpi.estimate(sites, np.sin(9 * sites).sum(axis=1) + np.random.default_rng(1).normal(0, 0.1, 300))
print("numba" in sys.modules)
"""
    assert run_python("-c", code).stdout.split() == ["False"]
