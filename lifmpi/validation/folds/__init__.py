"""Which values are held out together. Start at `cross_validation.py`; `distance_matching.py` is the default scheme."""
