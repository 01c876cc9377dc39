"""Measurements in memory, whether they came from a file or from Python. Start at `observations.py`.

| Where | Job |
|---|---|
| `observations.py`, `rows.py` | Checked data, and subsets of their rows across ranks. |
| `variables.py` | Several variables, stacked for cokriging. |
| `geometry.py`, `reference.py` | The plane, the sphere and time; coordinate reference systems. |
| `meshes.py`, `samples.py` | Targets from `numpy.meshgrid`; a reproducible subsample of locations. |
| `columns/` | A user's columns as numbers: names, classes, censored values and points. |
| `times/` | Units of time, calendars and time zones. |
| `checks/` | The input check, which makes `Observations`. Its thresholds are in `rules.py`. |
"""
