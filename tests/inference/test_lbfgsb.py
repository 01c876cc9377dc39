import numpy as np
import pytest
from launch import run_python
from scipy.optimize import rosen, rosen_der

from lifmpi.inference import lbfgsb


@pytest.mark.parametrize(("box", "steps"), [([(-2, 2)] * 3, 60), ([(-1, 0.5), (0, 3)], 4), ([(0, 1e-3)] * 2, 9)])
def test_the_direct_call_visits_the_points_that_minimize_does(monkeypatch, box, steps):
    def visited():
        points = []
        lbfgsb.descend(lambda x: (points.append(x.tolist()) or rosen(x), rosen_der(x)), box, steps, 8)
        return points

    direct = visited()
    monkeypatch.setattr(lbfgsb, "_compiled_routine", lambda: None)
    assert direct == visited() and rosen(np.array(direct[-1])) < rosen(np.zeros(len(box)))


def test_scipy_optimize_still_works_afterwards():
    code = """
from lifmpi.inference.lbfgsb import descend
descend(lambda x: ((x[0] - 1) ** 2, 2 * (x - 1)), [(-3, 3)], 5, 5)
from scipy.optimize import minimize
print(round(minimize(lambda x: (x[0] - 2) ** 2, [0.0], method="L-BFGS-B").x[0], 4))"""
    assert run_python("-c", code).stdout == "2.0\n"
