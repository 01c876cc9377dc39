"""A reader for each file format. Start at `FORMATS` in `detection.py`, which says how each is recognised.

To add a format:

1. Write `formats/NAME.py` with a function `open_table(file: InputFile) -> Table`. A `Table` needs only its columns'
   names and kinds, and a function `load` that yields the chosen ones. `lidar.py` is a short example. Import any library
   with `system.extras.require`, and leave what must be closed to `file.stack`.
2. Add the line `"NAME": _starts_with(b"...")` to `FORMATS`, above "raster", since the first match counts. A gridded
   format also belongs in `holds_grid`, and one with side files in `linked_files`.
3. Name it in `docs/files.md` and in the message about unknown files in `text/blocks.py`. Give its library an extra.

Compression, pipes, many files, the choice of columns, missing values and error messages are then taken care of. One
rank reads each file, unless the table has a `split_length` and its `load` keeps to `part.span`.
"""
