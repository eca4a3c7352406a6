"""The numbers by which a fit decides. Heights are log-likelihoods, lengths standard errors."""

# Replicates
NUM_REPLICATES = 12  # gives a deviation to about 20%
FIRST_REPLICATES = 4  # enough to show that the noise is far below the tolerance
QUIET = 0.02  # a score's deviation at which a likelihood can be treated as exact
ROUGH_VALUE = 0.1  # an error of the reported log-likelihood that is worth more replicates

# Climbing
MOST_APPROACH_STEPS = 60  # after which the noise is measured, wherever the approach has got to
MOST_FINAL_STEPS = 30  # to decide a close race between starts
CLOSE_RACE = 10.0  # an approach can settle this far short of its top
STEPS_BETWEEN_CHECKS = 150  # the noise changes as the estimate moves
ONE_STEP = 0.7  # from the top, within which the curvature holds for Newton's step
CLIFF = 10.0  # a fall that is a step too far, and not noise
EXACT_PRECISION = 1e-5  # of the tolerance: without noise, the last digits take only a few steps
MOST_RESUMPTIONS = 20  # of a climb whose top was not confirmed
MOST_ESTIMATORS = 10  # changes of estimator, which could otherwise go round in a circle

# Restarts
MOST_ANNEALS = 2  # the second begins from the best of some scattered points
NUM_RIVALS = 6  # those points
NUM_EXACT_RIVALS = 18  # where they are cheap: as few as one in five brings back a dead regime
LITTLE_NOISE = 0.05  # a share of the state's variance, below which narrow maxima appear
LONG_FALL = 4.0  # in a logarithm, that marks a noise level as vanishing
MOST_SHRINKS = 12  # each by three, of a step off a saddle, which undoes `LONGEST_AXIS`
SILENCE = 16.0  # in a logarithm, that makes it as good as zero

# Boundaries. Lengths are in the logarithm or logit of a bounded parameter.
WEAK = 0.7  # a guessed standard error that may hide a plateau
NEAR_BOUNDARY = 2.0  # a standard error at which the bound is only 1/8 below the top
STRIDE = 1.5  # of a walk: short enough not to step over a maximum
NUM_DOUBLINGS = 6  # of the stride, which together cross the range of float64's digits
STEEP = 2.0  # a fall that ends a walk

# Information
RADIUS = 0.4  # of differences: nearly quadratic, and above the noise of most filters
TARGET_ERROR = 0.06  # of the information, and so half that of a standard error
SMOOTH_TARGET_ERROR = 0.015  # at first, where common random numbers may make precision cheap
ERROR_PER_PROBE = 7e-4  # the error accepted grows with the probes spent, once that is larger
MOST_PROBES = 600  # evaluations, about what a noisy climb takes
LONGEST_BOUNDED_AXIS = 2.0  # in a logarithm, beyond which curvature means little
LONGEST_AXIS = 1e4  # times the first guess: a flat axis would otherwise grow until it overflows
QUADRATIC_REACH = 0.5  # in a logarithm, beyond which a difference overstates the curvature
OVERSHOOT = 100.0  # a curvature that shows a probe to be far too long
FLAT = 0.1  # a curvature, along the longest axis allowed, that is as good as none
LEVEL = 0.2  # along a ridge's crest, as a share of the curvature that a straight probe found
EXACTLY_LEVEL = 0.01  # the same without noise
MOST_RIDGE_STEPS = 50  # along the crest, amid noise
VALLEY_STRIDE = 0.2  # of a flat axis, on a walk to see whether its crest falls further out
MOST_VALLEY_STRIDES = 12  # to each side
CLEAR_CHANGE = 0.05  # of the height on that walk, beyond which the crest is not level
KINK_RADIUS = 0.02  # within which gradients are sampled around a kink

# The check of the score
NUM_NODES = 9  # on a segment, over which the score is integrated
MOST_SWEEPS = 8  # of that segment, to tell a fault from noise
MOST_SUSPECTS = 3  # segments
