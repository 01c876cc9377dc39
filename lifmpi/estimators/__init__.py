"""The estimators. Each has a function `fit(problem, settings)` that returns an `Estimate`.

Start with `fitting.py`, which takes observations to a fitted model, and then `lif/lif_fit.py`, the default estimator.
`settings.py` lists the estimators. `krylov`, `score` and `sps` follow their papers, and take no new features.
"""
