"""The rules of thumb by which a fit's checks decide to warn."""

SAMPLE_SITES = 2048  # enough for any median or share that a check needs
NEIGHBOURS = 12  # the fewest that the pilot ever takes

# Checks of the data.
FAR_SITES = 20.0  # times the distance from the middle that holds 95% of the sites
# The variance of replicates' averages over that of their quarters' averages, at which no field explains it. Under an
# exponential covariance whose range is half the area's side, the ratio is about 2.
SEASONAL_RATIO = 3.0
REPLICATE_SCALE_RATIO = 3.0  # between their standard deviations, at which they look like different variables

# Outliers.
OUTLIER_CANDIDATES = 8192  # the most extreme values that are examined, which bounds the cost
OUTLIER_SCORE = 7.0  # a leave-one-out z-score that heavy tails alone seldom reach
OUTLIER_SHARE = 0.05  # of all squared errors, from which on one value distorts the fit
# An extreme is signal if a neighbour shares it, with a z-score beyond chance that is at least this share of its own.
WITNESS_SCORE, WITNESS_SHARE = 4.0, 0.25

# Checks of the model.
ANISOTROPY_GAIN = 10.0  # in the log-likelihood of a sample: far beyond chance for two more parameters
ANISOTROPY_RATIO = 1.7  # between the ranges, below which a map hardly changes
REFIT_PATCHES, REFIT_PATCH_SITES = 4, 256  # on which both models are fitted in a fraction of a second
FURTHER_SCALE_INFLATION = 10.0  # of the intercept's variance, at which large areas differ far more than the model says
LEAST_CORRELATION_INFORMATION = 4.0  # with less, a 95% interval around 0 holds every correlation

# Counts up to this are far from normal. With this share of those, or of exact zeros, another response is worth trying.
SMALL_COUNT, TELLING_SHARE = 5, 0.1
