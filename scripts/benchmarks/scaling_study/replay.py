"""Running one rank again by itself, on the messages that it received before.

Ranks that share a core drive each other's data out of its caches, so their processor times say little about a core
each. In a replay a rank has the machine to itself, and does all that it did before but send and wait.
"""

import contextlib
import os
from collections import deque
from unittest import mock

from lifmpi.io.writers import parallel_files as joint_writing
from lifmpi.parallel.peers import Peers, pieces
from lifmpi.parallel.registry import Registry
from lifmpi.parallel.team import Team


def filled_by(name, arguments):
    """Return the buffer that a collective call fills."""
    buffer = arguments[0 if name == "Bcast" else 1]
    return buffer[0] if isinstance(buffer, tuple) else buffer


class Tape:
    def __init__(self):
        self.received, self.team = [], None

    @contextlib.contextmanager
    def recording(self):
        collective, sendrecv, form = Peers._collective, Peers.sendrecv, Team.__init__

        def recorded_collective(peers, name, *arguments):
            collective(peers, name, *arguments)
            self.received.append([b"".join(pieces(filled_by(name, arguments)))])

        def recorded_sendrecv(peers, outgoing, incoming):
            sendrecv(peers, outgoing, incoming)
            self.received.append([b"".join(pieces(buffer)) for buffer in incoming.values()])

        def recorded_form(team, *arguments):
            before = len(self.received)
            form(team, *arguments)
            self.team = team
            del self.received[before:]

        with (
            mock.patch.multiple(Peers, _collective=recorded_collective, sendrecv=recorded_sendrecv),
            mock.patch.multiple(Team, __init__=recorded_form, close=lambda team: None),
        ):
            yield

    @contextlib.contextmanager
    def playing(self, folder):
        """What the rank would write into the master's file goes into one in the `folder`."""
        left, write, scrap = deque(self.received), joint_writing._write, folder / f"scrap-{os.getpid()}"
        scrap.touch()

        def fill(buffers):
            for buffer, data in zip(buffers, left.popleft(), strict=True):
                for piece in pieces(buffer):
                    piece[:] = data

        def same_team(team, *arguments):
            vars(team).update(vars(self.team), registry=Registry(self.team.rank == 0, team, self.team.peers))

        played = {
            "_collective": lambda peers, name, *arguments: fill([filled_by(name, arguments)]),
            "sendrecv": lambda peers, outgoing, incoming: fill(incoming.values()),
        }
        with (
            mock.patch.multiple(Peers, **played),
            mock.patch.multiple(Team, __init__=same_team, close=lambda team: None),
            mock.patch.object(joint_writing, "_write", lambda path, *rest: write(scrap, *rest)),
        ):
            yield
        scrap.unlink()
        assert not left, "the replay has taken another way"
