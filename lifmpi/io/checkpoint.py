"""A fit's finished evaluations, in a JSON file that is replaced whole after each of them."""

import glob
import hashlib
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.io.table import PathLike
from lifmpi.io.writing import replacing
from lifmpi.runtime.errors import InputError

FORMAT = 1
Entries = dict[str, dict[str, np.ndarray]]

_LOG = logging.getLogger("lifmpi")  # its warnings show under --quiet too
_WAY_OUT = "Leave out --resume to start afresh"


class Checkpoint:
    """`options` is JSON. Leaving out what has its default keeps a checkpoint valid when a release adds an option."""

    def __init__(self, out: PathLike, observations: Observations, options: dict[str, Any]) -> None:
        self._out = Path(os.path.expanduser(out))
        self.path = Path(f"{self._out}.checkpoint")
        self.is_current = True  # False while writing fails
        self._identity = {
            "code": code_digest(),
            "data": _data_digest(observations),
            "options": json.loads(json.dumps(options)),
        }
        self._encoded: dict[str, str] = {}

    def read(self) -> Entries:
        """Return the entries, or none if there is no file. Refuse those of other data or options."""
        if not self.path.exists():
            return {}
        try:
            record = json.loads(self.path.read_bytes())
            self._check(record)
            entries = {
                key: {name: np.array(numbers, dtype=float).reshape(shape) for name, (shape, numbers) in entry.items()}
                for key, entry in record["entries"].items()
            }
            if record["checksum"] != _checksum(",\n".join(_encode(*item) for item in entries.items())):
                raise ValueError("wrong checksum")
            same_code = record["code"] == self._identity["code"]
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the checkpoint {self.path}: {error.strerror}. {_WAY_OUT}") from None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read the checkpoint {self.path}: it is damaged ({error}). {_WAY_OUT}") from None
        if not same_code:  # its evaluations may be of another ordering or filter, and must not be mixed with ours
            _LOG.warning(f"warning: {self.path} was written by another version of lifmpi, so the fit starts afresh")
        return entries if same_code else {}

    def write(self, entries: Entries) -> None:
        """Replace the file. If that fails, the older one stays and the fit goes on."""
        self._encoded = {key: self._encoded.get(key) or _encode(key, entry) for key, entry in entries.items()}
        body = ",\n".join(self._encoded.values())
        head = json.dumps({"format": FORMAT, "kind": "checkpoint", **self._identity, "checksum": _checksum(body)})
        try:
            with replacing(self.path) as temporary:
                temporary.write_text(head[:-1] + ', "entries": {\n' + body + "}}\n")
            self.is_current = True
        except InputError as error:
            if self.is_current:
                _LOG.warning(f"warning: {error}. The fit goes on without a new checkpoint")
            self.is_current = False

    def remove(self) -> None:
        """Delete the file, and the temporary files that a kill in the middle of `replacing` left behind."""
        with suppress(OSError):
            self.path.unlink(missing_ok=True)
            for target in (self.path, self._out):
                for leftover in target.parent.glob(f".partial-{'?' * 12}-{glob.escape(target.name)}"):
                    leftover.unlink()

    def _check(self, record: dict[str, Any]) -> None:
        if record["format"] > FORMAT:
            raise InputError(f"{self.path} has the newer format {record['format']}: upgrade lifmpi. {_WAY_OUT}")
        if record["data"] != self._identity["data"]:
            raise InputError(f"{self.path} is the checkpoint of other data. {_WAY_OUT}")
        then, now = record["options"], self._identity["options"]
        changed = [name.replace("_", "-") for name in sorted({*then, *now}) if then.get(name) != now.get(name)]
        if changed:
            raise InputError(f"{self.path} is a checkpoint with other options (--{', --'.join(changed)}). {_WAY_OUT}")


def code_digest() -> str:
    """Identify the package by its source, since an install from a clone changes without a new version number."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _data_digest(observations: Observations) -> str:
    digest = hashlib.sha256(str(observations.lonlat).encode())
    for array in (observations.coords, observations.values, observations.covariates, observations.noise_sd):
        if array is not None and array.size:
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _encode(key: str, entry: dict[str, np.ndarray]) -> str:
    """Python prints the shortest digits that read back as the same bits."""
    arrays = {name: (array.shape, array.ravel().tolist()) for name, array in entry.items()}
    return f"{json.dumps(key)}: {json.dumps(arrays)}"


def _checksum(body: str) -> str:
    return hashlib.sha256(body.encode()).hexdigest()
