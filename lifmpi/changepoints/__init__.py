"""The test for one shift in the mean of a correlated series. Start at `detection.py`.

`scan.py` computes the `statistics.py` of every candidate under one covariance. That takes linear time, since
`exponentials.py` gives the covariance a form that `semiseparable.py` can solve.
"""
