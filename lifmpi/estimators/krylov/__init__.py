"""The likelihood of a tapered covariance, by conjugate gradients. Start with `tapered_fit.py`."""
