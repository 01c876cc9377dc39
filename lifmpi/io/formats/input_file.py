"""An open file as a reader gets it: seekable, and out of any compression or archive around it."""

import io
import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from lifmpi.io.table import EVERYTHING, Note, Selection, silent

ZIP, SHAPEFILE = b"PK\x03\x04", b"\0\0\x27\x0a"  # the first bytes of each
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_USUAL_RATIO = 3  # of unpacked to packed size, for digits


@dataclass(frozen=True)
class InputFile:
    path: Path
    stream: BinaryIO  # at its start
    size: int  # in bytes. It is an estimate for a compressed file
    stack: ExitStack  # closed when the table is no longer needed
    note: Note
    select: Selection

    @classmethod
    def open(cls, path: Path, stack: ExitStack, note: Note = silent, select: Selection = EVERYTHING) -> "InputFile":
        stream: BinaryIO = stack.enter_context(path.open("rb"))
        if not stream.seekable():  # a pipe
            stream = io.BytesIO(stream.read())
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        return cls(path, stream, size, stack, note, select)

    @property
    def is_on_disk(self) -> bool:
        """Whether the stream is the file at `path` itself, which can be opened by name, mapped, or read in parts."""
        return isinstance(self.stream, io.BufferedReader)

    @cached_property
    def head(self) -> bytes:
        """The first bytes, enough for an HDF5 signature behind MATLAB's block of 512."""
        return self.peek(520)

    def peek(self, count: int) -> bytes:
        data = self.stream.read(count)
        self.stream.seek(0)
        return data

    @cached_property
    def archive(self) -> Any:
        """The file as a `ZipFile`, or None if it is not one."""
        if not self.head.startswith(ZIP):
            return None
        import zipfile

        return self.stack.enter_context(zipfile.ZipFile(self.stream))

    @property
    def members(self) -> list[str]:
        """The names of the files in a zip archive, or [] for any other file."""
        names = self.archive.namelist() if self.archive else []
        return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]

    def unpacked(self) -> "InputFile":
        """Return what is inside a compressed file or a zip of one file, or else this file."""
        file = self
        for signature, module in _COMPRESSIONS.items():
            if self.head.startswith(signature):
                size = self._gzip_size() if module == "gzip" else _USUAL_RATIO * self.size
                file = replace(
                    self, stream=self.stack.enter_context(import_module(module).open(self.stream)), size=size
                )
        match file.members:
            case [name] if not name.endswith((".npy", ".zip")) and not name.lower().endswith(".shp"):
                stream = self.stack.enter_context(file.archive.open(name))
                return replace(self, stream=stream, size=file.archive.getinfo(name).file_size).unpacked()
        return file

    def _gzip_size(self) -> int:
        """Return the size that a gzip file declares, if believable: it wraps at 4 GB, and is noise if truncated."""
        self.stream.seek(max(self.size - 4, 0))
        declared = int.from_bytes(self.stream.read(4), "little")
        self.stream.seek(0)
        return declared if self.size <= declared <= 30 * self.size else _USUAL_RATIO * self.size
