"""The rules of thumb of prediction. They trade time against accuracy, or decide when to warn."""

from typing import NamedTuple

# Neighbourhoods

GLOBAL_KRIGING_SITES = 1000  # up to which all sites are used. A target then costs their number squared
NEIGHBOURS = 30, 90  # the least and the most by default; a fit that needed many gets many
WIDE_NEIGHBOURS = 64  # the least for pooled data, which are noisy, and for space and time
MOST_NEIGHBOURS = 120  # by default, for all variables together. A target costs their number cubed
POOLED_SHARE = 0.9  # data count as pooled if no more than this share of their rows is left
EXACT_SIMULATION_NEIGHBOURS = 300  # among data and earlier targets, if the user makes every site a neighbour

# A target lies in a gap if its nearest neighbour is not much nearer than its furthest. Above the first ratio it does.
# Below the second, the nearest site screens off whatever lies across the gap.
GAP_RATIO, SCREENED_RATIO = 0.55, 0.3
# In between it does if the neighbours are on one side: their mean offset over their mean distance is 0 if they
# surround the target, and 0.64 at a straight edge.
ONE_SIDED = 0.4
SECTORS = 16
SECTOR_ROTATION = 0.1  # radians, so that no boundary between sectors runs along the lines of a grid


class Search(NamedTuple):
    """A search for neighbours besides the nearest ones."""

    number: int
    share: float = 1.0  # of the sites that take part. Those of a thinned set lie further apart
    time_scale: float | None = None  # the factor on time lags; a small one reaches further back


SECTOR_SEARCHES = (Search(3),)  # in each sector around a target in a gap
# Under a short structure the nearest sites say little about a long one, so a nested model also takes thinned sites.
NESTED_SECTOR_SEARCHES = Search(2), Search(1, 1 / 32)
NESTED_SEARCHES = Search(6, 1 / 8), Search(6, 1 / 64)
# A forecast needs the history of its own place, and the wider surroundings.
FORECAST_SEARCHES = Search(24, 1.0, 1 / 64), Search(16, 1 / 16, 1.0), Search(16, 1 / 256, 1 / 4)

# Pooling of noisy data

# The signal-to-noise ratio is the field's variogram across a site's neighbours, over the noise of their mean. Data are
# pooled below the first ratio, and not above the second.
POOLING_RATIOS = 0.5, 30.0
POOLING_GAIN = 1.04  # in between, four times as many neighbours must lower the kriging variance by this factor
POOLING_QUANTILE = 0.02  # of the sites' ratios, which decides: a few noisy sites are no reason to pool
CELL_ROUGHNESS = 0.08  # the field's variance within a cell, over the noise of its mean: it costs about 1% in RMSE
CELL_SLOPE = 0.2  # the weight of a smooth rise within a cell, which its mean no longer shows

# Boxes of grid cells that share their neighbours

FINE_GRID = 500_000  # cells over the extent of the data, from which boxes are used
BOX_NEIGHBOURS = 1.4  # times those of a single target
BOX_REACH = 0.45  # of the distance to a box's furthest neighbour. Cells further from its centre are kriged singly

# Block kriging

POINTS_A_SPACING, POINTS_A_RANGE = 3, 6  # that discretise a cell, along the sites' spacing and the practical range
# With n points a side, discretising adds about n^-(d + 2ν) of a cell's variance. A rough field, or a line, needs more
# points to keep below this share.
DISCRETISATION_SHARE = 1 / 40
NEIGHBOURS_A_POINT = 12, 5, 2, 1  # the first that keeps the neighbours of a whole area within the next limit
MOST_AREA_NEIGHBOURS = 1200

# Totals

NEIGHBOURS_FOR_SUMS = 30, 40  # of the simulations, whatever kriging takes: more change a total's sd by about 1%
DRAWS_A_BATCH = 16  # conditional simulations in memory at once
DRAWS_FOR_TOTALS = 400, 4000  # the least and the most, which give a total's sd to 3.5% and to 1.1%
VALUES_FOR_TOTALS = 1 << 26  # draws times targets, within those limits: a few seconds' work
LARGEST_RECENTRING = 0.1  # of the least simulated total. A wider gap comes from a tail that is too rare to be drawn
MOST_TOTALS = 10_000  # more suggests a column that holds no labels

# Scores

DRAWS_FOR_SCORES = 199  # of each count or catch. Its CRPS is then good to a tenth, and the mean of many far better

# The default grid

CELLS_A_SITE = 4
GRID_CELLS = 40_000, 250_000  # the least and the most
CELLS_AT_ALL_TIMES, LEAST_CELLS_A_TIME = 500_000, 2500
UNLIKE_SIDES = 50  # the ratio from which two sides probably differ in their units, so that cells are not square

# Warnings

NEGATIVE_SHARE = 0.001  # of the predictions, from which a transform is advised for values that are never negative
NUGGET_SHARE = 0.05  # by which `mean_observed` adds up to more than `mean`, from which that is worth saying
TAIL_SHARE_OF_RATES = 0.15  # by which a tenth less of `latent_sd` lowers the rates, from which that is worth saying
FAR = 2  # times the extent of the data, beyond their edge
TAIL_SHARE = 0.1  # of the targets. If fewer are far, they may be the long tail of a skewed covariate
MOST_SKEW = 20  # the greatest ratio of the two tails that is allowed for
SWAP_MARGIN, SWAP_SHARE = 0.05, 0.9  # of the data's extent; and of the targets, which a swap must bring within it
SWAP_TARGETS = 10  # the fewest that can show a swap, unless they are far
SEEN_SHARE = 0.9  # of the scored values at sites. A new reading may equal the fitted one by chance, but not so many
