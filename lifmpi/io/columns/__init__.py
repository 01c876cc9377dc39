"""The columns of a table. Start at `choice.py`, which finds the coordinates and the values among them.

The other files each wrap a `Table` to add derived columns: x and y from a column of points, constants from the names of
folders, and a time and a value from wide form.
"""
