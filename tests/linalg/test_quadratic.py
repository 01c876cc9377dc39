import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from lifmpi.linalg.quadratic import best_in_box


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_best_in_box_agrees_with_bounded_least_squares(seed, size):
    generator = np.random.default_rng(seed)
    matrix, target, low = generator.normal(size=(8, size)), 3 * generator.normal(size=8), generator.normal(size=size)
    high, units = low + generator.uniform(0.1, 2, size), 10.0 ** generator.integers(-9, 9, size)
    scaled = matrix / units
    found = best_in_box(scaled.T @ scaled, scaled.T @ target, low * units, high * units) / units
    np.testing.assert_allclose(found, lsq_linear(matrix, target, (low, high), method="bvls").x, atol=1e-8)
