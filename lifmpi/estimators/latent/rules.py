"""The rules of thumb of a latent fit. Variances are on the scale of the link."""

START_VARIANCE = 2.0  # of η about its average, for the first pseudo-data: rates within a factor of about 15
LARGEST_VARIANCE = 1e4  # where zeros and ones are cleanly apart, the likelihood grows with the variance for ever
RARE_EVENTS = 0.5  # that a class without any is given, as Jeffreys's prior would

FEWEST_NEIGHBOURS = 30  # of the likelihood. Pseudo-data are noisy, so near sites screen off little
CAVITY_NEIGHBOURS = 32  # a pseudo-observation depends only weakly on its cavity
CANDIDATE_NEIGHBOURS = 30

# Sweeps end when the sum of the sites' squared changes, in posterior standard deviations, has fallen to this share of
# the first sweep's, or is too small to move any estimate by more than a few hundredths of its standard error.
SETTLED_SHARE, SETTLED_CHANGE = 0.02, 1e-3
SETTLED_SHARE_FOR_ERRORS = 0.005
MOST_SWEEPS = 40
LEAST_DAMPING = 0.25

TOLERANCE = 5e-3  # in log-likelihood: a tenth of a standard error
CANDIDATE_TOLERANCE = 0.1
PROBE_ERRORS, LONGEST_PROBE = 2.0, 0.15  # a difference's length, in standard errors and in a parameter's longest step
LEAST_INFORMATION_SHARE = 1e-3  # of the pseudo-data's, below which differences cannot tell it from none
