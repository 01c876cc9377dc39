"""Objects that exist on every rank, so that a message names them and does not carry them."""

import io
import pickle
import weakref
from typing import Any


class Counterparts:
    """Every rank adds its counterparts in the same order. A worker keeps one for as long as the master does."""

    def __init__(self, is_master: bool) -> None:
        self._is_master = is_master
        self._count = 0
        self._keys: dict[int, int] = {}
        self._objects: dict[int, Any] = {}
        self._released: list[int] = []

    def reserve(self) -> int:
        """Return the next key. Taking it before work that can fail keeps the ranks in step."""
        self._count += 1
        return self._count

    def add(self, key: int, counterpart: Any) -> None:
        if self._is_master:
            self._keys[id(counterpart)] = key
            weakref.finalize(counterpart, self._release, id(counterpart))
        else:
            self._objects[key] = counterpart

    def pack(self, message: Any) -> bytes:
        keys, buffer = self._keys, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                return keys.get(id(part))

        released, self._released = self._released, []
        Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump((released, message))
        return buffer.getvalue()

    def unpack(self, packed: bytes) -> Any:
        objects = self._objects

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                return objects[key]

        released, message = Unpickler(io.BytesIO(packed)).load()
        for key in released:
            objects.pop(key, None)
        return message

    def _release(self, identity: int) -> None:
        self._released.append(self._keys.pop(identity))
