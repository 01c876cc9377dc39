"""Fill values and packing, as the CF conventions declare them in NetCDF and HDF5 attributes."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

FILL_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata", "_NoData")
# What NetCDF leaves in cells that were never written.
_DEFAULT_FILL = 9.969209968386869e36
_DEFAULT_FILLS = {"i2": -32767, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}


def unpack(
    stored: np.ndarray,
    attributes: Mapping[str, Any],
    netcdf: bool = False,
    everything: Callable[[], Iterable[np.ndarray]] = tuple,
) -> np.ndarray:
    """Return stored · scale_factor + add_offset, with NaN for fill values and outside the valid range.

    xarray would ignore the valid range and the default fill value, and may unpack in single precision. If `stored`
    is a part of an array, `everything` yields all the parts.
    """
    if stored.dtype.kind not in "iuf":
        return stored
    values, as_stored, as_unpacked = _decoded(stored, attributes, netcdf)
    # Some programs write a range in stored units as floats. That shows when no cell of the whole array is within it.
    misleads = as_unpacked.all() and not as_stored.all()
    misleads = misleads and all(_decoded(part, attributes, netcdf)[2].all() for part in everything())
    gaps = as_stored if misleads else as_unpacked
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _decoded(stored: np.ndarray, attributes: Mapping[str, Any], netcdf: bool) -> tuple[np.ndarray, ...]:
    """Return the values and two masks of gaps: with the valid range in stored units, and in the units of its type."""
    gaps = np.zeros(stored.shape, dtype=bool)
    fills = [fill for name in FILL_ATTRIBUTES for fill in _numbers(attributes, name)]
    for fill in [*fills, _DEFAULT_FILL]:
        gaps |= equals(stored, fill)
    if netcdf and "_FillValue" not in attributes and stored.dtype.str[1:] in _DEFAULT_FILLS:
        gaps |= stored == _DEFAULT_FILLS[stored.dtype.str[1:]]
    signed = stored.dtype
    unsigned = signed.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower()
    if unsigned:
        stored = stored.view(signed.str.replace("i", "u"))
    scale, offset = _numbers(attributes, "scale_factor"), _numbers(attributes, "add_offset")
    values = stored
    if scale.size or offset.size:
        values = stored.astype(float) * float(scale[0] if scale.size else 1) + float(offset[0] if offset.size else 0)
    span = _numbers(attributes, "valid_range")
    low, high = (span[:1], span[1:2]) if span.size else (_numbers(attributes, f"valid_{end}") for end in ("min", "max"))
    as_stored, as_unpacked = np.zeros_like(gaps), np.zeros_like(gaps)
    for limit, beyond in ((low, np.less), (high, np.greater)):
        if not limit.size:
            continue
        same_type = signed.kind == "f" or (unsigned and limit.dtype.kind != "f")
        outside = beyond(stored, limit.astype(stored.dtype)[0] if same_type else limit[0])
        as_stored |= outside
        # A limit of the stored type is in stored units, and one of the unpacked type in unpacked units.
        of_scale = any(factor.size and factor.dtype.str[1:] == limit.dtype.str[1:] for factor in (scale, offset))
        if limit.dtype.kind == "f" and limit.dtype.str[1:] != signed.str[1:] and (of_scale or signed.kind != "f"):
            outside = beyond(values, limit[0]) & ~np.isclose(values, limit[0], rtol=1e-6, atol=0)
        as_unpacked |= outside
    return values, gaps | as_stored, gaps | as_unpacked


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
