"""Sparse precision selection. Start with `sps_fit.py`."""
