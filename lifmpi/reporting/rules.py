"""The rules of thumb of the report's residuals and variograms. The samples bound its time for any number of sites."""

RESIDUAL_SITES, RESIDUAL_VALUES = 200_000, 2_000_000  # the most sites, and the most values over all replicates
QUANTILE_RESIDUAL_SITES = 10_000  # each of which takes a quadrature of the response's distribution function
RELIABILITY_CLASSES, VALUES_A_RELIABILITY_CLASS = 10, 20  # the most, and the fewest values in one
RESIDUAL_NEIGHBOURS = 30, 60  # the fit's own number counts between these

PAIRS_A_LEVEL, DIFFERENCES_A_LEVEL = 1 << 18, 1 << 21  # of the tree: the most pairs, and the most over all replicates
FEWEST_PAIRS = 8, 100  # in a bin: a hundredth of all pairs, between these. Fewer give mostly noise
FEWEST_SHARED = 30  # sites with both variables, for a cross variogram. With fewer, the covariance is shown

PLOT_TOLERANCE = 30  # degrees around a direction in the plots, with each axis in units of its range
TABLE_TOLERANCE = 22.5  # degrees in the table, so that the four usual directions take every pair once
SAME_TIME = 0.01  # a pair lies at one time if that is no more than this share of its squared lag, in the tree's metric

LAG_CLASSES = 0.1, 0.3, 0.55, 0.8  # the shares of the pairs at which the curves of a space-time variogram end
ZERO_LAG_SHARE = 0.005  # of the pairs, from which those at one time, or at one place, get a curve of their own

# A scaling study advises the fastest layout with this efficiency, which computing centres commonly ask for.
LEAST_EFFICIENCY = 0.7
EQUAL_TIMES = 1.05  # repeats differ by about this factor, so a smaller gain is not worth more cores
