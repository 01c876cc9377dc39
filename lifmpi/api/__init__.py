"""The public functions. Each turns its arguments into a request for `workflows/`, and wraps the result.

Start with `estimate.py` and `fit_result.py`. `collective.py` says how a call runs under `comm`. The adapters for pandas
and xarray are `frames.py` (in) and `prediction_labels.py` (out), and that for scikit-learn is `regressor.py`.
"""
