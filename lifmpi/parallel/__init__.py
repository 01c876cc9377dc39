"""Ranks and threads. Only this package imports mpi4py.

Start with `team.py`, the master and its workers, and `peers.py`, the collectives. `registry.py` and `distributed.py`
say how a value is spread over the ranks, `assignment.py` decides which rank gets which work, `routing.py` moves rows
between ranks, and `remote.py` lets a task read rows that another rank holds.
"""
