"""Filters: sparse linear combinations of nearby values, which are nearly uncorrelated.

Start with `conditional.py`. Its kernel also serves the Vecchia likelihood, kriging and simulation.
"""
