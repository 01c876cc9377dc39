"""Seeded properties of reading and writing."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites
from lifmpi.io.writers.outputs import write_table
from lifmpi.system.errors import InputError

seeded = settings(derandomize=True, max_examples=100, deadline=None, suppress_health_check=list(HealthCheck))
numbers = st.floats(-1e30, 1e30) | st.integers(-3, 3).map(float)


def tables(elements):
    return arrays(float, st.tuples(st.integers(1, 12), st.just(3)), elements=elements)


@seeded
@given(table=tables(numbers | st.just(np.nan)).filter(lambda t: np.isfinite(t).all(axis=1).any()), hdf5=st.booleans())
def test_what_is_written_reads_back(tmp_path, table, hdf5):
    path = tmp_path / ("a.h5" if hdf5 else "a.csv")
    write_table(path, dict(zip("xyv", table.T, strict=True)))
    sites = read_sites(path, coords=["x", "y"], columns=["v"])
    assert_array_equal(np.column_stack([sites.coords, sites.columns["v"]]), table)


@seeded
@given(
    table=tables(numbers),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    header=st.booleans(),
)
def test_dialect_changes_nothing(save, table, marks, ending, encoding, header):
    rows = [["x", "y", "z"]] * header + [[f"{n:.17e}".replace(".", marks[1]) for n in row] for row in table]
    path = save(ending.join(map(marks[0].join, rows)).encode(encoding))
    assert_array_equal(read_sites(path, coords=["x", "y", "z"]).coords, table)


@seeded
@given(text=st.text('0123456789,,,;\t \n\n\n\r.-e"#xNA', max_size=60), header=st.sampled_from(["", "x,y,v\n1,2,3\n"]))
def test_any_text_is_read_or_refused_for_a_reason(save, text, header):
    try:
        read = read_observations(save(header + text))
    except InputError as error:
        assert "truncated or damaged" not in str(error)  # which is what a crash in the reader would become
    else:
        assert np.isfinite(read.coords).all() and np.isfinite(read.values).all()
