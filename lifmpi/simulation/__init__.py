"""Gaussian fields with known parameters. Start at `fields.py`, which picks one of the simulators beside it."""
