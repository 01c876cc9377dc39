"""Running one rank again by itself, on the messages that it received before.

Ranks that share a core drive each other's data out of its caches, so their processor times say little about a core
each. In a replay a rank has the machine to itself, and does all that it did before but send and wait.
"""

import contextlib
import os
from collections import deque

from internals import SENDRECV, Peers, Team, fresh_registry, parallel_files, pieces


@contextlib.contextmanager
def patched(owner, **replacements):
    """Do as `unittest.patched`, whose import would count as start-up."""
    originals = {name: getattr(owner, name) for name in replacements}
    for name, replacement in replacements.items():
        setattr(owner, name, replacement)
    try:
        yield
    finally:
        for name, original in originals.items():
            setattr(owner, name, original)


def filled_by(name, arguments):
    """Return the buffer that a collective call fills."""
    buffer = arguments[0 if name == "Bcast" else 1]
    return buffer[0] if isinstance(buffer, tuple) else buffer


class Tape:
    def __init__(self):
        self.received, self.team = [], None

    @contextlib.contextmanager
    def recording(self):
        collective, sendrecv, form = Peers._collective, getattr(Peers, SENDRECV), Team.__init__

        def recorded_collective(peers, name, *arguments):
            collective(peers, name, *arguments)
            self.received.append([b"".join(pieces(filled_by(name, arguments)))])

        def recorded_sendrecv(peers, outgoing, incoming):
            sendrecv(peers, outgoing, incoming)
            self.received.append([b"".join(pieces(buffer)) for buffer in incoming.values()])

        def recorded_form(team, *arguments, **keywords):
            before = len(self.received)
            form(team, *arguments, **keywords)
            self.team = self.team or team  # later ones are a rank's own
            del self.received[before:]

        with (
            patched(Peers, _collective=recorded_collective, **{SENDRECV: recorded_sendrecv}),
            patched(Team, __init__=recorded_form, close=lambda team: None),
        ):
            yield

    @contextlib.contextmanager
    def playing(self, folder):
        """What the rank would write into the master's file goes into one in the `folder`."""
        left, write, scrap = deque(self.received), parallel_files._write, folder / f"scrap-{os.getpid()}"
        scrap.touch()
        form, teams = Team.__init__, []

        def fill(buffers):
            for buffer, data in zip(buffers, left.popleft(), strict=True):
                for piece in pieces(buffer):
                    if len(piece) == len(data):  # what a rank itself broadcasts may pickle to another length
                        piece[:] = data

        def same_team(team, *arguments, **keywords):
            if teams:
                return form(team, *arguments, **keywords)
            teams.append(team)
            vars(team).update(vars(self.team))
            return fresh_registry(team)

        played = {
            "_collective": lambda peers, name, *arguments: fill([filled_by(name, arguments)]),
            SENDRECV: lambda peers, outgoing, incoming: fill(incoming.values()),
        }
        with (
            patched(Peers, **played),
            patched(Team, __init__=same_team, close=lambda team: None),
            patched(parallel_files, _write=lambda path, *rest: write(scrap, *rest)),
        ):
            yield
        scrap.unlink()
        assert not left, "the replay has taken another way"
