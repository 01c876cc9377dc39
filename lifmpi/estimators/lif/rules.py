"""The rules of thumb of the LIF estimator, by stage."""

# Bins.
# Bins in levels: the factor by which the rows thin out from level to level, and the sizes of the first levels' bins.
ACCURATE_LEVELS, FAST_LEVELS = (2, (64, 128)), (4, (32, 64, 128))
# Bins of one level, as pairs (up to so many sites, size). Larger bins are more accurate, and cost more in proportion.
SPATIAL_BIN_SIZES = (2500, 512), (10_000, 256), (30_000, 128), (float("inf"), 64)
# Large bins are cut into stripes, until they keep so many cores busy for this share of the time.
ENOUGH_GROUPS, EVEN_LOAD = 64, 0.9
ROWS_A_STRIPE = 384  # of the bin, at least, so that a stripe's pairs cost far more than its copy of the filter
MOST_PAIRS_A_THREAD = 2e10  # of rows within bins, in one evaluation: about ten minutes' work

# The conditional filter.
CHEAP_FILTER = 5000, 30  # up to so many sites, so many neighbours take no time that anyone would notice
KEPT_FILTER_NEIGHBOURS = 12  # a wider filter would add a third to a large fit's memory, so it is made anew each time

# L-BFGS-B. Distances are in standard errors.
MOST_EVALUATIONS = 200  # many times what a sound fit takes
TOLERANCE = 1e-3  # far below what any user could notice
NEAR_OPTIMUM = 0.1  # within which a search may end for lack of progress
BOUNDS_MET = 2  # by failed steps, after which Gauss-Newton steps take over. One may be a mere overshoot
HIDDEN_BY_ROUNDING = 2.0  # in a nearly singular model
# A last Gauss-Newton step is taken without an evaluation if it is this short, in standard errors, in any parameter's
# logarithm, and as a share of the step before. On data that the model misfits, steps shrink more slowly.
LAST_STEP_ERRORS, LAST_STEP_LOG, LAST_STEP_CONTRACTION = 0.7, 0.2, 0.3
# The search starts again in a new scaling after so many steps, after the curvature has changed by this factor, or
# if the next step is this long in a parameter's logarithm. Old secants then say little.
STEPS_A_SCALING, STALE_CURVATURE, LONG_STEP = 6, 2.0, 0.5

# Whether the likelihood takes the last steps.
SMALL_DATA = 30_000  # sites up to which those steps cost nothing that anyone would notice
LARGER_ERROR = 1.08  # times the likelihood's standard error, from which on LIF's is clearly larger
GAP_BY_CHANCE = 1.0, 0.25  # in log-likelihood between two estimators' optima: a constant, and so much a parameter
MISFIT_ERRORS = 5.0  # standard errors between the two optima, which only a wrong model explains

# Standard errors by simulation, which the paper's filters and bins need.
SIMULATED_FIELDS = 64  # which leave a standard error uncertain by 9% at most
SIMULATED_SCORES = 256  # fewer fields will do where each of their groups gives a score of its own
SIMULATION_NEIGHBOURS = 16  # the filter removes the long lags, which more would get right
LARGEST_UNCUT_BIN, PARTS_OF_A_BIN = 512, 8  # a larger bin is simulated in so many parts, at a fraction of the cost
