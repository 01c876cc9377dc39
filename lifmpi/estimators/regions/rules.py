"""The rules of thumb of nonstationary fits."""

MOST_REGIONS = 4096  # the master solves a system with unknowns for each
LARGEST_BIN = 4096  # a bin is not split among ranks here
LARGEST_PENALTY = 1e9  # beyond which rounding hides the data

# --regions auto

# The regions for each √sites. More sites then give both finer and surer parameters, and the master's share stays small.
REGIONS_A_ROOT = 0.5
SEEN_SILL = 0.8  # the share of its sill that a variogram must reach across a region, for the range to vary
CONTRAST = 1.0  # the most that such a structure's log variance then departs from the typical one
RUN = 32  # sampled rows that count as near each other in the test for a change
CHANGE_BY_CHANCE = 3.0  # standard deviations of that test, which is one-sided
MAP_TOLERANCE = 1e-3  # of log-likelihood for each site. A step that gains less hardly changes a map's scores

# The parameters

LONGEST_STEP = 1.5  # in a logarithm
LONGEST_ELLIPSE = 30.0  # the ratio of a region's ranges. Its neighbours are found in one metric for all regions
ROUNDEST = 1e-6  # the least half log ratio of an ellipse's ranges, so that its angle has a slope
NUGGET_OFFSET = 0.1  # of a site's variance given its neighbours. A nugget far below that is as good as none
RIDGE = 0.01  # information on a parameter that the data do not see at all
NOTABLE_INFLATION = 1.5  # the ratio of two variances of a coefficient, from which the larger counts

# The weights of the penalty

WEIGHTS, FIRST_WEIGHT = (0.01, 1e8), 30.0  # the least, and one that leaves a flat map; and where their search starts
WEIGHT_STEP, WEIGHT_POWER = 10.0, 1.5  # the greatest ratio that an update heeds, and its power, since plain ones crawl
WEIGHT_TOLERANCE = 0.3  # of a log weight's standard error, about
WEIGHT_ROUNDS = 6, 2  # the most updates before the first step, and before each later one
STEPS_OF_CHOICE = 6  # after which the weights stay, so that each stage ends on one objective
PROBES = 8  # for each trace. Its error moves a weight by less than the data's own chance does

# The search

MOST_ROUNDS = 12  # of the LIF loss, after which the likelihood takes over
TOLERANCE = 0.05  # in penalised log-likelihood
FINISH_TOLERANCE = 1e-5  # the same for each site, for the likelihood's last steps after LIF's
