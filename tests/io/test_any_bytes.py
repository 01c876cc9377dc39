"""Whatever a parser of ours is given, it returns a result or raises an `InputError`. A hang meets the timeout."""

import io
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lifmpi.cli.arguments import assignments, names
from lifmpi.data.columns.censoring import advice, uncensored
from lifmpi.data.columns.classes import label_code
from lifmpi.data.columns.names import axis_role, matches
from lifmpi.data.columns.points import from_wkb, from_wkt
from lifmpi.data.times.units import DATES, convert_times, decoded_dates
from lifmpi.io.arrays.grid_mapping import mappings_in
from lifmpi.io.table import WHOLE
from lifmpi.io.text.delimited import open_text
from lifmpi.io.text.numbers import kind_of, parse_column
from lifmpi.io.time_steps import parsed_times
from lifmpi.system.errors import InputError

WORDS = [
    *"0123456789,;.-+/:<>\"'()#%eTZ =x\t\n\r\0é²٣",
    "2024-02-30",
    "2024-01-31",
    "31/12/99",
    "0001-01-01",
    "jan",
    "24:00",
]
WORDS += [
    "POINT",
    "SRID=",
    "EMPTY",
    "ND",
    "inf",
    "NA",
    "1e999",
    "+23:59",
    "days since ",
    ", calendar 360_day",
    "\ufeff",
]
TEXT = st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=20)
TABLE = b"x,y,date,value\n" + b"".join(b"%d.5,%d,2024-01-%02d,0.%d\n" % (at, at % 3, at, at) for at in range(1, 9))


def where(row):
    return "here"


def read_text(data):
    table = open_text(io.BytesIO(data), len(data))
    return [*table.load(range(min(len(table.names), 4)), WHOLE)]


PARSERS = {
    "cells": lambda text: (kind_of(text), parse_column(text.split("\n"), "", where), parse_column([text], ",", where)),
    "limits": lambda text: (uncensored(text, "half"), advice(text)),
    "labels": label_code,
    "names": lambda text: (
        axis_role(text),
        matches(text, [text[::-1], "x"]),
        names(text),
        assignments("--fix", [text]),
    ),
    "points": lambda text: from_wkt([text], where),
    "times": parsed_times,
    "units of time": lambda text: (convert_times(np.ones(1), text, DATES), decoded_dates(np.ones(1), text, "standard")),
    "grid mappings": mappings_in,
    "tables": lambda text: read_text(text.encode(errors="replace")),
}


@pytest.mark.parametrize("parser", PARSERS)
@settings(max_examples=300)
@given(st.sampled_from(["", "", "days since ", "POINT (", "2024-01-31"]), TEXT)
def test_any_text(parser, start, text):
    with suppress(InputError):
        assert PARSERS[parser](start + text) is not None


@pytest.mark.parametrize("parser", PARSERS)
@pytest.mark.parametrize("start", ["", "POINT (", "ND<", "2024-01-31 ", "days since 2000-01-01"])
def test_long_runs_of_one_letter(parser, start):
    """A pattern that backtracks would take hours on these."""
    for letter in '1 ("a,:':
        with suppress(InputError):
            assert PARSERS[parser](start + letter * 20_000 + "!") is not None


@settings(max_examples=400)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(TABLE)),
            st.integers(0, 9),
            st.binary(max_size=4) | TEXT.map(lambda text: text.encode(errors="replace")),
        ),
        max_size=4,
    ),
    st.sampled_from([b"", b"", b"\xff\xfe", b"\xef\xbb\xbf"]),
)
def test_a_damaged_table(edits, start):
    data = TABLE
    for at, lost, put in edits:
        data = data[:at] + put + data[at + lost :]
    with suppress(InputError):
        assert all(len({len(column) for column in columns}) == 1 for columns, _ in read_text(start + data))


@settings(max_examples=300)
@given(
    st.sampled_from([1, 4, 1001, 0x20000001, 7]), st.binary(max_size=40), st.integers(0, 45), st.sampled_from([1, 2000])
)
def test_any_bytes_as_a_point(code, rest, length, depth):
    cell = (b"\1" + struct.pack("<II", 4, 1)) * (depth - 1) + (b"\1" + struct.pack("<I", code) + rest)[:length]
    with suppress(InputError):
        assert from_wkb([cell], where).shape == (1, 3)
