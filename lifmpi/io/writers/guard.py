"""The one check of outputs, before any work: each can be written, and none is a file that has been or will be read."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from lifmpi.io.formats.detection import linked_files
from lifmpi.io.sources import File, find_files
from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import real_path
from lifmpi.io.writers.outputs import SIDE_FILES, check_output
from lifmpi.model.fitted import FittedModel, Stamp
from lifmpi.system.errors import InputError

# By the flag or keyword that gives it: a path or None, and the endings that it may have.
Outputs = Mapping[str, tuple[PathLike | None, Sequence[str]]]

_BESIDE = ("", ".checkpoint", ".checkpoint.previous", *SIDE_FILES)  # what is replaced or deleted along with an output


def guard_outputs(outputs: Outputs, inputs: Iterable[PathLike] = (), fit: FittedModel | None = None) -> None:
    """`inputs` are files, folders or patterns. All that the `fit` has read counts too."""
    paths = {flag: path for flag, (path, _) in outputs.items() if path}
    touched = {File.at(f"{os.fspath(path)}{ending}"): path for path in paths.values() for ending in _BESIDE}
    at_risk = {file: path for file, path in touched.items() if file.stamp}
    known = [*stamps_of(inputs), *(fit.inputs if fit else ())] if at_risk else []
    for file, path in at_risk.items():
        for source in _same_files(file, known):
            raise InputError(f"cannot write {path}: it is the input {source}. Choose another name")
    flags: dict[os.PathLike, str] = {}
    for flag, path in paths.items():
        check_output(path, outputs[flag][1])
        if (other := flags.setdefault(real_path(path), flag)) != flag:
            raise InputError(f"{other} and {flag} both name {path}: give each its own file")


def stamps_of(inputs: Iterable[PathLike]) -> tuple[Stamp, ...]:
    """Return the files that these paths stand for. What is wrong with a path is left for its reader to say."""
    files: list[File] = []
    for path in inputs:
        with suppress(InputError):
            files += find_files(path, may_repeat=True)
    return tuple(Stamp(file.path, *file.stamp) for file in files if file.stamp)


def _same_files(file: File, known: Sequence[Stamp]) -> Iterator[str]:
    """Yield the inputs that `file` is, or is a part of.

    A saved fit that was moved has wrong paths to its data, so a file with the same name, size and time counts too.
    """
    name = os.path.basename(os.path.realpath(file.path))
    for source in known:
        if _is_same(file.path, source.path) or (name, file.stamp) == (os.path.basename(source.path), source[1:]):
            yield os.path.relpath(source.path) if os.path.exists(source.path) else file.name
    if name.lower().endswith((".csv", ".gz", ".html")):  # never a part of a mosaic, which is slow to look into
        return
    for source in known:
        if any(_is_same(file.path, part) for part in linked_files(source.path)):
            yield f"{file.name}, a part of {source.path}"


def _is_same(one: str, other: str) -> bool:
    return os.path.exists(other) and os.path.samefile(one, other)
