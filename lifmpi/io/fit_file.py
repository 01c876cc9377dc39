"""Saved fits: HDF5 with the data as arrays and the rest as JSON, all under checksums."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.io import hdf5
from lifmpi.io.table import PathLike
from lifmpi.io.writing import replacing
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.trend import Trend
from lifmpi.runtime.errors import InputError

# Format 2 may hold several structures, and adds the warnings' codes.
FORMAT = 2
_ARRAYS = ("coords", "values", "covariates", "noise_sd")
_LABELS = ("coord_names", "value_names", "covariate_names", "crs", "swapped", "time_units")


def save_fit(fit: FittedModel, path: PathLike) -> None:
    observations = fit.observations
    record = {
        "summary": fit.to_dict(),
        "labels": {name: getattr(observations, name) for name in _LABELS},
        "trend": dataclasses.asdict(fit.trend),
        "coefficients": fit.scaled_coefficients,
        "coefficient_covariance": fit.coefficient_covariance,
        "trace": fit.trace,
        "warning_codes": fit.warning_codes,
    }
    arrays = {name: getattr(observations, name) for name in _ARRAYS}
    arrays["json"] = np.frombuffer(json.dumps(plain(record)).encode(), dtype=np.uint8)
    # The 1.10 layout has checksums on its own structures too. With a chunk cache, a full disk crashes HDF5 on closing.
    with replacing(path) as temporary, hdf5.creating(temporary, libver=("v110", "v110"), rdcc_nbytes=0) as file:
        file.attrs.update({"format": FORMAT, "kind": np.bytes_("fit")})
        for name, array in arrays.items():
            if array is not None and array.size:
                rows = min(len(array), max(1, 2**20 // array[:1].nbytes))
                file.create_dataset(name, data=array, chunks=(rows, *array.shape[1:]), fletcher32=True)


def load_fit(path: PathLike) -> FittedModel:
    """Return the fit that `Fit.save` or `lifmpi fit --out` wrote."""
    if not os.path.isfile(os.path.expanduser(path)):
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with hdf5.reading(os.path.expanduser(path)) as file:
            if file.attrs.get("kind") not in (b"fit", "fit"):
                raise InputError(f"{path} is not a saved fit: make one with `lifmpi fit DATA --out FILE.h5`")
            if file.attrs["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {file.attrs['format']}, which is newer than the {FORMAT} that this lifmpi "
                    "reads: upgrade lifmpi"
                )
            arrays = {name: file[name][()] if name in file else None for name in _ARRAYS}
            record = json.loads(file["json"][()].tobytes())
            return _rebuild(_from_format_1(record) if file.attrs["format"] == 1 else record, arrays)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"cannot read {path}: permission to read it is denied") from None
    except (OSError, RuntimeError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"cannot read {path}: it is damaged, or not a saved fit ({error})") from None


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    """Recover from their words the codes of the warnings that are acted on."""
    beginnings = {"no spatial correlation": "no-correlation", "the optimiser did not": "not-converged"}
    warnings = record["summary"]["warnings"]
    codes = {text: code for text in warnings for words, code in beginnings.items() if text.startswith(words)}
    return {**record, "warning_codes": codes}


def _rebuild(record: dict[str, Any], arrays: dict[str, Any]) -> FittedModel:
    summary, labels = record["summary"], _with_tuples(record["labels"])
    del summary["format"]
    if arrays["covariates"] is None:
        arrays["covariates"] = np.empty((summary["n"], 0))
    for name, columns in (("coords", "coord_names"), ("values", "value_names"), ("covariates", "covariate_names")):
        if arrays[name].shape != (summary["n"], len(labels[columns])):
            raise ValueError(f"its {name} have the wrong shape")
    observations = Observations(**arrays, **labels, lonlat=summary["lonlat"], dropped=summary["dropped"])
    coefficients, covariance = np.array(record["coefficients"], dtype=float), record["coefficient_covariance"]
    if covariance is not None:
        covariance = np.array(covariance, dtype=float).reshape(*coefficients.shape, coefficients.shape[-1])
    trend = Trend(**_with_tuples(record["trend"]))
    return FittedModel(
        **summary,
        observations=observations,
        trend=trend,
        scaled_coefficients=coefficients,
        coefficient_covariance=covariance,
        trace=record["trace"],
        warning_codes=record["warning_codes"],
    )


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
