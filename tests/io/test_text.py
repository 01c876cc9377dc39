"""Delimited text, by each of the readers that a file may meet."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites

pytestmark = pytest.mark.usefixtures("every_text_reader")


def csv(data, header="x,y,v", row="{0},{1},{2}"):
    lines = [row.format(*numbers, i=i) for i, numbers in enumerate(data.tolist(), start=1)]
    return "\n".join([header, *lines] if header else lines) + "\n"


def with_line(text, number, line):
    """Return the text with `line` inserted so that it has that number."""
    lines = text.split("\n")
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("inner.csv", text)
    return buffer.getvalue()


FORMS = {
    "clean": csv,
    "semicolons": lambda d: csv(d).replace(",", ";"),
    "tabs": lambda d: csv(d).replace(",", "\t"),
    "bars": lambda d: csv(d).replace(",", "|"),
    "aligned with spaces": lambda d: csv(d, "  x   y   v", "{0:24} {1:24} {2:24}"),
    "spaces after commas": lambda d: csv(d).replace(",", ", "),
    "decimal commas": lambda d: csv(d).replace(",", ";").replace(".", ","),
    "decimal commas and tabs": lambda d: csv(d).replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": lambda d: csv(d).replace(",", " ").replace(".", ","),
    "decimal commas in quotes": lambda d: csv(d, row='"{0}","{1}","{2}"').replace(".", ","),
    "decimal commas, no header": lambda d: csv(d, "").replace(",", ";").replace(".", ","),
    "decimal commas and spaces, no header": lambda d: csv(d, "").replace(",", " ").replace(".", ","),
    "thousands": lambda d: csv(d, row='{0},{1},"{2:,}"'),
    "Fortran exponents": lambda d: csv(d, row="{0:.17E},{1:.17E},{2:.17E}").replace("E", "D"),
    "typeset minus": lambda d: csv(d).replace("-", "−"),
    "quotes": lambda d: csv(d, '"x","y","v"', '"{0}","{1}","{2}"'),
    "BOM": lambda d: csv(d).encode("utf-8-sig"),
    "BOM, no header": lambda d: csv(d, "").encode("utf-8-sig"),
    "UTF-16": lambda d: csv(d).encode("utf-16"),
    "UTF-16 without a mark": lambda d: csv(d).encode("utf-16-be"),
    "Windows-1252": lambda d: csv(d, "lieu,x,y,température", "Genève,{0},{1},{2}").encode("cp1252"),
    "CRLF": lambda d: csv(d).replace("\n", "\r\n"),
    "CR": lambda d: csv(d).replace("\n", "\r"),
    "no last line break": lambda d: csv(d).rstrip(),
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    "bzip2": lambda d: bz2.compress(csv(d).encode()),
    "xz": lambda d: lzma.compress(csv(d).encode()),
    "zip": lambda d: zipped(csv(d)),
    "title": lambda d: "Survey of 2020, second part\n\n" + csv(d),
    "padded title": lambda d: "Survey,,\nYear,2020,\n,,\n" + csv(d),
    "comments": lambda d: "# made by a logger\n#####\n# 1,2,3\n" + with_line(csv(d), 25, "# 4,5,6") + "# end\n",
    "header in a comment": lambda d: csv(d, "# x y v", "{0} {1} {2}"),
    "row of units": lambda d: csv(d, "x,y,v\nm,m,kg"),
    "row of no units": lambda d: csv(d, "x,y,v\n-,-,-"),
    "GSLIB": lambda d: csv(d, "Survey\n3\nx\ny\nv", "{0} {1} {2}"),
    "blank line": lambda d: with_line(csv(d), 25, ""),
    "blank lines at the end": lambda d: csv(d) + "\n\n",
    "double spacing": lambda d: csv(d).replace("\n", "\r\r\n"),
    "repeated header": lambda d: with_line(csv(d), 25, "x,y,v"),
    "trailing separator": lambda d: csv(d).replace("\n", ",\n"),
    "trailing separator in the data only": lambda d: csv(d, row="{0},{1},{2},"),
    "R write.csv": lambda d: csv(d, '"","x","y","v"', '"{i}",{0},{1},{2}'),
    "R write.table": lambda d: csv(d, '"x" "y" "v"', '"{i}" {0} {1} {2}'),
    "pandas index": lambda d: csv(d, ",x,y,v", "{i},{0},{1},{2}"),
    "case and spaces in names": lambda d: csv(d, " X , Y (m), V "),
    "another order": lambda d: csv(d, "v,y,x", "{2},{1},{0}"),
    "unused text": lambda d: csv(d, "x,remark,y,v", '{0},"wet, ""soft""\nground",{1},{2}'),
    "inch signs": lambda d: csv(d, "x,pipe,y,v", '{0},5" bore,{1},{2}'),
    "labels like comments": lambda d: csv(d, "well,x,y,v", "#{i},{0},{1},{2}"),
    "no header": lambda d: csv(d, "", "{0} {1} {2}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_give_the_same_bits(form, data, save):
    read = read_observations(save(FORMS[form](data)))
    assert_array_equal(np.hstack([read.coords, read.values]), data)
    assert (read.dropped, read.warnings) == (0, ())


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "nan", "null", "#N/A", " NA ", '""'])
@pytest.mark.parametrize("row", ["1,2,{}", "{0},{0},{0}"])
def test_missing_values_are_dropped_and_counted(cell, row, data, save):
    notes = []
    path = save(with_line(with_line(csv(data), 2, row.format(cell)), 28, row.format(cell)))
    read = read_observations(path, note=notes.append)
    assert_array_equal(np.hstack([read.coords, read.values]), data)
    assert read.dropped == 2
    assert "dropped 2 of 32 rows for missing values" in notes
    assert read.rows.tolist() == [*range(3, 28), *range(29, 34)]


def test_header_that_pandas_gives_a_bare_array_is_no_site(data, save, table_of):
    assert_array_equal(table_of(save(csv(data, "0,1,2")), coords=["0", "1"]), data)


def test_rows_are_line_numbers(data, save):
    read = read_observations(save("A title\n" + with_line(csv(data), 25, "")))
    assert read.rows.tolist() == [*range(3, 26), *range(27, 34)]


def test_comment_is_skipped_when_the_first_column_is_unused(data, save, table_of):
    text = with_line(csv(data, "id,x,y,v", "{i},{0},{1},{2}"), 25, "#99,1,2,3")
    assert_array_equal(table_of(save(text)), data)


@pytest.mark.parametrize("number", [2, 25, 32])
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("1,2,high", ", column 'v': 'high' is not a number"),
        ("1,2,<0.5", ", column 'v': '<0.5' is not a number"),
        ("1,2_0,3", ", column 'y': '2_0' is not a number"),
        ("1,0x1A,3", ", column 'y': '0x1A' is not a number"),
        ("#DIV/0!,2,3", ", column 'x': '#DIV/0!' is not a number"),
        ("1,-inf,3", ", column 'y': the number is infinite"),
        ("1,2,1e999", ", column 'v': the number is infinite"),
        ("1,2", " has too few fields, 2 of 3: it ends before column 'v'"),
        ("1,2,3,5", " has too many fields, 4 for 3 columns"),
    ],
)
def test_faulty_line_is_named(number, line, expected, data, save, refusal):
    assert refusal(save(with_line(csv(data), number, line))).startswith(f"line {number}{expected}")


@pytest.mark.parametrize("number", [2, 25])
def test_row_that_may_be_a_label_or_a_comment_is_refused(number, data, save, refusal, table_of):
    text = csv(data, "well,x,y,v", "W{i},{0},{1},{2}")
    assert refusal(save(with_line(text, number, "#7,1,2,3"))).startswith(f"line {number} is ambiguous: '#7'")
    assert_array_equal(table_of(save(with_line(text, number, "# dry, cold, still, dark"))), data)


@pytest.mark.parametrize("number", [5, 25])
def test_stray_quote_does_not_swallow_rows(number, data, save, refusal):
    text = with_line(csv(data, "x,y,v,remark", "{0},{1},{2},dry"), number, '1,2,3,"wet')
    assert refusal(save(gzip.compress(text.encode()))).startswith(f"line {number} has a quote that is not closed")


def test_ambiguous_thousands_are_refused(save, refusal):
    assert "line 2, column 'v': '1,500' is ambiguous" in refusal(save("x\ty\tv\n1\t2\t1,500\n2\t1\t2,250\n"))


def test_points_among_whole_numbers_between_semicolons_are_refused(save, refusal, table_of):
    assert "column 'v': '1.120' is ambiguous" in refusal(save("x;y;v\n1;2;1.120\n2;1;963\n"))
    assert table_of(save("x;y;v\n1;2;1.120\n2;1;963\n3;3;1.5\n"))[:, 2].tolist() == [1.12, 963, 1.5]


def test_other_columns_settle_the_decimal_mark(save, table_of):
    assert table_of(save("x;y;v\n0,5;2;1.500\n2;1;900\n"))[:, 2].tolist() == [1500, 900]
    assert table_of(save("x\ty\tv\n0,5\t2\t1,500\n2\t1\t900\n"))[:, 2].tolist() == [1.5, 900]


def test_comma_in_a_name_is_no_decimal_mark(save, table_of):
    assert table_of(save("place;x;y;v\nBern, Ost;1;2;1.125\nChur;2;1;3\n"))[:, 2].tolist() == [1.125, 3]


def test_a_table_copied_with_its_markdown_fence(save, table_of):
    assert table_of(save("```csv\nx,y,v\n1,2,3\n4,5,6\n```\n")).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_two_lines_with_one_carriage_return(save):
    assert read_sites(save("x,y\r1,2")).coords.tolist() == [[1, 2]]
