"""Checks of a finished fit against its data.

Start with `review.py`, which runs them all. A new check is a function that returns a list of `FitWarning`s, a line
there, and a code in `system/fit_warnings.py`.
"""
