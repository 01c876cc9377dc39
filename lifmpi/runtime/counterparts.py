"""Objects that exist on every rank, so that a message names them and does not carry them."""

import io
import pickle
import weakref
from typing import Any

Key = tuple[int, int]


class Counterparts:
    """Every rank adds its counterparts in the same order. A worker keeps one for as long as the master does."""

    def __init__(self, is_master: bool) -> None:
        self._is_master = is_master
        self._call = self._count = 0
        self._keys: dict[int, Key] = {}
        self._known: weakref.WeakValueDictionary[Key, Any] = weakref.WeakValueDictionary()
        self._objects: dict[Key, Any] = {}
        self._new: list[Key] = []
        self._released: list[Key] = []

    def begin_call(self) -> None:
        """Counting afresh in each call keeps the ranks in step after one that failed on some of them."""
        self._call, self._count = self._call + 1, 0

    def end_call(self) -> None:
        """Hold on to what has outlived the call, until the master lets go of its own."""
        if not self._is_master:
            self._objects |= {key: kept for key in self._new if (kept := self._known.get(key)) is not None}
        self._new = []

    def add(self, counterpart: Any) -> None:
        self._count += 1
        key = self._call, self._count
        self._keys[id(counterpart)], self._known[key] = key, counterpart
        self._new.append(key)
        weakref.finalize(counterpart, self._release, id(counterpart), key)

    def key_of(self, counterpart: Any) -> Key:
        return self._keys[id(counterpart)]

    def named(self, key: Key) -> Any:
        return self._known[key]

    def pack(self, message: Any) -> bytes:
        buffer = io.BytesIO()
        pickler = _Pickler(buffer, pickle.HIGHEST_PROTOCOL)
        pickler.keys, released, self._released = self._keys, self._released, []
        pickler.dump((released, message))
        return buffer.getvalue()

    def unpack(self, packed: bytes) -> Any:
        unpickler = _Unpickler(io.BytesIO(packed))
        unpickler.objects = self._objects
        released, message = unpickler.load()
        for key in released:
            self._objects.pop(key, None)
        return message

    def _release(self, identity: int, key: Key) -> None:
        self._keys.pop(identity, None)
        if self._is_master:
            self._released.append(key)


class _Pickler(pickle.Pickler):
    keys: dict[int, Key]

    def persistent_id(self, part: Any) -> Key | None:
        return self.keys.get(id(part))


class _Unpickler(pickle.Unpickler):
    objects: dict[Key, Any]

    def persistent_load(self, key: Key) -> Any:
        return self.objects[key]
