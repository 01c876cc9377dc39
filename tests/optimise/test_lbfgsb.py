import numpy as np
import pytest
import scipy
from launch import run_python
from scipy.optimize import minimize, rosen, rosen_der

from lifmpi.optimise import lbfgsb


@pytest.mark.parametrize("route", ["direct", "fallback"])
@pytest.mark.parametrize(("box", "steps"), [([(-2, 2)] * 3, 60), ([(-1, 0.5), (0, 3)], 4), ([(0, 1e-3)] * 2, 9)])
def test_it_visits_the_points_that_minimize_does(monkeypatch, box, steps, route):
    def noting(points):
        return lambda x: (points.append(x.tolist()) or rosen(x), rosen_der(x))

    expected, visited = [], []
    options = {"maxiter": steps, "maxls": 8, "ftol": 0, "gtol": 0}
    minimize(noting(expected), np.zeros(len(box)), jac=True, method="L-BFGS-B", bounds=box, options=options)
    if route == "fallback":
        monkeypatch.setattr(lbfgsb, "_compiled_routine", lambda: None)
    elif not scipy.__version__.startswith(lbfgsb._CHECKED_RELEASES):
        pytest.skip("the direct route is not taken in this release of SciPy")
    else:
        monkeypatch.delattr("scipy.optimize.minimize")
    lbfgsb.descend(noting(visited), box, steps, 8)
    assert visited == expected and len(visited) > 1
    assert steps < 60 or visited[-1] == pytest.approx([1, 1, 1], abs=1e-6)


def test_scipy_optimize_still_works_afterwards():
    code = """
from lifmpi.optimise.lbfgsb import descend
descend(lambda x: ((x[0] - 1) ** 2, 2 * (x - 1)), [(-3, 3)], 5, 5)
from scipy.optimize import minimize
print(round(minimize(lambda x: (x[0] - 2) ** 2, [0.0], method="L-BFGS-B").x[0], 4))"""
    assert run_python("-c", code).stdout == "2.0\n"
