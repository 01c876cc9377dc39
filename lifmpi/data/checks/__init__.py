"""The input check that Python and the command line share. Start at `check_observations` in `values.py`.

`shapes.py` makes matrices that go together, and `values.py` checks what is in them. `sentinels.py` warns of codes for
no data, and `collinearity.py` refuses redundant regressors.
"""
