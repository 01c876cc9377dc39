"""The rules of thumb of the input check."""

# Codes for no data. A customary code such as -9999 is suspect if it lies outside the rest of its column by more than
# this share of their range. Nearer than that, it may well be a measurement.
SENTINEL_GAP = 0.5
# A small code such as -1 is suspect only if it is the one negative value, and occurs this often.
SENTINEL_REPEATS = 3

# Collinearity. Rounding leaves about 1e-14 in a Gram matrix with unit diagonal, so an eigenvalue below this means that
# a regressor is explained by the others to six digits.
COLLINEAR_EIGENVALUE = 1e-12

# Classes. A covariate of text holds labels if its first so many cells look like them. Otherwise it is more likely
# a column of numbers with typing errors, and is refused.
CELLS_TESTED_FOR_LABELS = 1000

# Time zones. Daylight saving lasts longer than this many hours, so offsets that change faster mean several zones.
SHORTEST_SEASON = 24 * 20
