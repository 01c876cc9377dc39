"""Several values at one site. Their mean stands for them in the store, and their contrasts inform the nugget.

Start with `readings.py`.
"""
