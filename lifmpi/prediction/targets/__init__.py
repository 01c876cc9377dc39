"""The places at which to predict: lists of points, grids and areas. Start at `checks.py`, which makes `Targets`."""
