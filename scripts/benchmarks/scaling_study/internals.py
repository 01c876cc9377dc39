"""The private parts of lifmpi that the probe wraps, here and in the checkouts that had `lifmpi.runtime`."""

import importlib
from pathlib import Path

import lifmpi

if (Path(lifmpi.__file__).parent / "runtime" / "team.py").exists():
    _PLACES = "runtime.team", "runtime.peers", "runtime.memory", "runtime.launchers", "io.joint_writing"
    CALL, SENDRECV = "_call", "swap"

    def fresh_registry(team):
        team._counterparts = type(team._counterparts)(team.rank == 0)

else:
    _PLACES = "parallel.team", "parallel.peers", "system.memory", "system.launchers", "io.writers.parallel_files"
    CALL, SENDRECV = "call", "sendrecv"

    def fresh_registry(team):
        team.registry = type(team.registry)(team.rank == 0, *((team, team.peers) if team.comm else ()))


_team, _peers, _memory, _launchers, parallel_files = (importlib.import_module(f"lifmpi.{name}") for name in _PLACES)
Team, Peers, pieces = _team.Team, _peers.Peers, _peers.pieces
peak_memory, launched_rank = _memory.peak_memory, _launchers.launched_rank
