"""Writing results. Start at `write_table` and `write_grid` in `outputs.py`.

`guard.py` checks the output paths before any work, and `atomic.py` replaces a file only once it is complete.
`parallel_files.py` joins the ranks' rows into one file. `csv_text.py`, `rasters.py` and `vectors.py` hold the formats,
and `lattice.py` finds the grid on which a list of targets lies.
"""
