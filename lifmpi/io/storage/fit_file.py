"""Saved fits: HDF5 with the data as arrays and the rest as JSON, all under checksums.

Each rank writes and reads its own block of the rows.
"""

import dataclasses
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.data.observations import EXTRAS, Observations
from lifmpi.data.samples import Sample
from lifmpi.io.sources import File
from lifmpi.io.table import PathLike
from lifmpi.io.writers.atomic import real_path
from lifmpi.io.writers.guard import stamps_of
from lifmpi.io.writers.parallel_files import write_hdf5
from lifmpi.model.fitted import FittedModel, Stamp, plain
from lifmpi.model.transforms import Transform
from lifmpi.model.trend import Trend
from lifmpi.parallel.peers import ALONE, Peers, require_share
from lifmpi.parallel.reductions import digest
from lifmpi.parallel.routing import even_edges, own_run
from lifmpi.system.errors import InputError

# What each format adds:
# 2. Several structures, and the warnings' codes.
# 3. Contiguous arrays under a checksum of our own, so that ranks can write them in parallel. Any choice among models, a
#    transform, classes, a sample of the empty cells, and the paths of the data and the rasters relative to the fit.
# 4. Several variables, and a time.
# 5. LIF's own estimates, the method that finished the fit, the time zone, the flags of reading, and the input files.
# 6. The prior of a ridge regression, whether the covariates were left out, and a calibration.
#    The response, with its trials, exposure or censoring, and its pseudo-data.
#    Regions with a `vary` among the settings, which make one nonstationary covariance.
FORMAT = 6
SUFFIXES = (".h5", ".hdf5")
_ARRAYS = ("coords", "values", "covariates", "noise_sd", *EXTRAS)
_LABELS = (  # the fields of `Observations` that are stored as they are
    "coord_names",
    "value_names",
    "covariate_names",
    "crs",
    "swapped",
    "time_units",
    "classes",
    "unit",
    "variables",
    "units",
    "has_time",
    "zone",
    "censored",
    "missing",
    "select",
    "ignores_covariates",
    "size_column",
)


def save_fit(fit: FittedModel, path: PathLike, peers: Peers = ALONE) -> None:
    observations = fit.observations
    columns = vars(observations) | observations.extras
    arrays = {name: columns[name] for name in _ARRAYS if name in columns}
    arrays = {name: array for name, array in arrays.items() if array is not None and all(array.shape[1:])}
    record = {
        "summary": fit.to_dict(),
        "labels": {name: getattr(observations, name) for name in _LABELS},
        "trend": dataclasses.asdict(fit.trend),
        "coefficients": fit.scaled_coefficients,
        "coefficient_covariance": fit.coefficient_covariance,
        "trace": fit.trace,
        "warning_codes": fit.warning_codes,
        "scale": dataclasses.asdict(fit.scale),
        "rasters": {name: _relative(one, real_path(path).parent) for name, one in observations.raster_paths.items()},
        "empty": observations.empty,
        "sources": [_relative(source, real_path(path).parent) for source in fit.sources],
        "inputs": [[_relative(one.path, real_path(path).parent), *one[1:]] for one in fit.inputs],
        "checksum": _checksum(arrays, peers),
    }

    def describe(file: Any) -> None:
        file.attrs.update({"format": FORMAT, "kind": np.bytes_("fit")})
        text = np.frombuffer(json.dumps(plain(record)).encode(), dtype=np.uint8)
        file.create_dataset("json", data=text, chunks=min(len(text), 2**20), fletcher32=True)

    # The 1.10 layout has checksums on its own structures too. With a chunk cache, a full disk crashes HDF5 on closing.
    write_hdf5(peers, path, arrays, describe, libver=("v110", "v110"), rdcc_nbytes=0)


def load_fit(path: PathLike, peers: Peers = ALONE) -> FittedModel:
    """Return the fit that `Fit.save` or `lifmpi fit --out` wrote."""
    file, record, columns = peers.on_master(lambda: _read_record(File.at(path)))
    count = record["summary"]["n"]
    require_share(peers, 8 * columns * count / peers.size, f"loading {path}", "use more nodes")
    edges = even_edges(count, peers.size)
    arrays = _read_own_rows(file, edges, peers)
    checksum = _checksum(arrays, peers) if "checksum" in record else None
    with peers.failing_together(), _reading_errors(file):
        if checksum != record.get("checksum"):
            raise ValueError("its data have the wrong checksum")
        fit = _rebuild(record, arrays, len(own_run(peers, edges)), real_path(file.path).parent)
    # Before format 5 a fit lists no files, so its folders and patterns are searched again.
    read = [file.path] if "inputs" in record else [file.path, *fit.sources, *fit.observations.rasters.values()]
    return dataclasses.replace(fit, inputs=(*fit.inputs, *peers.on_master(lambda: stamps_of(read))), path=file.path)


def _relative(source: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(os.path.realpath(source), folder)).as_posix()
    except ValueError:  # on another drive
        return source


def _checksum(arrays: dict[str, np.ndarray], peers: Peers) -> str:
    matrices = [array[:, None] if array.ndim == 1 else array for array in arrays.values()]
    return f"{digest(peers, matrices, int(peers.edges(len(matrices[0]))[peers.rank])):016x}"


def _read_record(source: File) -> tuple[File, dict[str, Any], int]:
    """Return the file, its JSON record, and the number of columns of all its arrays."""
    from lifmpi.io.arrays import hdf5_files  # h5py is slow to import, and saving needs it on the master alone

    path = source.name
    if source.stamp is None:
        raise InputError(f"cannot read {path}: there is no such file")
    with _reading_errors(source), hdf5_files.reading(source.path) as file:
        if file.attrs.get("kind") not in (b"fit", "fit"):
            raise InputError(f"{path} is not a saved fit: make one with `lifmpi fit DATA --out FILE.h5`")
        if file.attrs["format"] > FORMAT:
            raise InputError(
                f"{path} has format {file.attrs['format']}, which is newer than the {FORMAT} that this lifmpi "
                "reads: upgrade lifmpi"
            )
        record, names = json.loads(file["json"][()].tobytes()), [name for name in _ARRAYS if name in file]
        for name in (name for name in names if len(file[name]) != record["summary"]["n"]):
            raise ValueError(f"its {name} have the wrong shape")
        columns = sum(file[name].size // record["summary"]["n"] for name in names)
        return source, _from_format_1(record) if file.attrs["format"] == 1 else record, columns


def _read_own_rows(file: File, edges: np.ndarray, peers: Peers) -> dict[str, np.ndarray]:
    """Collective. If some ranks cannot see the file, the master reads for one rank after another."""
    if not peers.any(not (peers.is_master or file.is_here())):
        with peers.failing_together():
            return _read_rows(file, own_run(peers, edges))
    received = []
    for rank in range(peers.size):
        with peers.failing_together():
            message = {rank: _read_rows(file, range(*edges[rank : rank + 2]))} if peers.is_master else {}
        received += peers.alltoall(message)
    return received[0]


def _read_rows(source: File, rows: range) -> dict[str, np.ndarray]:
    from lifmpi.io.arrays import hdf5_files

    with _reading_errors(source), hdf5_files.reading(source.path) as file:
        return {name: file[name][rows.start : rows.stop] for name in _ARRAYS if name in file}


@contextmanager
def _reading_errors(source: File) -> Iterator[None]:
    path = source.name
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"cannot read {path}: permission to read it is denied") from None
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"cannot read {path}: it is damaged, or not a saved fit ({error})") from None


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no warning codes, so recover those that the code acts on from the warnings' text."""
    beginnings = {"no spatial correlation": "no-correlation", "the optimiser did not": "not-converged"}
    warnings = record["summary"]["warnings"]
    codes = {text: code for text in warnings for words, code in beginnings.items() if text.startswith(words)}
    return {**record, "warning_codes": codes}


def _rebuild(record: dict[str, Any], arrays: dict[str, Any], count: int, folder: Path) -> FittedModel:
    summary, labels = record["summary"], _with_tuples(record["labels"])
    del summary["format"]
    arrays = {"covariates": np.empty((count, 0)), "noise_sd": None, **arrays}
    for name, columns in (("coords", "coord_names"), ("values", "value_names"), ("covariates", "covariate_names")):
        if arrays[name].shape != (count, len(labels[columns])):
            raise ValueError(f"its {name} have the wrong shape")
    labels["extras"] = {name: arrays.pop(name) for name in EXTRAS if name in arrays}
    labels["classes"] = _with_tuples(labels.get("classes", {}))
    labels["rasters"] = {name: os.path.normpath(folder / one) for name, one in record.get("rasters", {}).items()}
    empty = record.get("empty")
    empty = empty and Sample(np.array(empty[0], dtype=float).reshape(-1, len(labels["coord_names"])), empty[1])
    observations = Observations(**arrays, **labels, empty=empty, lonlat=summary["lonlat"], dropped=summary["dropped"])
    coefficients, covariance = np.array(record["coefficients"], dtype=float), record["coefficient_covariance"]
    if covariance is not None:
        covariance = np.array(covariance, dtype=float).reshape(*coefficients.shape, coefficients.shape[-1])
    trend = Trend(**_with_tuples(record["trend"]))
    fit = FittedModel(
        **summary,
        observations=observations,
        trend=trend,
        scaled_coefficients=coefficients,
        coefficient_covariance=covariance,
        trace=record["trace"],
        warning_codes=record["warning_codes"],
        scale=Transform.stored(record.get("scale", {})),
        sources=tuple(os.path.normpath(folder / source) for source in record.get("sources", ())),
        inputs=tuple(Stamp(os.path.normpath(folder / name), *rest) for name, *rest in record.get("inputs", ())),
    )
    fit.estimates |= fit.model.endless(fit.estimates)
    return fit


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
