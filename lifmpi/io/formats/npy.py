"""NumPy's .npy, which holds a matrix or an array of records, and .npz, which is a zip archive of those."""

import io
from functools import cache
from typing import BinaryIO

import numpy as np

from lifmpi.io.arrays.named_arrays import NamedArray, arrays_table, record_fields
from lifmpi.io.arrays.slices import Box, read_box
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import Table
from lifmpi.system.errors import InputError


def open_table(file: InputFile) -> Table:
    if not file.archive:
        return arrays_table(_arrays("", file.stream), file.note)
    arrays = []
    for member in file.archive.namelist():
        if member.endswith(".npy"):
            arrays += _arrays(member.removesuffix(".npy"), file.stack.enter_context(file.archive.open(member)))
    return arrays_table(arrays, file.note)


def _arrays(name: str, stream: BinaryIO) -> list[NamedArray]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    is_on_disk = isinstance(stream, io.BufferedReader)

    @cache
    def whole() -> np.ndarray:
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are never loaded: save an array of numbers")
        if is_on_disk:
            return npy.open_memmap(stream.name, "r")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)

    def read(field: str | None, box: Box) -> np.ndarray:
        return read_box(whole()[field] if field else whole(), box)

    if dtype.hasobject and not name:  # a .npy is refused at once, but a member of a .npz only if it is chosen
        whole()
    return record_fields(name, shape, dtype, read, is_on_disk) if shape else []
