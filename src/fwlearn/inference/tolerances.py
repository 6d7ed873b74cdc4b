"""These tolerances keep rounding error and division by zero out of intervals and tests.

They are not tuning values: each lies far from any quantity that matters. The tolerances for curves,
score intervals and degrees of freedom are also used by fits that are loaded from a file, so they
count as part of the saved format.
"""

# This is added to a denominator, or is its floor, where it could be exactly zero.
TINY = 1e-300

# Curves
# A point lies outside the data's range if it is beyond an end by more than this share of it.
RANGE_SLACK = 1e-9
# Two points count as one if their errors differ by no more than this share of the errors' size.
SAME_POINT = 1e-9

# Degrees of freedom and leverage
# An estimate's leverage is at least this, so that its effective number of units is finite.
LEAST_LEVERAGE = 1e-12
# A residual shows at least this share of its unit's variance, even where its leverage is 1.
LEAST_VARIANCE_KEPT = 1e-9
# Eigenvalues of a working covariance below this share of the largest count as zero.
WORKING_COVARIANCE_RANK = 1e-12

# The working model of the noise
# A residual, or a sum of products of pairs, is rounding error below this share of its natural size.
NOISE_ROUNDING = 1e-9

# The correlation between fits
# An axis of a fit's errors is dropped if its singular value is below this share of the largest.
NEGLIGIBLE_AXIS = 1e-3
# Eigenvalues of a covariance's square root below this share of the largest count as zero.
COVARIANCE_ROOT_RANK = 1e-7

# Score intervals
# The logarithm of the Lagrange multiplier is sought this far to either side of its natural size.
LOG_MULTIPLIER_RANGE = 40.0
# That range is halved this many times, which leaves the multiplier exact to 13 digits.
BISECTIONS = 50
# A component's curvature is at least this, because the formula for its move divides by it.
LEAST_CURVATURE = 1e-30
# Under a link, a component keeps this share of its binomial variance, so that no move is a jump.
LEAST_BINOMIAL_SHARE = 1e-9

# Weak identification
# The leading coefficient of Fieller's quadratic is at least this wherever it is divided by.
LEAST_FIELLER_COEFFICIENT = 1e-12
# The variance of a strength is at least this share of its natural size, so that F is finite.
LEAST_STRENGTH_VARIANCE = 1e-12
# An F statistic is at least this wherever the factor on an interval is worked out from it.
LEAST_F = 1e-9

# Textbook tests
# Hotelling's test ignores a direction whose variance is below this share of the largest.
HOTELLING_RANK = 1e-9
# That largest variance counts as at least this share of the mean squared sampling weight.
LEAST_HOTELLING_SCALE = 1e-6
# One less a squared correlation is at least this where it divides.
LEAST_UNEXPLAINED_SHARE = 1e-12

# Tests of shape
# In a probe's least-squares problems, singular values below this share of the largest are zero.
PROBE_RANK = 1e-9
# The same share applies when the contrasts that vanish on the null curves are found.
CONTRAST_RANK = 1e-8
# A probe can represent a null curve if it reproduces every value to within this.
NULL_CURVE_ERROR = 1e-5
# A standard error below this share of the outcome's level is rounding error.
ROUNDING_NOISE = 1e-11
# In a Wald test, no standard error counts as less than this share of the largest.
LEAST_RELATIVE_ERROR = 1e-7
# A simulated t-ratio that is this close to the observed one ties with it.
T_RATIO_TIE = 1e-3
