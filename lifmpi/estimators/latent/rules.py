"""The rules of thumb of a latent fit. Variances are on the scale of the link."""

START_VARIANCE = 2.0  # of η about its average, for the first pseudo-data: rates within a factor of about 15
LEAST_START_VARIANCE = 0.2  # of the search. The first pseudo-data of rare events hardly show the field
# Where zeros and ones are cleanly apart, the likelihood grows with the variance for ever. From about 100 on, the
# logistic noise no longer changes a map, and so few sites say anything that a cavity's neighbours miss them.
LARGEST_VARIANCES = {"log": 1e4, "logit": 100.0}
NEAR_BOUND = 0.995  # of the largest variance, from which on a trial is put on it
RARE_EVENTS = 0.5  # that a class without any is given, as Jeffreys's prior would
# Rows are copies if, among the repeats whose values have at most this chance to recur, so many and this share do.
CHANCE_TO_RECUR, FEWEST_COPIES, SHARE_OF_COPIES = 0.15, 6, 2 / 3
NOISE_OF_A_COPY = 1e12  # with which it says nothing

# The noise that stays with the field (see `system.py`) is the first share of a group's median. That leaves a bias of a
# small fraction of a standard error, for about 25 steps of conjugate gradients. The second bounds their number.
NOISE_SHARE, LEAST_NOISE_SHARE = 1 / 10, 1 / 1000
# Noise can only hide the field's level. So where neighbours claim this much more of it than with less noise, they have
# ceased to screen, and the share must be smaller. The noises that are tried are these multiples of the sill.
FALSE_INFORMATION, TRIED_NOISES = 1.2, tuple(3.0**power for power in range(-5, 4))
NEIGHBOURS = 30  # of the sparse factor
PANELS_AS_NEIGHBOURS = 50, 4  # the solver's vectors take the memory of so many more, and so many for each regressor
CAVITY_NEIGHBOURS = 32  # a pseudo-observation depends only weakly on its cavity's variance
REPORTED_NEIGHBOURS = 80  # of the reported log-likelihood, which has all of the noise and so needs no probes
# Probes times sites, and the least and the most probes. The standard errors include their error.
PROBED_VALUES, PROBES = 1 << 16, (5, 56)
RESIDUAL = 1e-6  # of a solve, relative and squared. At 100,000 counts it moves a score by a 500th of its sd

# Sweeps end when the sum of the sites' squared changes, in posterior standard deviations, has fallen to this share of
# the first sweep's, or to this share of the search's tolerance.
SETTLED_SHARE, SETTLED_CHANGE = 0.002, 0.2
GUESSING_CHANGE = 0.1  # above which a solve starts from the last one. That is quicker, but too rough for small changes
# Below this change a site, sweeps also end once two of them have not halved it. The solves' residuals then decide.
STALLED_CHANGE = 1e-5
MOST_SWEEPS = 40
LONGEST_MOVE = 1.0  # of a cavity's mean from sweep to sweep, besides its sd. Newton's steps overshoot on an exponential
# A site whose mean swings back by more than this share of its last change is damped by the first factor. Any other
# recovers by the second.
SWING, DAMPING_FACTORS, LEAST_DAMPING = 0.5, (0.6, 1.1), 0.1

# The log-likelihood a site that the distribution's parameters alone would gain, above which they move first. Else the
# field takes up the noise with a range so short that no gradient leads back.
DISPERSION_FIRST = 0.1
TOLERANCE = 5e-3  # in log-likelihood: a tenth of a standard error
ROUGH_TOLERANCE = 0.1  # for a candidate, and for the metric in which neighbours are sought
# A difference's length, in standard errors and in a parameter's longest step. It is shorter if there is a dispersion,
# since that and a short range are confounded, and their information is a small difference.
DIFFERENCE_ERRORS, LONGEST_DIFFERENCE, LONGEST_OWN_DIFFERENCE = 1.0, 0.05, 0.015
LEAST_INFORMATION_SHARE = 1e-3  # of the pseudo-data's, below which differences cannot tell it from none
