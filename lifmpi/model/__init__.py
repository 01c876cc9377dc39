"""The statistical model, value = response(mean + field), without any way to estimate it.

Start with `specification.py`, a covariance model as a user names it, and `covariance.py`, the same at given values.
Three tables say what exists: `families.py`, `parameters.py` and `capabilities.py`. `mean.py` and `response.py` are the
other two parts of the model, and `fitted.py` is a finished fit. The compiled side is in `kernels/`.
"""
