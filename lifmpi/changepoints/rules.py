"""The rules of thumb of the test for a change."""

TRIMMING = 10  # one in so many points at either end is not searched: the thesis's α
FEWEST_POINTS, FEWEST_TO_ESTIMATE = 10, 20  # for a test with a given covariance, and with an estimated one
MOST_REFITS = 3  # of the covariance, each around the best change under the last one
SAME_CHANGE = 1000  # changes within one in so many points of each other give the same covariance

# Checks of the innovations after a change has been found
EXCESS_VARIANCE = 1.2  # their mean square, to which five standard errors are added
BATCHES, DRIFT = 16, 46.0  # a χ² variable of 16 degrees exceeds the latter once in 10,000 times
OUTLIER_ODDS = 1000  # against any one of them being so large
