"""Values that see a latent Gaussian field through a link or through censoring, fitted by expectation propagation.

Start at `latent_fit.py`. `propagation.py` finds Gaussian pseudo-data for given parameters, and `search.py` moves those.
"""
