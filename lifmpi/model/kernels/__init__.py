"""The variogram as compiled code evaluates it: by splines, for eight lags at once. Start with `blocks.py`."""
