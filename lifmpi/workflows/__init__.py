"""One workflow for each job, shared by the commands and the Python functions.

Start with `requests.py`, which says what each job takes. A function `run_*(team, ..., request)` then does the job on
the master of a team: `estimation.py`, `prediction.py`, `validation.py`, `report.py`, `simulation.py`, `detection.py`,
and `mapping.py`, which fits, validates, predicts and reports in one go. `scaling.py` has no team, and starts such jobs
as processes. Nothing here knows argparse, or prints a result.
"""
