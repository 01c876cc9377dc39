"""The rules of thumb by which files are interpreted."""

# The data of a text file or a sheet must begin within this many lines, which are searched for the header.
HEAD_LINES = 1000
# So many rows show a column's type and spelling. More would slow down the opening of every file.
SAMPLE_ROWS = 40

# Targets make a raster if their coordinates are even to within this share of a cell, which allows for rounding and
# single precision. The raster may have at most so many cells a target, since scattered points fit any fine grid.
GRID_TOLERANCE = 0.02
MAX_CELLS_PER_TARGET = 20

# Block kriging represents a polygon by about this many points, as a square would be by 20 × 20.
POINTS_PER_POLYGON = 400
