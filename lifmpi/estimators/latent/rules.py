"""The rules of thumb of a latent fit. Variances are on the scale of the link."""

START_VARIANCE = 2.0  # of η about its average, for the first pseudo-data: rates within a factor of about 15
LARGEST_VARIANCE = 1e4  # where zeros and ones are cleanly apart, the likelihood grows with the variance for ever
RARE_EVENTS = 0.5  # that a class without any is given, as Jeffreys's prior would
# Rows are copies if, among the repeats whose values have at most this chance to recur, so many and this share do.
CHANCE_TO_RECUR, FEWEST_COPIES, SHARE_OF_COPIES = 0.15, 6, 2 / 3
NOISE_OF_A_COPY = 1e12  # with which it says nothing

# Of the likelihood. Pseudo-data are noisy, so near sites screen off little, and their noise follows the field. For
# counts of about 1 at 20,000 sites, the few overstate the variance by a tenth. They serve until the last steps.
NEIGHBOURS, FEW_NEIGHBOURS = 80, 30
CAVITY_NEIGHBOURS = 32  # a pseudo-observation depends only weakly on its cavity

LEVEL_NEIGHBOURS, LONGEST_LEVEL_STEP = 16, 1.0  # the field without noise screens well
LEVEL_NOISE = 0.05  # of the sill. It keeps a smooth model's weights from magnifying the errors of posterior means

# Sweeps end when the sum of the sites' squared changes, in posterior standard deviations, has fallen to this share of
# the first sweep's, or to this share of the search's tolerance.
SETTLED_SHARE, SETTLED_CHANGE = 0.02, 0.2
SETTLED_SHARE_AT_END = 0.002  # for the last steps, and for the differences that give standard errors
MOST_SWEEPS = 40
# A site whose mean swings back by more than this share of its last change is damped by the first factor. Any other
# recovers by the second.
SWING, DAMPING_FACTORS, LEAST_DAMPING = 0.5, (0.6, 1.1), 0.1

TOLERANCE = 5e-3  # in log-likelihood: a tenth of a standard error
ROUGH_TOLERANCE = 0.1  # for a candidate, and for the metric in which neighbours are sought
PROBE_ERRORS, LONGEST_PROBE = 2.0, 0.15  # a difference's length, in standard errors and in a parameter's longest step
LONGEST_OWN_PROBE = 0.015  # a dispersion and a short range are confounded, and their information is a small difference
LEAST_INFORMATION_SHARE = 1e-3  # of the pseudo-data's, below which differences cannot tell it from none
