"""Times as a coordinate. A time is a float with a unit as in the CF conventions; dates are days since 1970 in UTC.

Start at `units.py`, which uses `calendars.py`. `zones.py` converts to and from local time, and `time_column.py` joins a
caller's times to the coordinates. Dates in text files are parsed in `io/text/dates.py`.
"""
