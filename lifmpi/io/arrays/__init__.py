"""Arrays of any shape as tables, with a row for each cell. The readers of HDF5, NumPy and NetCDF share this.

| File | Job |
|---|---|
| `named_arrays.py` | Arrays with no named dimensions, as in HDF5 and .npz, whose shapes show what is a grid. |
| `cf_table.py` | Variables on named dimensions, by the CF conventions. `xarray_objects.py` feeds it from xarray. |
| `cf_variables.py`, `grid_mapping.py` | What a CF variable's attributes mean, and the reference system. |
| `slices.py`, `packing.py` | Reading a run of cells, and applying fill values, scale and offset. |
| `hdf5_files.py` | Opening HDF5 files on a cluster, and checking virtual data sets. |
"""
