"""Parameters for each region, by the penalised loss of the LIF paper. Start with `regional_fit.py`."""
