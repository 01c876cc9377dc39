"""The rules of thumb of inference, by stage. Log-likelihoods are in natural units."""

FEW_ROWS = 200_000  # up to which starting Python takes longer than a pass over the data, so that accuracy is free

# Preparing the data.
ROUGH_MEAN_SITES = 8192  # enough to know the data's variance to 2%
CONTRASTS_FOR_A_START = 10  # within stations, for them to say where the search for the nugget starts
COPIED_VARIABLES = 1e-4  # the least eigenvalue of the variables' correlations. Copies that were rounded lie below it
SITES_TO_COMPARE_VARIABLES = 8  # beyond their number; with fewer, chance can make variables look like copies
COPY_NOISE_RATIO = 4.0  # other sites show at least this much more noise than repeats do, if those are mere copies

# Transforms.
NORMAL_SCORE_KNOTS = 49  # a knot about every 0.15 standard deviations
BOXCOX_ROWS = 1500  # which give the power to about 0.03
BOXCOX_POWERS = 0.0, 2.0  # below the first, a value has no expectation
BOXCOX_POWER_WITH_ZEROS = 0.2  # the least: towards 0, the zeros go to -∞
BOXCOX_LOST_DIGITS = 9  # the most that tiny values may lose when 1 is taken off their power
NARROW_VALUES = 0.15  # positive values whose sd is below this share of their mean gain nothing from a root or logarithm
SKEWED_VALUES = 1.0  # the skewness from which normal scores are worth a try

# Neighbours of the Vecchia likelihood. The standard ones define the reported log-likelihood, so that changing them
# changes released results. Each is what costs a fraction of a second for that many rows.
EXACT_LIKELIHOOD_ROWS = 200
STANDARD_NEIGHBOURS = (2500, 80), (5000, 30), (float("inf"), 20)  # pairs (up to so many rows, neighbours)
MOST_NEIGHBOURS = 120  # that are ever chosen, since the cost grows as their cube
CHEAP_PAIRS = 120_000  # sites times neighbours, which a fit may always take
SPARE_NEIGHBOURS_FOR_GAPS = 4.0  # times as many are found as are used, since a replicate may lack some

# Starting values.
START_NEIGHBOURS = 6  # enough to rank a few guesses
START_RANGE_FACTOR = 4.0  # between the ranges at which a further structure is tried
NEW_STRUCTURE_SHARE = 0.1  # of the variogram between neighbours: small enough to leave the other structures as fitted

# The pilot.
PILOT_SHARE, PILOT_ROWS = 1 / 16, (4096, 1 << 20)  # of the sites in its sample, and the least and the most rows
# Nor has it more than so many times √sites. One step from the pilot then misses the maximum by the same share of a
# standard error, however many sites there are.
PILOT_GROWTH = 32
PILOT_NEIGHBOURS = 12, 20, 32, 48  # the numbers that it chooses from
# The expected log-likelihood that a site may lose against the most neighbours. With the second, the errors of a
# likelihood's estimates grow by a few percent.
LOSS_OF_A_FILTER, LOSS_OF_A_LIKELIHOOD = 0.012, 0.001
HEAVY_KURTOSIS = 4.0  # that of normal errors is 3, give or take 0.1 in a sample
SAMPLE_GAP_BY_CHANCE = 4.0  # in the log-likelihood of the sample's own rows, beside one unit for each parameter
GAIN_BEYOND_DOUBT = 100.0  # of the same over white noise, from which on all the data need not be asked
CLEAR_SUPPORT = 10.0  # times the gain by chance, from which on a structure is kept without asking all the data
PILOT_TOLERANCE = 0.05  # in the log-likelihood of the sample's own rows: a tenth of its error, or less
MOST_SORTS = 4  # an anisotropy that has not settled by then is only roughly known anyway
# The condition number between the sort's metric and the model's, beyond which neighbours are sought again. In time,
# the mix of neighbours makes up for more.
MOST_DISTORTION, MOST_DISTORTION_IN_TIME = 1.5, 3.0

# Restrictions, in the data's own standard deviation and variance about the ordinary regression.
FURTHEST_MEAN = 3.0  # hardly any value lies that far out
LARGEST_HELD_SILL = 2.0  # leaves room for a long range, under which the data show less than the sill
NUGGET_FLOOR = 3e-7  # the look-up table's error then costs a few tenths of a log-likelihood unit at most
# A site's variance given its neighbours, over the sill: below the first the look-up table's error shows, and above
# the second it cannot, with any number of neighbours.
SINGULAR_VARIANCE, SMOOTH_VARIANCE = 1e-11, 1e-3
NOTICEABLE_ROUNDING = 0.3  # in log-likelihood: most of a standard error

# The last steps to the likelihood's maximum.
FINAL_TOLERANCE = 1e-3  # in log-likelihood: 0.045 standard errors
# A last step needs no check if it moves no parameter by more than this share of its longest step, and is predicted to
# miss the maximum by less than so many standard errors.
UNCHECKED_STEP_SHARE, UNCHECKED_STEP_MISS = 0.2, 0.3
UNCHECKED_GAIN = 0.125  # times √sites: the most log-likelihood that a last, unchecked step may be predicted to gain
STEEPEST_RIDGE = 8.0  # the variance grows as range^2ν along the ridge, and ν is at most 8

# The mean's coefficients.
DENSE_SAMPLE = 400  # sites whose dense covariance takes a few milliseconds
REGRESSION_GAP = 0.5  # between generalised and ordinary least squares, in the data's sd, that shows on a map
REGRESSION_GAP_ERRORS = 3.0  # and in its own standard errors, so that it is no chance
INFLATION_BLOCKS = 4, 8, 16, 32  # the numbers of blocks that are compared, for scales of several lengths
INFLATION_BY_CHANCE = 2.9  # standard deviations: once in 500 times
FEWEST_DEGREES = 2.0  # of freedom; with fewer, Student's intervals are too wide to be of use
ENOUGH_PATCHES = 100.0  # independent ones, from which on the normal interval is within 2% of Student's

# What the data identify.
NO_CORRELATION = 3.0  # the gain in log-likelihood over white noise: a test at about 5% on two parameters
WORSE_THAN_NOISE = 1.0  # log-likelihood a value below white noise: errors about twice the claimed ones
UNIDENTIFIED_ERROR = 2.5  # standard error of a logarithm, at which an interval spans four orders of magnitude
FAINT_SILL = 0.1  # of the nugget, below which a sill that may be 0 leaves a map flat
EDGE_OF_VALIDITY = 1e-3  # the least eigenvalue of the variables' correlations, at which standard errors fail

# Ridge regression. The penalty 1 / τ² lies between these multiples of the largest eigenvalue of ZᵀΣ⁻¹Z. Below, rounding
# would decide the coefficients of collinear covariates. Above, they are as good as 0.
RIDGE_PENALTIES = (1e-10, 1e6)
RIDGE_GRID = 65  # trials, which at first lie within a factor of two of each other
RIDGE_TOLERANCE = 1e-4  # of the penalty's logarithm. The gradient of the likelihood takes the penalty for exact
RIDGE_SWEEPS = 20  # over several penalties. They hardly depend on each other, so a few are the rule
