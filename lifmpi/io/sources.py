"""The files of a data set: found from names, folders and patterns, with the first one opened on the master."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple, TypeVar

from lifmpi.io.columns.partitions import with_partitions
from lifmpi.io.columns.wide_form import melted
from lifmpi.io.errors import NoRows, naming
from lifmpi.io.formats.detection import open_file
from lifmpi.io.table import EVERYTHING, Note, PathLike, Selection, Table
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError

Paths = PathLike | Sequence[PathLike]
Result = TypeVar("Result")

_METADATA = ("names", "kinds", "named", "row_word", "raster", "units", "selected", "zones")  # fields of `Table`
# What GIS software and Spark leave beside data.
_SIDE_FILE = re.compile(r"^[._]|\.(aux\.xml|ovr|msk|tfw|prj|shx|dbf|cpg|sbn|sbx|qix|qmd|crc|lax|md)$", re.IGNORECASE)


class File(NamedTuple):
    name: str  # as messages give it
    path: str
    stamp: tuple[int, int] | None  # size and time of change; None for a pipe, or for what is not there
    folders: tuple[str, ...] = ()  # those between the root of its data set and the file, which may be partitions

    @classmethod
    def at(cls, name: PathLike) -> "File":
        path = os.path.abspath(os.path.expanduser(name))
        return cls(os.fspath(name), path, _stamp(path))

    def table(self, stack: ExitStack, note: Note, select: Selection, time: str) -> Table:
        table = with_partitions(open_file(self.name, stack, note, self.path, select), self.folders)
        return melted(table, time, note)

    def is_here(self) -> bool:
        """Say whether this rank sees the file that the master has seen."""
        return self.stamp is not None and _stamp(self.path) == self.stamp


@dataclass(frozen=True)
class Source:
    """An open data set."""

    files: list[File]
    first: Table  # the first file's. Only the master's can be loaded; the other ranks have just its metadata
    peers: Peers
    select: Selection
    time: str = ""  # the name of the time column, which a table in wide form is given

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the files if there are several, and otherwise ()."""
        return tuple(file.name for file in self.files) if len(self.files) > 1 else ()

    def decide(self, function: Callable[[Table], Result]) -> Result:
        """Collective: apply a function to the first table on the master, and broadcast its result."""
        with naming(self.files[0].name):
            return self.peers.on_master(lambda: function(self.first))


@contextmanager
def open_source(
    paths: Paths, note: Note, peers: Peers, select: Selection = EVERYTHING, time: str = ""
) -> Iterator[Source]:
    """Collective. An `InputError` from the block gets a name in front: the file's, or else the data set's."""
    with ExitStack() as stack:
        opened: list[Table] = []

        def open_first() -> tuple[list[File], dict]:
            files = find_files(paths)
            while not opened:
                try:
                    opened.append(files[0].table(stack, note, select, time))
                except NoRows:
                    if len(files) == 1:
                        raise
                    note(f"{files.pop(0).name} has no rows of data, and is passed over")
            return files, {name: getattr(opened[0], name) for name in _METADATA}

        files, metadata = peers.on_master(open_first)
        first = opened[0] if opened else Table(load=lambda chosen, part: iter(()), **metadata)
        if len(files) > 1:
            note(f"reading {len(files):,} files as one data set")
        given = _as_list(paths)
        with naming(given[0] if len(given) == 1 else f"{given[0]} and {len(given) - 1:,} more"):
            yield Source(files, first, peers, select, time)


def find_files(paths: Paths, may_repeat: bool = False) -> list[File]:
    """Return the files that are named, that lie in a named folder or below it, or that match a pattern."""
    files: dict[str, File] = {}
    for given in _as_list(paths):
        path, names = os.path.expanduser(given), [given]
        if os.path.isdir(path):
            names = _in_folder(path)
            if not names:
                raise InputError(f"{given}: it is a folder with no files of data in it")
        elif not os.path.lexists(path) and re.search(r"[*?[]", path):
            found = [name for name in glob.glob(path, recursive=True) if not os.path.isdir(name)]
            names = sorted((name for name in found if not _SIDE_FILE.search(os.path.basename(name))), key=_natural)
            if not names:
                raise InputError(f"{given}: no such file, and none matches it as a pattern")
        for file in map(File.at, names):
            if files.setdefault(os.path.realpath(file.path), file) is not file and not may_repeat:
                first = files[os.path.realpath(file.path)].name
                alias = "" if first == file.name else f", which is also {file.name},"
                raise InputError(f"{first}{alias} is given twice")
    named = [os.path.abspath(os.path.expanduser(path)) for path in _as_list(paths)]
    folders = [*filter(os.path.isdir, named), *(os.path.dirname(file.path) for file in files.values())]
    root = os.path.commonpath(folders or [os.sep])
    return [file._replace(folders=PurePath(file.path).relative_to(root).parts[:-1]) for file in files.values()]


def _as_list(paths: Paths) -> list[str]:
    return [os.fspath(paths)] if isinstance(paths, str | os.PathLike) else [os.fspath(path) for path in paths]


def _in_folder(folder: str) -> list[str]:
    names = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        names += [os.path.join(parent, name) for name in files if not _SIDE_FILE.search(name)]
    return sorted(names, key=_natural)


def _natural(name: str) -> list[str | int]:
    """Put part-2 before part-10."""
    return [int(word) if at % 2 else word for at, word in enumerate(re.split(r"([0-9]+)", name))] + [name]


def _stamp(path: str) -> tuple[int, int] | None:
    if not os.path.isfile(path) or path.startswith(("/dev/fd/", "/dev/stdin", "/proc/")):  # each process has its own
        return None
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns
