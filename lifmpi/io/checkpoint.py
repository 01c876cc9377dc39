"""A fit's finished evaluations, in a JSON file that is replaced whole after each of them."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi import progress
from lifmpi.errors import InputError
from lifmpi.io.table import PathLike
from lifmpi.io.writing import replacing
from lifmpi.observations import Observations

FORMAT = 1
Entries = dict[str, dict[str, np.ndarray]]


class Checkpoint:
    """`options` is JSON. Leaving out what has its default keeps a checkpoint valid when a release adds an option."""

    def __init__(self, out: PathLike, observations: Observations, options: dict[str, Any]) -> None:
        self.path = Path(os.path.expanduser(out) + ".checkpoint")
        self.is_current = True  # False while writing fails
        self._identity = {"data": _digest(observations), "options": json.loads(json.dumps(options))}
        self._encoded: dict[str, str] = {}

    def read(self) -> Entries:
        """Return the entries, or none if there is no file. Refuse those of other data or options."""
        if not self.path.exists():
            return {}
        way_out = "Leave out --resume to start afresh"
        try:
            record = json.loads(self.path.read_bytes())
            if record["format"] > FORMAT:
                raise InputError(f"{self.path} has the newer format {record['format']}: upgrade lifmpi. {way_out}")
            if record["data"] != self._identity["data"]:
                raise InputError(f"{self.path} is the checkpoint of other data. {way_out}")
            then, now = record["options"], self._identity["options"]
            changed = [name.replace("_", "-") for name in sorted({*then, *now}) if then.get(name) != now.get(name)]
            if changed:
                raise InputError(
                    f"{self.path} is a checkpoint with other options (--{', --'.join(changed)}). {way_out}"
                )
            return {
                key: {name: np.array(numbers, dtype=float).reshape(shape) for name, (shape, numbers) in entry.items()}
                for key, entry in record["entries"].items()
            }
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read the checkpoint {self.path}: it is damaged ({error}). {way_out}") from None

    def write(self, entries: Entries) -> None:
        """Replace the file. If that fails, the older one stays and the fit goes on."""
        for key in entries.keys() - self._encoded.keys():
            entry = {name: (array.shape, array.ravel().tolist()) for name, array in entries[key].items()}
            self._encoded[key] = f"{json.dumps(key)}: {json.dumps(entry)}"
        head = json.dumps({"format": FORMAT, "kind": "checkpoint", **self._identity})[:-1]
        try:
            with replacing(self.path) as temporary:
                temporary.write_text(
                    head + ', "entries": {\n' + ",\n".join(map(self._encoded.__getitem__, entries)) + "}}\n"
                )
            self.is_current = True
        except InputError as error:
            if self.is_current:
                progress.note(f"warning: {error}. The fit goes on without a new checkpoint")
            self.is_current = False

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


def _digest(observations: Observations) -> str:
    digest = hashlib.sha256(str(observations.lonlat).encode())
    for array in (observations.coords, observations.values, observations.covariates, observations.noise_sd):
        if array is not None and array.size:
            digest.update(str(array.shape).encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
