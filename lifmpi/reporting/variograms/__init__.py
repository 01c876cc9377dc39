"""Empirical variograms from a sample of pairs at all distances. Start at `pairs.py`, and then read `empirical.py`."""
