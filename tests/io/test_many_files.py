"""Several files as one data set, and reading a part of an array."""

import os

import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from lifmpi.io.arrays.slices import read_cells
from lifmpi.io.reading import read_observations
from lifmpi.system.errors import InputError


@pytest.fixture
def tiles(data, tmp_path):
    """The data in three formats, with their columns in any order, among files that hold none."""
    folder, frame = tmp_path / "tiles", pd.DataFrame(data, columns=["x", "y", "height"])
    (folder / "year=2").mkdir(parents=True)
    frame[:0].to_csv(folder / "a-1.csv", index=False)
    frame[:10].to_csv(folder / "a-2.csv", index=False)
    frame[10:12][["height", "x", "y"]].to_csv(folder / "a-10.csv.gz", index=False)
    frame[12:].assign(remark="").to_parquet(folder / "year=2" / "a-11.parquet")
    for name in ("_SUCCESS", ".hidden", "a-2.csv.aux.xml", "README.md"):
        (folder / name).write_text("no data")
    return folder


def test_a_folder_a_pattern_and_a_list_are_one_data_set(tiles, data, table_of):
    notes, listed = [], [tiles / "a-2.csv", tiles / "a-10.csv.gz", tiles / "year=2"]
    for paths in (tiles, f"{tiles}/**/a-*", listed):
        assert (table_of(paths, note=notes.append) == data).all()
    assert "a-1.csv has no rows of data" in notes[0] and notes[1] == "reading 3 files as one data set"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,depth\n1,2,3\n", r"b\.csv: its columns are 'x', 'y', 'depth', but .*a-2\.csv has 'x', 'y', 'height'"),
        ("x,y,height\n1,2,3\n4,5,6\n7,8,oops\n", r"b\.csv: line 4, column 'height': 'oops' is not a number"),
        ("x,y,height\n1,2,3\n4,5,inf\n", r"b\.csv: line 3, column 'height': the number is infinite"),
        ("x,y,height\n1,2,3\n4,5,1e99\n", r"tiles: 'height' is 1e\+99, .* in row 3 of .*b\.csv"),
        ("x,y,height\n2020-01-01,2,3\n", "column 'x' holds dates only far down, or among numbers"),
    ],
)
def test_a_fault_is_named_by_its_file_and_line(tiles, content, message):
    (tiles / "b.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read_observations(tiles)


def test_a_file_given_twice_and_a_pattern_without_files_are_refused(tiles):
    os.symlink(tiles / "a-2.csv", tiles / "link.csv")
    with pytest.raises(InputError, match="a-2.csv, which is also .*link.csv, is given twice"):
        read_observations(tiles)
    with pytest.raises(InputError, match="none matches it as a pattern"):
        read_observations(f"{tiles}/*.h5")


def test_tiles_must_share_their_system_and_each_has_its_own_precision(tmp_path):
    def write(name, west, crs, dtype):
        placing = {"crs": crs, "transform": rasterio.Affine(1, 0, west, 0, -1, 9), "dtype": dtype}
        with rasterio.open(tmp_path / name, "w", "GTiff", 2, 1, 1, **placing) as file:
            file.write(np.array([[[west, -999.9]]], dtype))

    write("a.tif", 10, "EPSG:32633", "float32")
    write("b.tif", 12, "EPSG:32633", "float64")
    read = read_observations(tmp_path, missing=[-999.9])
    assert read.coords.tolist() == [[10.5, 8.5], [12.5, 8.5]] and read.values.tolist() == [[10], [12]]
    write("c.tif", 14, "EPSG:32634", "float64")
    with pytest.raises(InputError, match="c.tif: its coordinates have another reference system"):
        read_observations(tmp_path)


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_any_run_of_cells_is_that_of_the_whole_array(shape, draw):
    axes = draw.draw(st.permutations(range(len(shape))))[: draw.draw(st.integers(1, len(shape)))]
    start, stop = sorted(draw.draw(st.integers(0, np.prod(shape))) for _ in range(2))
    array, sizes = np.random.default_rng(0).random([shape[axis] for axis in axes]), []
    cells = read_cells(lambda box: sizes.append(array[box].size) or array[box], axes, shape, range(start, stop))
    expected = array[tuple(np.indices(shape)[axes])].ravel()[start:stop]
    assert cells.tolist() == expected.tolist() and sum(sizes) <= stop - start
