"""Optimisers that know no model. Start with `objective.py`, which says what they need of an estimator."""
