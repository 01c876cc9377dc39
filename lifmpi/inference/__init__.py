"""What the estimators share.

Start with `problem.py`, which an estimator is given, and `preparation.py`, which builds it. `likelihood.py` is the
Vecchia likelihood, `pilot.py` the first estimate, and `uncertainty.py` the intervals. `rules.py` has the rules of
thumb.
"""
