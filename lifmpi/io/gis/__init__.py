"""GIS layers beside the data: rasters as covariates and masks, and polygons as masks and as blocks.

`raster_values.py` samples a raster at given locations, whose cells `cell_search.py` finds. `polygons.py` reads
polygons, with `attributes.py` for their fields and `date_line.py` for those that cross 180°.
"""
