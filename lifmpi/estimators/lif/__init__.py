"""The local inversion-free estimator.

Start with `lif_fit.py`. `bins.py` and `levels.py` form the bins and send them to their ranks, `loss.py` sums the loss
and its gradient over them, and `search.py` drives L-BFGS-B. `likelihood_check.py` decides who has the last word.
"""
