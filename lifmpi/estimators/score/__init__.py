"""The stochastic score equations, on a line or a full grid. Start with `score_fit.py`."""
