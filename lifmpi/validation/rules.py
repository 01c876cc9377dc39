"""The rules of thumb of cross-validation, and of the choice among models."""

# The excerpt that stands for large data

EXCERPT_ROWS = 250_000  # up to which all data are used. Every rank holds the excerpt, and kriges it once for each model
PATCHES, PATCH_SITES = 32, 2048  # compact areas that keep their full density, in which single sites are held out
PATCH_CORE = 2 / 3  # the share of a patch that may be scored. The rim has lost neighbours
SITES_AT_A_TARGET = 12  # are kept, so that the targets' distances to the data stay true
THINNED_SITES = 40_000  # a sample of the rest, for the long distances. A variable with no more sites is kept whole

# The targets that are imitated

# Empty cells count as targets from this number and share on. Fewer are failed readings, and no gaps to fill.
EMPTY_CELLS, EMPTY_SHARE = 30, 1e-3
MISSING_SHARE = 0.02  # of the given targets must lack a variable for them to be its targets

# All schemes

FEWEST_PLACES = 8  # to hold any out
FEWEST_LEFT = 3  # places that a fold must leave to krige from
UNLIKE_RANGES = 10.0  # the ratio of ranges from which the coordinates are taken to have different units
SAME_STATION = 1e-6  # of the data's extent. A target that is this close to a station lies at it
CLOSER_VARIABLE = (
    0.5  # a secondary variable is dense if the targets' distance to it is below this share of the primary's
)
GAP_PATTERNS = 8  # the most patterns of gaps among replicates that are tested, since each is kriged on its own

# Random, block, one-out and group folds

FOLDS = 10
BLOCKS = 40  # the fewest that hold a site, so that each fold has several
MOST_FOLDS = 512  # further sites or groups share a fold with distant ones

# Folds that match the targets' distances to the data

SINGLE_FOLDS = 25  # of scattered places. Each hides so few that the data stay about as dense
SINGLE_POOL, BLOCK_POOL = 8000, 4000  # candidates: among single places, and for each size of block
BLOCK_FOLDS, SMALL_BLOCK_FOLDS = 5, 8  # small data get more folds, since hiding a fifth would thin them
SMALL_DATA = 2000  # places
TWO_DRAWS = 30_000  # places, up to which a second draw of blocks is cheap, and leaves less to luck
LEAST_SHARE_LEFT = 0.25  # of the places. A fold that leaves fewer would test much sparser data
BLOCK_QUANTILES = 0.2, 0.45, 0.65, 0.8, 0.92, 0.99  # of the targets' distances. Each may get a size of block,
BLOCK_NEED = 1.2  # if it exceeds that of single places by this factor,
BLOCK_STEP = 1.4  # and the size differs from the last by this one
BLOCK_SIDE = 4.0  # times the distance that is to be reached within the block
WIDEST_BLOCK = 0.5  # of the data's extent
CLUSTER = 8  # the distance to this neighbour shows how dense the nearest data are
ONE_SIDED = 6.0  # a place lies at an edge if the opposite side has no site within so many times that distance
OUTSIDE_QUANTILE = 0.9  # of single places' distances. A target at an edge that lies further is outside the data
OUTSIDE_SHARE = 0.1  # of the targets, from which the sides of the area are cut off too
EDGE_DIRECTIONS, EDGE_SHARES = 6, (0.05, 0.3)  # of such cuts; and the least and greatest share of places that one hides
SAME_TIME = 16.0  # the factor on time lags in the search for the nearest site at about the same time
CLUSTER_WEIGHT, OPPOSITE_WEIGHT = 0.7, 0.4  # of those distances in the matching, against 1 for the nearest site
JITTER = 0.04  # of a log distance, which breaks the many ties among the cells of a raster
SCORED = 100, 8000  # held-out values: the fewest that can tell models apart, and about the most that are needed

# Forecasts

FORECAST_SHARE = 0.1  # of the targets must lie beyond the data's period for forecasts to be tested,
ONLY_FORECASTS = 0.9  # and from this share on nothing else is
FORECAST_ORIGINS = 30  # times at which the data are cut off
MOST_CUT_OFF = 0.6  # of the rows

# Standard errors of the scores

BATCHES = 4, 24  # the fewest and the most compact areas, whose mean errors count as independent
CORRELATED_QUANTILE = 0.8  # errors within twice this quantile of the targets' distances count as one

# The mean without a fold

TREND_SITES, TREND_NEIGHBOURS = 1000, 12  # a sample suffices, since only the change of the coefficients is needed
TREND_SITES_A_COEFFICIENT = 50  # if that is more. The sample then adds about 0.2% to the squared errors
TREND_ALL_NEIGHBOURS = 64  # sites, up to which all are neighbours
LOST_INFORMATION = 0.01  # with less of its information left in the sample, a contrast of coefficients is unknown
LOST_LOADING = 0.01  # a row whose mean depends more on such a contrast is not tested

# Calibration

FACTORS = 0.2, 10.0  # on the standard deviation: the least and the greatest
FACTORS_OF_RATES = 0.6, 1.4  # behind a log link. A bias that needs more has another cause
MOST_DISTANCES, DISTANCE_RATIO = 7, 1.5  # at which a factor is found; and the least ratio from one to the next
DISTANCE_TAIL = 0.01  # the share of the weight at either end that is too small for a factor of its own
STEP_POWER = 10.0  # of |z| in ψ. A softer step lets heavy tails lower the coverage, and a harder one wastes errors
FACTOR_CORRELATION = 0.5  # between the errors of neighbouring factors, which share held-out values and areas
SMOOTH_RATIO = 4.0  # between distances whose true factors are much alike
PRIOR_SIZES = 0.03, 0.06, 0.12, 0.25, 0.5, 1.0  # standard deviations of log f, from a right model to a useless one

# The regions without a fold

LOST_REGION = 0.5  # the share of a region's sites from which on a fold is kriged without its parameters
SITES_A_REGION = 64  # in the sample that shows that share

# The report and its warnings

IDW_NEIGHBOURS = 12
DISTANCE_CLASSES, VALUES_A_CLASS = 5, 20  # the most classes, and the fewest values in one
PARTS_A_SIDE, VALUES_A_PART = 3, 30  # of the area: the most parts along a coordinate, and the fewest values in one
LOSING_RMSE = 1.02  # times a baseline's. A smaller loss does not matter in practice
COVERAGE = 0.91, 0.99  # of the 95% intervals, within which nothing is said even if the difference is significant
PART_COVERAGE = 0.9  # below which a part of the area is worth a warning
CLEAR_DIFFERENCE = 5.0  # standard errors of the variance among the parts' coverages, whose distribution is skewed
TESTED_QUANTILE = 0.995  # of the held-out distances, up to which they count as tested
UNTESTED_DISTANCE, UNTESTED_SHARE = 1.25, 0.05  # times that distance; and the share of targets beyond it that matters
CLOSER_TARGETS = 0.6  # times the median held-out distance. If the targets' is less, the scores are pessimistic

# --family auto

SURE_GAIN = 3.0  # standard errors of a difference in CRPS: the best of a dozen looks better than it is, by nearly two
LEAST_GAIN = 0.005  # of the CRPS, which each further parameter must gain however sure that is
LARGE_GAIN = 0.1  # of the CRPS, which counts at one standard error if it takes no further parameter
LIKELIHOOD_GAIN = 0.003  # for each value, besides the penalty of the BIC, since real data reward any parameter
COEFFICIENT_PENALTY = 2  # in parameters, since a trend goes on beyond the data, where nothing tests it
VALUES_A_COVARIATE = 50  # with fewer, the errors of free coefficients cost a map about 1%, which counts as a parameter
NEGATIVE_PENALTY = 2  # likewise, for a map that can be negative where the values cannot. A transform counts as one
NEGATIVE_SHARE = 0.005  # of the held-out predictions, which show that
TRANSFORM_RMSE = 1.02, 1.1  # times that without it: a transform is dropped above the first if sure, or above the second
MEAN_MATTERS = 1.005  # the worst CRPS among the means over the best, from which more of them are tried
MINOR_VARIABLE = 0.1  # a variable has no say if the targets lack it less than this share as often as another
METRIC_STEP = 0.35  # in the logarithm of a ratio of ranges. Models that are closer than that share their neighbours
# A transform is not cross-validated if it lowers the log-likelihood by this much, besides the gain for each value.
HOPELESS_TRANSFORM = 10.0
# Where the parameters do change, regions make the intervals right in each place. So they need not gain on average, but
# a loss of this share of the CRPS must lie so many standard errors away.
NOTABLE_HARM, HARM_ERRORS = 0.02, 2.0

# For a log score, a baseline is granted the best of these steps towards the average, and of these sds of η.
BASELINE_STEPS, BASELINE_SDS = (0.01, 0.04, 0.12, 0.3, 0.6), (0.0, 0.25, 0.5, 0.75, 1.0, 1.4, 2.0)
BASELINE_VALUES = 1000  # on which they are chosen: plenty for two numbers
NOTABLE_BIAS = 0.15  # of the held-out values' sum, from which totals of a response get a warning
