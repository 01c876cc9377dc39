"""A fit's finished evaluations, in a JSON file that is replaced whole after each of them.

The file before it is kept too, in case the newest is damaged on disk.
"""

import functools
import glob
import hashlib
import json
import os
import platform
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import lifmpi
from lifmpi.data.observations import Observations
from lifmpi.estimators.settings import METHODS
from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import replacing
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import digest
from lifmpi.parallel.routing import stream_rows
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import InputError

FORMAT = 2  # format 1 has another digest of the data, which depends on the order of the rows
Entries = dict[str, dict[str, np.ndarray]]

_WAY_OUT = "Leave out --resume to start afresh, or delete the checkpoint"


class Checkpoint:
    """The checkpoint beside the output `out`. It is valid for one set of data, options and code.

    `options` must be JSON. Leaving out defaults keeps a checkpoint valid when a release adds an option. The `team` is
    needed if the observations are distributed over one.
    """

    def __init__(
        self, out: PathLike, observations: Observations, options: dict[str, Any], team: Team | None = None
    ) -> None:
        ranks = team or Team(threads=1)
        self._format_1_digest = lambda: ranks.run(_format_1_digest, observations, ranks.peers)
        self._out = Path(os.path.expanduser(out))
        self.path = Path(f"{self._out}.checkpoint")
        self.previous = Path(f"{self.path}.previous")
        self.is_current = True  # False while writing fails
        self.written_with: str | None = None  # describes the stored processor or libraries, if they differ from ours
        self._is_valid = False  # whether the file at `path` is this fit's, and worth keeping
        self._has_read = False
        self._arithmetic = _arithmetic()
        self._identity = {
            "code": code_digest(),
            "data": ranks.run(_data_digest, observations, ranks.peers),
            "options": json.loads(json.dumps(options)),
        }
        self._encoded: dict[str, tuple[dict[str, np.ndarray], str]] = {}

    def read(self) -> Entries:
        """Return the entries, or none if there is no file. Refuse those of other data or options."""
        if not self.path.exists():
            return {}
        try:
            record, entries = self._load(self.path)
            self._is_valid = True
        except InputError as error:
            # Both files are of one fit, so if only the older suits, the newer is damaged, whatever it seems to be.
            try:
                record, entries = self._load(self.previous)
            except InputError:
                raise error from None
            progress.warn(f"{self.path} is damaged, so the fit goes on from {self.previous}")
        if record["code"] != self._identity["code"]:
            # Its evaluations may be of another ordering or filter, and must not be mixed with ours.
            progress.warn(f"{self.path} was written by another version of lifmpi, so the fit starts afresh")
            self._is_valid = False
            return {}
        for name, ours in reversed(self._arithmetic.items()):
            if record.get(name, ours) != ours:
                what = "on another kind of processor" if name == "processor" else "with other libraries"
                self.written_with = f"{what} ({record[name]}, not {ours})"
        self._has_read = True
        return entries

    def write(self, entries: Entries) -> None:
        """Replace the file. If that fails, the older one stays and the fit goes on."""
        # A key can return with other numbers, when a fit starts again.
        known = {key: pair for key, pair in self._encoded.items() if entries.get(key) is pair[0]}
        self._encoded = {key: known.get(key) or (entry, _encode(key, entry)) for key, entry in entries.items()}
        body = ",\n".join(text for _, text in self._encoded.values())
        head = {"format": FORMAT, "kind": "checkpoint", **self._identity, **self._arithmetic}
        try:
            with replacing(self.path) as temporary:
                opening = json.dumps({**head, "checksum": _checksum(body)})[:-1]
                temporary.write_text(opening + ', "entries": {\n' + body + "}}\n")
                self._keep_previous()
            self.is_current = self._is_valid = True
        except InputError as error:
            if self.is_current:
                progress.warn(f"{error}. The fit goes on without a new checkpoint")
            self.is_current = False

    def remove(self) -> None:
        """Delete both files, and the temporary files that a kill in the middle of `replacing` left behind."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
            self.previous.unlink(missing_ok=True)
            for target in (self.path, self._out):
                for leftover in target.parent.glob(f".partial-{'?' * 12}-{glob.escape(target.name)}"):
                    leftover.unlink()

    def _keep_previous(self) -> None:
        """Give the present file a second name, so that there is never a moment without a checkpoint."""
        with suppress(OSError):
            if self._is_valid or not self._has_read:  # otherwise the fit has resumed from the previous file
                self.previous.unlink(missing_ok=True)
            if self._is_valid:
                try:
                    os.link(self.path, self.previous)
                except OSError:  # a file system without hard links
                    shutil.copy(self.path, self.previous)

    def _load(self, path: Path) -> tuple[dict[str, Any], Entries]:
        try:
            record = json.loads(path.read_bytes())
            self._check(record)
            entries = {
                key: {name: np.array(numbers, dtype=float).reshape(shape) for name, (shape, numbers) in entry.items()}
                for key, entry in record["entries"].items()
            }
            if record["checksum"] != _checksum(",\n".join(_encode(*item) for item in entries.items())):
                raise ValueError("wrong checksum")
            if "code" not in record:
                raise KeyError("code")
            return record, entries
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {path}: {error.strerror}. {_WAY_OUT}") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read the checkpoint {path}: it is damaged ({error}). {_WAY_OUT}") from None

    def _check(self, record: dict[str, Any]) -> None:
        if record["format"] > FORMAT:
            raise InputError(f"{self.path} has the newer format {record['format']}: upgrade lifmpi. {_WAY_OUT}")
        if record["data"] != (self._format_1_digest() if record["format"] == 1 else self._identity["data"]):
            raise InputError(f"{self.path} is the checkpoint of other data. {_WAY_OUT}")
        then, now = record["options"], self._identity["options"]
        # Earlier releases also stored the settings that were given at their defaults.
        method = METHODS.get(then.get("method"))
        then = {name: one for name, one in then.items() if name in now or getattr(method, name, None) != one}
        changed = [name.replace("_", "-") for name in sorted({*then, *now}) if then.get(name) != now.get(name)]
        if changed:
            raise InputError(f"{self.path} is a checkpoint with other options (--{', --'.join(changed)}). {_WAY_OUT}")


@functools.cache
def code_digest() -> str:
    """Identify the package by its source, since an install from a clone changes without a new version number."""
    sources = hashlib.sha256()
    for source in sorted(Path(lifmpi.__file__).parent.rglob("*.py")):
        sources.update(source.read_bytes())
    return sources.hexdigest()


def _arithmetic() -> dict[str, str]:
    """Name what decides the last bits of an evaluation, besides lifmpi's own code."""
    import llvmlite
    import scipy

    from lifmpi.linalg.loader import processor

    return {
        "processor": f"{platform.machine()} {processor()[0]}",
        "libraries": " ".join(f"{library.__name__} {library.__version__}" for library in (np, scipy, llvmlite)),
    }


def _data_digest(observations: Observations, peers: Peers) -> str:
    """A fit does not depend on the order of the rows, and neither does this."""
    noise = [] if observations.noise_sd is None else [observations.noise_sd[:, None]]
    arrays = [observations.coords, observations.values, observations.covariates, *noise]
    arrays += [column[:, None] for column in observations.extras.values()]
    form = [observations.lonlat, peers.count(len(arrays[0])), *(array.shape[1] for array in arrays)]
    return _checksum(f"{form} {digest(peers, arrays)}")


def _format_1_digest(observations: Observations, peers: Peers) -> str:
    """Return the digest of format 1."""
    data, count = hashlib.sha256(str(observations.lonlat).encode()), peers.count(len(observations.coords))
    for array in (observations.coords, observations.values, observations.covariates, observations.noise_sd):
        if array is not None and all(array.shape[1:]):
            data.update(str((count, *array.shape[1:])).encode())
            for _, rows in stream_rows(peers, array):
                data.update(rows.tobytes())
    return data.hexdigest()


def _encode(key: str, entry: dict[str, np.ndarray]) -> str:
    """Python prints the shortest digits that read back as the same bits."""
    arrays = {name: (array.shape, array.ravel().tolist()) for name, array in entry.items()}
    return f"{json.dumps(key)}: {json.dumps(arrays)}"


def _checksum(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()
