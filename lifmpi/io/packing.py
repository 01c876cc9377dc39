"""Fill values and packing, as the CF conventions declare them in NetCDF and HDF5 attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_FILL_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata", "_NoData")
_UNWRITTEN = 9.969209968386869e36  # what NetCDF leaves in floating-point cells that were never written


def unpack(stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return stored · scale_factor + add_offset, with NaN for fill values and outside the valid range.

    xarray would ignore the valid range and the default fill value, and may unpack in single precision.
    """
    if stored.dtype.kind not in "iuf":
        return stored
    gaps = np.zeros(stored.shape, dtype=bool)
    fills = [fill for name in _FILL_ATTRIBUTES for fill in _numbers(attributes, name)]
    for fill in [*fills, _UNWRITTEN]:
        gaps |= equals(stored, fill)
    signed = stored.dtype
    unsigned = signed.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower()
    if unsigned:
        stored = stored.view(signed.str.replace("i", "u"))
    scale, offset = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    values = stored
    if scale.size or offset.size:
        values = stored.astype(float) * float(scale[0] if scale.size else 1) + float(offset[0] if offset.size else 0)
    span = _numbers(attributes, "valid_range")
    for limit, beyond in (
        (span[:1] if span.size else _numbers(attributes, "valid_min"), np.less),
        (span[1:] if span.size else _numbers(attributes, "valid_max"), np.greater),
    ):
        if limit.size and limit.dtype.kind == "f" and signed.kind != "f":
            # Against the conventions, many files give the range of packed integers in unpacked units.
            gaps |= beyond(values, limit[0]) & ~np.isclose(values, limit[0], rtol=1e-6, atol=0)
        elif limit.size:
            same_type = unsigned or signed.kind == "f"
            gaps |= beyond(stored, limit.astype(stored.dtype)[0] if same_type else limit[0])
    return np.where(gaps, np.nan, values) if gaps.any() else values


def equals(column: np.ndarray, value: float) -> np.ndarray:
    """Compare in the column's own precision, in which -999.9 is another number than in double precision."""
    with np.errstate(over="ignore"):
        return column == (column.dtype.type(value) if column.dtype.kind == "f" else value)


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    found = np.ravel(attributes.get(name, ()))
    try:
        return found if found.dtype.kind in "iuf" else found.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)
