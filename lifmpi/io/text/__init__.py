"""Delimited text, such as CSV. Start at `delimited.py`.

| Step | File |
|---|---|
| Guess the delimiter and the decimal mark from the first lines. | `layout.py` |
| Find the names and the first row of data among titles and comments. | `header.py` |
| Cut the bytes into blocks of whole rows. | `blocks.py` |
| Parse a block of plain numbers with pyarrow or NumPy. | `fast_blocks.py` |
| Parse any other block with the `csv` module, and name the line of a fault. | `slow_rows.py` |
| Turn its cells into numbers, dates or codes. | `numbers.py`, `dates.py`, `labels.py` |

Sheets, and columns of text in binary formats, go through the same header search and cell parsers.
"""
