"""Handles for objects that exist on every rank, so that a message can refer to them instead of carrying them."""

import io
import pickle
import weakref
from typing import Any

Handle = tuple[int, int]  # the number of the master's call that made the object, and its number within that call


class Distributed:
    """Base class of a value of which every rank holds its own part, such as a block of rows.

    When `Team.run` returns one, it is registered. If the master then passes it to the team, each rank receives its own
    part, and no data travel. A copy, as from `dataclasses.replace`, is not registered: it is the master's part alone.
    """


class Registry:
    """This rank's registered objects by their handles. All ranks register in the same order, so handles agree.

    A worker keeps an object for as long as the master keeps its own. The `permanent` ones are there from the start.
    """

    def __init__(self, is_master: bool, *permanent: Any) -> None:
        self._is_master = is_master
        self._call = self._count = 0
        self._handles: dict[int, Handle] = {}
        self._objects: weakref.WeakValueDictionary[Handle, Any] = weakref.WeakValueDictionary()
        self._kept_alive: dict[Handle, Any] = {}
        self._new: list[Handle] = []
        self._released: list[Handle] = []
        for one in permanent:
            self.add(one)
        self._new = []

    def begin_call(self) -> None:
        """Counting afresh in each call keeps the ranks in step after one that failed on some of them."""
        self._call, self._count = self._call + 1, 0

    def end_call(self) -> None:
        """On a worker, keep what has outlived the call, until the master lets go of its own."""
        if not self._is_master:
            self._kept_alive |= {new: kept for new in self._new if (kept := self._objects.get(new)) is not None}
        self._new = []

    def add(self, local: Any) -> None:
        self._count += 1
        handle = self._call, self._count
        self._handles[id(local)], self._objects[handle] = handle, local
        self._new.append(handle)
        weakref.finalize(local, _release, self._handles, self._released, id(local), handle, self._is_master)

    def handle_of(self, local: Any) -> Handle:
        return self._handles[id(local)]

    def resolve(self, handle: Handle) -> Any:
        return self._objects[handle]

    def pack(self, message: Any) -> bytes:
        """Pickle a message with handles for registered objects. It also tells the workers what they may free."""
        buffer, released = io.BytesIO(), self._released[:]
        del self._released[: len(released)]
        pickler = _Pickler(buffer, pickle.HIGHEST_PROTOCOL)
        pickler.handles = self._handles
        pickler.dump((released, message))
        return buffer.getvalue()

    def unpack(self, packed: bytes) -> Any:
        unpickler = _Unpickler(io.BytesIO(packed))
        unpickler.objects = self._objects
        released, message = unpickler.load()
        for handle in released:
            self._kept_alive.pop(handle, None)
        return message


def _release(handles: dict[int, Handle], released: list[Handle], identity: int, handle: Handle, tell: bool) -> None:
    handles.pop(identity, None)
    if tell:
        released.append(handle)


class _Pickler(pickle.Pickler):
    handles: dict[int, Handle]

    def persistent_id(self, part: Any) -> Handle | None:
        return self.handles.get(id(part))


class _Unpickler(pickle.Unpickler):
    objects: weakref.WeakValueDictionary[Handle, Any]

    def persistent_load(self, handle: Handle) -> Any:
        return self.objects[handle]
