"""A user's columns as float64. Start at `arrays.py`, which converts lists, arrays and data frames.

`names.py` finds a column by its name, and tells which names are coordinates. The other files each handle one kind of
cell: class labels, values below a detection limit, and point geometries.
"""
