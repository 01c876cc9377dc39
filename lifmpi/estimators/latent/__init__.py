"""Values that see a latent Gaussian field through a link or through censoring, fitted by expectation propagation.

Start at `latent_fit.py`. `search.py` moves the parameters, and at each `settling.py` lets the Gaussian pseudo-data
settle: it solves with them in `system.py`, and renews them in `propagation.py`.
"""
