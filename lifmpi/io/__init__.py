"""Files in and out. Start at `read_observations` in `reading.py`; `sites.py` reads targets by the same steps.

| Step | Where |
|---|---|
| Find the files of a data set. | `sources.py` |
| Recognise a file's format, and open it as a `Table`. | `formats/`, with `text/` and `arrays/`; `table.py` |
| Choose the columns. | `columns/` |
| Read them, each rank its share. | `distribution.py` |
| Turn them into float64, with NaN for what is missing. | `loading.py` |

`gis/` reads polygons, and rasters at given locations. `writers/` writes results, and `storage/` fits and checkpoints.
"""
