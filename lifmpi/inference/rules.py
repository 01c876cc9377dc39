"""The rules of thumb of inference, by stage. Log-likelihoods are in natural units."""

# Preparing the data.
ROUGH_MEAN_SITES = 8192  # enough to know the data's variance to 2%
CONTRASTS_FOR_A_START = 10  # within stations, for them to say where the search for the nugget starts
COPIED_VARIABLES = 1e-4  # the least eigenvalue of the variables' correlations. Copies that were rounded lie below it
SITES_TO_COMPARE_VARIABLES = 8  # beyond their number; with fewer, chance can make variables look like copies

# The pilot.
PILOT_TOLERANCE = 0.05  # in the log-likelihood of the sample's own rows: a tenth of its error, or less
MOST_SORTS = 4  # an anisotropy that has not settled by then is only roughly known anyway
# The condition number between the sort's metric and the model's, beyond which neighbours are sought again. In time,
# the mix of neighbours makes up for more.
MOST_DISTORTION, MOST_DISTORTION_IN_TIME = 1.5, 3.0

# Restrictions, in the data's own standard deviation and variance about the ordinary regression.
FURTHEST_MEAN = 3.0  # hardly any value lies that far out
LARGEST_HELD_SILL = 2.0
NUGGET_FLOOR = 3e-7  # the look-up table's error then costs a few tenths of a log-likelihood unit at most
