"""The process and its surroundings. Nothing here knows statistics. Start at `errors.py` and `progress.py`.

| Files | Job |
|---|---|
| `errors.py`, `fit_warnings.py`, `extras.py` | What the user is told when something is wrong or not installed. |
| `progress.py`, `display.py`, `tables.py` | Log messages, progress bars, timings and plain-text tables. |
| `memory.py`, `cgroups.py`, `blas.py` | The limits on memory and cores, and the threads of BLAS. |
| `launchers.py`, `stopping.py` | mpirun and Slurm: the rank that they report, and the signals that they send. |
"""
