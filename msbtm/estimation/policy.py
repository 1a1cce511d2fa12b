"""Every automatic choice and threshold in the statistics of a frame, each with its reason.

Lengths are in the cloud's standard deviations, and errors are those of the log-density. A unit is a neuron.
"""

import numpy as np

BLOCK = 512  # Points whose features are evaluated together, so that the table stays in the cache
SUBSAMPLE = 4096  # Points that give a mean, a covariance or a quantile well enough

# ── The basis ──

MOST_PAIRED_INPUTS = 24  # Up to here every product of two is a feature. Beyond, whitening accounts for correlations.
SCALING_POINTS = 1024  # A unit's steepness is random anyway, so a rough standard deviation can scale it.
CENTRE_SPREAD = 1.2  # Units are centred on particles moved this much further from the mean, to reach the tails.
RAY_NODES = 8  # Of Gauss and Legendre, for the potential. They integrate a tanh across the cloud.
PROBE_LENGTH = 0.02  # For its Laplacian: short beside any feature, and long beside float32's rounding
POTENTIAL_RIDGE = 0.03  # Where the units can imitate it, the error of that Laplacian would otherwise set its weight.


def steepness(units: int, inputs: int) -> np.ndarray:
    """The standard deviations of the arguments of `units` units. With more `inputs`, a sample resolves less detail."""
    return np.geomspace(0.8, 5.0, units) * (2 / max(inputs, 2)) ** 0.25


# ── The fit by score matching ──

RIDGES = np.geomspace(1e-6, 100, 9)  # Cross-validation tries these. Its loss is flat within a decade.
# It judges half as many points, and takes them for independent. The flow's particles are more even, and need less.
SHARE_OF_RIDGE = 0.15
SLOW_MODES = 8  # Enough to move mass among about as many separate peaks
SOBOL_NOISE = 0.5  # In the slow modes, Sobol points have at most this share of independent points' sampling noise.


def units_for(dim: int, points: int) -> int:
    """More `points` in `dim` dimensions resolve more units. The cost is their square, and each needs a few points."""
    return int(min(48 * (dim + 1) * max(points / 4096, 1) ** 0.3, 512, max(points // 4, 8)))


# ── The reference mixture, which normalises the fit ──
# It need only overlap the cloud: a poor one adds noise to the constant, and no bias.

MIXTURE_POINTS = 2048
EM_STEPS = 7  # Without any, the constant's standard error is up to 1.8 times as large on a single peak.
TAIL_WEIGHT = 0.1  # Of the whole cloud's Gaussian, which covers what the clusters miss
LEAST_VARIANCE = 1e-6  # Keeps a cluster of coinciding points from being singular
# The logistic regression ends at a step of this many standard errors, or after this many steps.
LAST_STEP, NEWTON_STEPS = 0.1, 30
NEGLIGIBLE = 1e-6  # In its sums. With no overlap, this makes the constant's error large, and not 0/0.


def components_for(dim: int, points: int) -> int:
    """Each needs several of the `points` for each of `dim` dimensions, to have a covariance."""
    return min(max(points // (5 * dim + 10), 1), 12)


def widening(dim: int) -> float:
    """A reference must be wider than its target. In `dim` dimensions the overlap lost grows as dim × excess²."""
    return 1 + 0.25 / dim**0.5


def reference_points(points: int) -> int:
    """How many to draw against a sample of `points`. Each costs as much as a particle."""
    return max(2 * min(points, 8192), 4096)


# ── The audit ──

ENTROPY_SLACK, SHAPE_SLACK = 0.008, 0.03  # Differences too small to act on: in the mean, and from point to point
# The fit takes over only at this many times its own errors, in the same two, so that noise seldom decides.
MASS_ERRORS, SHAPE_ERRORS = 3, 2
LEAST_OWN_SHARE = 0.75  # Of their difference. A smaller error of the carried one is lost in that of the fit.


def stated_accuracy(dim: int) -> float:
    """The mean error of the log-density beyond which a run warns. Errors in `dim` coordinates add as squares."""
    return 0.2 * max(dim, 2) ** 0.5


# ── Interpolation between the particles ──

REGRESSED_POINTS = 16_384  # Bounds the regression's cost. The other particles still count as neighbours.
REGRESSION_RIDGE = 1e-8  # The values have no sampling noise, so this only keeps the matrix invertible.
# A residual above this many median ones is clipped, so that a thin filament does not lift its surroundings.
OUTLIER_MEDIANS, CLIPPING_ROUNDS = 3, 4
NEIGHBOURS = 24  # Enough to surround a point in a few dimensions. The cost is their cube.
# Adam turns the units in a few long steps. Its batches are small, so their regressions need a larger ridge.
TRAINING_UPDATES, TRAINING_BATCH, LEARNING_RATE, TRAINING_RIDGE = 80, 2048, 0.06, 1e-4
TRAINED_ERROR = 1e-3  # Far below the error of the values themselves


def regression_units(dim: int, points: int) -> int:
    """For `points` particles in `dim` dimensions. The neighbours supply the detail, so it need not grow with them."""
    return min(64 * (dim + 1), 320, points // 6)


def held_out(points: int) -> int:
    """How many of `points` particles are set aside to measure the error, for which one digit is enough."""
    return min(256, points // 8)


# ── Ripples, on a line and in the plane. In more dimensions the particles resolve none. ──

SMOOTHING_REACH, SMOOTHING_RUNGS = 3, 15  # In widths, and the points on that line. More change nothing.
LEAST_LEFT = 0.4  # Of the error. Its smooth part is the score's too, and stays.
SPARSE_GAP = 3  # From the nearest particle, in units of N^(−1/d). Further off, the regression extrapolates.


def smoothing_width(error: float) -> float:
    """In units of 1/√(Fisher information). The score's own error enters as its square, so a small `error` gets less."""
    return min(6 * error, 0.8)


# ── Where the interpolation is trusted ──

FURTHEST = 1e100  # Coordinates are clipped here, so that their squares do not overflow.
CLOSEST = 6  # The distance from a particle to the last of this many, itself included, is the local spacing.
MOST_SPACINGS = 1.5  # Further from every particle, the regression extrapolates.
BELOW_LOWEST = 0.5  # So it does at a log-density this far below every particle's.
PEAK_MASS = 0.2  # In particles. A peak that no neighbour confirms may hold this much, as a thin filament would.
TRUSTED_QUANTILE = 0.993  # The share of particles whose own places would be trusted, were each left out in turn
ONE_SIDED_WEIGHT = 8  # Beyond a sharp edge a gap can be short, so one-sidedness must count beside its length.
SHARPNESS = 10  # The inverse ridge in the measure of one-sidedness. Thinner directions of the neighbours are ignored.
# Below both, a point is amid its neighbours. On an edge the one-sidedness is about 3/4.
SURROUNDED, NEAREST_OVER_FURTHEST = 0.65, 0.5


def roughness(error: float) -> float:
    """How far a log-density may rise above its neighbours' without being a filament, given the mean `error`."""
    return max(4 * error, BELOW_LOWEST / 2)


# ── The layer next to an edge where the diffusion vanishes ──

SCORE_ONLY, BLEND_END = 1 / 3, 2 / 3  # In the layer's depth. Between them the particles' values take over.
EDGE_TERMS = 4  # A pole and a quadratic, which cannot follow ripples
ANCHORS = 6  # Depths at which the integral meets the particles' values. Their mean evens out what ripples are left.
EDGE_UNITS, PARTICLES_A_WEIGHT = 32, 8  # The layer holds few particles, whose noise must not be fitted.
EDGE_RCOND = 1e-5  # Units and powers are nearly collinear, and the scores may be float32.
POLE_RANGE = 10  # The pole is followed to this many times nearer than any particle, so that the edge's value is finite.


def layer_depth(gaps: np.ndarray, reach: float) -> float:
    """Within the bulk of the particles' `gaps` to the edge, and within what has been smoothed: `reach` is D′t."""
    return min(0.6 * gaps.std(), float(np.median(gaps)), 0.3 * reach)


# ── The weights of paths ──

GROUP = 128  # Paths from one point, among which weights are resampled. Fewer give no error bar.
FEWEST_GROUPS = 12  # Once they are resampled, only whole groups are independent.
WORST_PARETO_K = 0.7  # Of Vehtari and others. Beyond it a mean converges too slowly to trust.
FEWEST_IN_TAIL = 10  # Fewer weights say nothing of its shape.
MATERIAL_SHARE = 0.7  # Of the tolerance: what the step's bias, or one weight, may add before something is done
STAGE_VARIANCE = 0.75  # Of the log-weights, between two resamplings. Up to twice this, none is needed.
BIAS_OF_VARIANCE = 1 / 6  # The fine paths' errors have about a third of the variance of the twins' differences.
MOST_STAGES, MOST_REFINEMENTS = 128, 4  # They bound the cost of a path. A refinement halves the time step.
TWIST_NODES = 5  # Along the line on which the score is integrated. Their error costs only variance.

# ── The particles against the companion ──

FALSE_ALARMS = 1e-5  # Of a doubt, for each quantity and comparison. A run makes hundreds of these tests.
FALSE_SWITCHES = 0.1  # At one comparison, where the flow is just as good as the companion. It takes two running.
CHANCE_ERRORS = 2  # Two clouds of the SDE differ by so many standard errors without any bias.
