"""Every automatic choice and threshold of the solver, and of the run around it, each with its reason.

Lengths are in the cloud's standard deviations.
"""

import math
from typing import Any

import numpy as np

from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.model.starts import Gaussian, Mixture, Uniform
from msbtm.solver.options import Options

# ── What "auto" means ──
# The particles' own error falls as 1/√N at least, so every other error must follow it down.

SMALL_CLOUD = 16_384  # Up to this many particles the least effort is enough.
LEAST_WIDTH, MOST_WIDTH = 64, 512  # A stage costs the square of the width.
PARTICLES_PER_UNIT = 16  # With fewer, the solve fits noise.
CLUSTERS = 16  # Enough for the peaks of most starts, and cheap beside the units


def stays_gaussian(equation: Equation, traits: Traits) -> bool:
    """A guess, which cross-validation can overrule."""
    return isinstance(equation.start, Gaussian) and not equation.periods.any() and traits.affine


def sized(options: Options, equation: Equation, traits: Traits, kept: tuple[int, int] | None = None) -> Options:
    """The options with a number for each "auto". `kept` are the width and clusters of a network that exists already."""
    particles, dim, gaussian = options.particles, equation.dim, stays_gaussian(equation, traits)
    effort = 1.0 if gaussian else max(particles / SMALL_CLOUD, 1)
    # A linear drift makes no new structure, and among identical bodies the pairs' features hold most of it.
    shaping = 0 if traits.affine or dim <= 2 else dim / 3 if traits.bodies and options.network.pair_features else dim
    # With collisions no drift suggests the score, and the sum over pairs costs more than the network anyway.
    units = max(LEAST_WIDTH + 14 * shaping, 192 if equation.collisions else 0)
    first_width = _allowed(units * effort**0.125, particles)
    first_clusters = 0 if gaussian or not _is_adaptable(options) else _clusters(equation, particles)
    width, clusters = kept or (first_width, first_clusters)
    network = {
        "width": width,
        "clusters": clusters,
        # Steeper units resolve finer detail, which only more particles can tell from noise.
        "weight_cap": round(8 * min(effort**0.2 * max(width / first_width, 1), 4.0), 1),
    }
    # An update sees a sixteenth of a large cloud, so several cost less than a stage, and gain more than further units.
    training = {
        "batch": min(max(4096 if dim > 2 and not gaussian else 1024, int(effort) * 1024), 2**17),
        "max_updates": min(1 + round(2.5 * math.log2(effort)), 8),
    }
    # Below the last figure, float32 would blur the estimate of a step's error.
    tolerance = max(3e-3 * min(SMALL_CLOUD / particles, 1) ** 0.5, 2e-4)
    all_noise = equation.changes_mass or options.flow.noise == 1
    time = {"tolerance": float(f"{sde_tolerance(particles) if all_noise else tolerance:.2g}")}
    chosen: dict[str, dict[str, Any]] = {"network": network, "training": training, "time": time}
    for name, values in chosen.items():
        section = getattr(options, name)
        chosen[name] = section.model_copy(
            update={key: values[key] for key in values if getattr(section, key) == "auto"}
        )
    return options.model_copy(update=chosen)


def _clusters(equation: Equation, particles: int) -> int:
    """For separate peaks in the start, and for collisions, which suggest no directions. A line needs none."""
    start = uncut(equation.start)
    if equation.dim == 1 or (isinstance(start, Gaussian | Uniform) and not equation.collisions):
        return 0
    wanted = max(CLUSTERS, 2 * len(start.components) if isinstance(start, Mixture) else 0)
    return min(wanted, 64, particles // 64)


def _is_adaptable(options: Options) -> bool:
    return options.has_score and options.network.whiten and options.training.output_layer == "solved"


def _allowed(width: float, particles: int) -> int:
    """In whole vectors."""
    return max(VECTOR_ROWS * round(min(width, MOST_WIDTH, particles / PARTICLES_PER_UNIT) / VECTOR_ROWS), LEAST_WIDTH)


def has_flow(options: Options, equation: Equation) -> bool:
    """Whether any step may be the flow's."""
    return options.has_score and options.flow.noise != 1 and not equation.changes_mass


def companion_size(options: Options, equation: Equation) -> int:
    """To judge a flow and take its place, it must be as large. For the error bars of an SDE, less will do."""
    paths, flows = options.check.paths, has_flow(options, equation)
    if paths == "auto" or (not paths and flows and options.flow.noise == "auto"):
        paths = max(options.particles if flows else options.particles // 4, SHOWN_PATHS)
        if options.tolerance == "none":  # A large one needs several substeps for each step, so it grows more slowly.
            paths = min(paths, math.isqrt(paths * FULL_COMPANION))
    return -(-paths // GROUPS) * GROUPS


# ── The score's features ──

WINDOW_WIDTH = 0.5  # At a wall. A narrower window leaves too few particles to fit the score in it.
CIRCLE_JITTER = 1e-3  # A narrow arc is almost a line, and whitening its thickness in full would amplify rounding.
COVARIANCE_ROUNDINGS, SPREAD_ROUNDINGS = 16, 64  # Below so many, a thickness is rounding and not the cloud's.
BUMPS = 5  # In the distance of two bodies. The last is a quarter as wide as the cloud.
CLUSTER_BLUR = 0.003  # Added to the clusters' variance, as a share of the cloud's. It limits how steep a border gets.
CLUSTER_SHARPNESS, CLUSTER_ROUNDS = 8, 20  # Of the first division, which only has to keep peaks apart
STEEPNESS = (1.5, 3.0)  # Of new units: enough to bend within the cloud, and smooth enough to overlap
BIAS_REACH = 1.3  # The first units bend this much further out than the particles lie, to cover the tails.
CANDIDATES_PER_UNIT = 4  # More gain little in how distinct the kept ones are.
LEAST_NOVELTY = 1e-3  # A candidate that the others imitate to this share adds only rounding.
PLACING_POINTS, PLACING_PARTNERS = 4096, 8  # Directions need only a rough picture of the cloud and its mean field.
JACOBIAN_VALUES, JACOBIAN_POINTS = 2**21, (64, 1024)  # These bound the cost of the drift's singular vectors.
CHORD_JITTER = 0.1  # Gives a direction to the line between two particles that coincide
NEGLIGIBLE_NONLINEARITY = 1e-4  # Of the drift's Jacobian. Below it a singular vector is rounding.
PLACING_RIDGE = 1e-6  # Keeps the small solves of the placing regular
LEAST_RIDGE = 2e-5  # Finer detail than this allows is mostly noise, and shortens the step.


def unit_sources(dim: int) -> list[str]:
    """Where the units' directions come from, in turn: the drift, an axis, or the chord between two particles."""
    return ["chord"] if dim <= 2 else ["drift", "drift", "axis", "drift", "drift", "chord", "drift", "drift"]


# ── The output layer's solve ──

FIRST_PENALTY, PENALTY_RANGE = 0.1, (1e-3, 3.0)  # Within it, cross-validation can tell penalties apart.
UNITS_OFF, UNITS_OFF_RIDGE = 30.0, 100  # A Gaussian's score is linear, so while the cloud is one, units add only noise.
PENALTY_TRIALS = (0.4, 2.5)  # Far enough apart for their losses to differ by more than rounding
PENALTY_SOFTNESS = 1e-4  # The choice between them is smooth, so that rounding cannot send two runs different ways.
PENALTY_RISE = 0.3  # Too much smoothing is a lasting bias, too little only noise, so the penalty rises more slowly.
RIDGE_ROUNDINGS = 8  # No ridge counts for less than this many roundings of the Gram matrix's trace.
THIN_INPUT, THIN_RIDGE = 1e-2, 1e-6  # An input can be constant to rounding, where the cloud has no thickness.
VECTOR_RIDGE = 1e-5  # Relative. The other features may imitate a vector feature to rounding.
LARGEST_EQUILIBRIUM = 1.5  # The weight of b/D is 1 at equilibrium. Far above that, it would feed back on the drift.


def ridge(penalty: Any, particles: int, width: int) -> Any:
    """For the penalty that cross-validation prefers. That judges fresh samples, but the flow evens out its particles.

    More units share the weight, and in a large cloud the bias must fall with N, as far as rounding allows.
    """
    least = LEAST_RIDGE * max(1, width / LEAST_WIDTH) * float(np.clip((65_536 / particles) ** 0.5, 0.25, 1))
    xp = penalty.__array_namespace__()
    return xp.where(penalty > PENALTY_RANGE[1], UNITS_OFF_RIDGE * penalty, xp.maximum(penalty * 2 / particles, least))


def crosswise_share(scores: int) -> float:
    """Of the penalty. The more dimensions, the less the flow evens out its particles across a unit's direction."""
    return min(scores / 32, 1) ** 2


# ── Training ──

SOLVED_ADAM = {"b2": 0.99, "eps": 1e-6}  # After a solve the gradient can be pure rounding, which Adam must not blow up.
FULL_PACE = 0.01  # The change of shape in a step from which training has its full rate. On still particles it overfits.
AGREEMENT_MEMORY = 0.7  # One update's cosine between the two halves' gradients is too noisy to go by.
SOBOL_RUN = 256  # Consecutive Sobol points are evenly spread, so a batch takes them in runs.
FIRST_FIT_RATE, FIRST_FIT_DECAY = 1e-2, 1000  # The paper's rate would take minutes to fit the start.
UNIFORM_SCORE = 1e-2  # A uniform start has no score, so the first fit's relative loss is taken against this.


def least_rate(dim: int) -> float:
    """As a share of the full rate. Beyond the plane, even slow training on noise undoes the units' directions."""
    return 0.2 if dim <= 2 else 0.0


def first_fit_points(particles: int) -> int:
    """It runs on one device, so it takes only a sample."""
    return min(particles, int(np.clip(particles // 64, 4096, 16_384)))


def matching_updates(dim: int, solved: bool) -> int:
    """With no score to aim at, the first fit would go on to the sample's noise, and lose the units' directions."""
    return 1000 if dim <= 2 or not solved else 8


# ── A step's error, in multiples of the tolerance ──

WORST_PARTICLE = 30.0  # One may err this much more than the mean, since the tails move fastest and matter least.
LOG_DENSITY_ERROR = 3.0  # The score's own error is larger than this.
# Near rest the allowances shrink with the motion, or an unstable step would jitter unnoticed. These remain.
POSITION_AT_REST, LOG_DENSITY_AT_REST, SHARE_OF_MOTION = 0.01, 0.1, 0.5
DRIVE_OFFSET, DRIVE_TIME = 0.7, 0.382  # It is sampled off the centre, which may be a node, and at no round fraction.


def share_of_compression(tolerance: float) -> float:
    """It grows as √tolerance, like the step, so that a loose tolerance can lengthen it."""
    return max(0.1, 1.8 * tolerance**0.5)


# ── The next step ──

ACCEPTED_ERROR = 1.5  # Above 1, because a rejection costs a whole step and the estimate is Euler's error, not Heun's.
SAFETY, INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.9, 0.3, 0.2  # The last steadies a step that stability limits.
QUIET_ERROR = 0.05  # Below this an error is mostly noise.
STEP_FACTORS = (0.2, 1.6)  # The features train once a step, and must keep up.
STRETCH = 0.15  # Stretching the steps by this share of one is cheaper than taking another to reach the frame.
MOST_EXTRAPOLATION = 2.0  # A step that was cut to fit between frames is judged as if uncut, up to this factor.
UNINFORMATIVE_ERROR = 0.1  # Beyond that factor, an error under this says nothing about the proposal.
FIRST_MOVE = 0.01  # The first step has no estimate to go by.
COLLAPSE = 1e-6  # A step this much shorter than the longest will not recover.
# The stiffness shows only once its modes begin to grow. So it is taken with a margin, and slowly forgotten.
STIFFNESS_MARGIN, STIFFNESS_MEMORY, MOST_STIFFENING = 1.3, 0.99, 2.0
RELAXING = 0.2  # While the step outgrows all before it, the stiffness is forgotten as this power of it.
PROBING_PERIOD = 12  # New features change the rates too, so one step in so many does without, to measure the stiffness.
MOST_STAGES = 40  # Rounding grows as the square of this.
CHEBYSHEV_DAMPING = 1.0  # The usual 2/13 would leave stiff modes ringing, and little room for rotation.
CHEBYSHEV_ERROR = 0.6  # Over Heun's, so these schemes may take a more bent path in one step.

# ── Changes in time, and equal values in the start ──

SCAN_TIMES, SCAN_PARTICLES = 4096, 32  # For each frame. Together they cost about as much as one step.
SCAN_CHANNELS = 8  # So many random projections keep a distance to about a quarter.
SCAN_CALL, SCAN_BLOCK = 1024, 64  # Times in one call and in one block. Few, so that zooming in on a jump is cheap.
SCAN_PIECES = 16  # Each zoom narrows a jump's place so much: three zooms reach float32's resolution.
SCAN_SHARE = 0.1  # Of the step's tolerance: what the cubics between two frames may miss in all
SCAN_ROUNDINGS = 4  # A change within so many is no change.
PULSE_TIMES = 4096  # Within each step. Each costs three evaluations of the terms.
PARTNER_DISTANCES = (0.02, 2.0)  # A kernel may act at any range.


# ── The companion ──

GROUPS = 8  # With 4, as few as 83% of the true values lie within two error bars. More would each be less even.
LEVELS = np.linspace(-2.5, 2.5, 20)  # At which distribution functions are compared. None is the mean, where ties lie.
CHECKED_COORDINATES = 32  # Each quantity costs a pass over both clouds at every comparison.
SHOWN_PATHS = 2048  # Enough for a histogram beside the particles', and the fewest by default
LEAST_WAIT, MOST_WAIT = (
    8,
    32,
)  # Steps between comparisons. One costs about a step, which changes the cloud only so much.
STEPS_TO_CATCH_UP = 16  # Once it has taken over, the score's features train for so many before a distant frame.
EDGE_BIAS = 0.5  # In sampling errors. Where D fades, a path's move is right only in its mean and variance.
FULL_COMPANION = 2**20  # Up to so many paths it costs a tenth of a step on a GPU, or less, for each substep.
FALSE_ALARMS = 1e-5  # The chance of a doubt without cause, for each quantity and comparison. A run makes hundreds.
FALSE_SWITCHES = 0.1  # The chance that one comparison finds a flow worse which is just as good as the companion
NEARLY_WORSE = 0.6  # Of the distance at which the companion takes over. From there a flow can fail quickly.


def oblique_directions(dim: int) -> int:
    """Random ones in the whitened coordinates, which show correlations and thin sheets."""
    return min(4 * (dim - 1), 16)


def comparison_wait(steps: Any, is_nearly_worse: Any) -> Any:
    """The steps until the next comparison. An old flow changes slowly, unless it has begun to fail."""
    return (steps // 4 * ~is_nearly_worse).clip(LEAST_WAIT, MOST_WAIT)


def shown_paths(dim: int, options: Options) -> int:
    """Beyond the plane no picture shows the density, so frames keep some of the companion's paths to compare with."""
    asked = SHOWN_PATHS if options.check.paths == "auto" else options.check.paths
    return min(SHOWN_PATHS, asked, options.particles) * (dim > 2)


# ── The SDE ──

NOISY_AXES = 3  # On one curve. With fewer the marginals gain more, but each further curve costs a sort.
CURVE_AXES = 20  # Beyond so many, halving the cloud along each would leave most cells empty.
MOST_SUBSTEPS = 250  # For each squared stage of the flow's step. It bounds the work on paths that blow up.
REJECTED_SUBSTEP = 4  # Paths beside the particles repeat only a substep that was twice too long.
SUBSTEP_STRETCH, FIXED_STRETCH = 0.1, 1e-3  # Cheaper than another substep. A length that the user sets is kept.
USUAL_MOVE = 0.1  # Squared, along one coordinate: what noise gives in a step at the default tolerance
MOST_STIFFNESS = 100  # A high moment of (ωh)² lets one stiff path shorten the step, by this much at a time.
SQUARED_MOVE_AT_WALLS = 0.2  # It leaves a path next to no chance of crossing the cloud in one step.
SINGULAR_DIFFUSION = 1e-6  # A pivot below this share of the diagonal is a direction without noise.


def shortest_substep(size: Any, stages: Any) -> Any:
    """For paths that follow a step of the cloud's, of this size and so many stages."""
    return size / (MOST_SUBSTEPS * stages.clip(2) ** 2)


def curve_digits(rows: int, axes: int) -> int:
    """Binary digits along each axis, for a few cells to each particle. A CPU then sorts a small cloud in one pass."""
    row_bits = (rows - 1).bit_length()
    return max(min(max(32 - row_bits, row_bits + 2), 30) // axes, 1)


def sde_tolerance(particles: int) -> float:
    """A step's bias is about half of this. It must follow sorted noise's own error down, as far as float32 allows."""
    return max(3e-3 * min(4096 / particles, 1) ** 0.75, 3e-5)


# ── A size for a given error ──

PILOT_GROWTH = 8  # Each pilot costs a small part of the next, and their errors differ clearly.
PILOT_SIZES = [SHOWN_PATHS * PILOT_GROWTH**number for number in range(3)]  # They have no checkpoints, so stay short.
ERROR_ORDERS = (0.5, 0.75)  # The error falls as a power of N: no slower than samples', nor faster than the step's bias.
MISSED_TOLERANCE = 2  # An error bar is itself uncertain by a third, so only one that is this much too large warns.


def pilot_tolerance(particles: int) -> float:
    """For the steps, whose bias must fall from the first pilot on."""
    return float(f"{sde_tolerance(2 * particles):.2g}")


# ── Reverse derivatives ──

STEP_LEVELS = (
    32,
) * 3  # Checkpoints at each level. A derivative follows one call through at most their product of steps.

# ── Exits and growth ──

LEAST_MASS = 1e-12  # With less left, a run ends.

# These lengths are in units of a step's reach.
SEARCH_RANGE = 6.0  # No path gets so far in a step.
SEARCH_TOLERANCE, SEARCH_TURNS = 1e-3, 32  # Enough for bisection, and for Newton's method at a multiple root
NEGLIGIBLE_CHANCE = 1e-5  # With less, even a plane in the place of a small target takes next to nothing.
LEAST_RADIUS, WALK_TURNS = 1 / 256, 1024  # A walk's substeps grow as the squared logarithm of the first.
WALKED_SHARE = 64  # One in so many of a block's paths is walked at once.
UNRESOLVED_SHARE = 0.05  # Of the mass that has left. With more in doubt, the run warns.


def exchanged_rows(rows: int) -> int:
    """How many a device offers the others at once. If its particles are like theirs, it has far fewer to spare."""
    return int(rows**0.5 / 2) + 4


def leaving_share(tolerance: float, log_mass: Any) -> Any:
    """Of the mass, in one step. The bias at an exit grows with it, and matters less once little mass is left."""
    return tolerance**0.5 / 2 * (1 - log_mass / 2).clip(1, 4)


# ── Weighted paths ──

PATH_EXPOSURE = 0.1  # A stride times the rate of diffusion. The bias falls as its square, and is measured.
GUIDE_STEPS = 4  # At most so many of the flow's steps, or of those strides, lie between two scores that are blended.
RUNAWAY = 1.0  # A path whose stride errs by this much is lost, since the trapezoid rule says nothing of its weight.
MESH_WIDENING = 1.5  # A mesh for paths covers this much more than the cloud.

# ── What a frame measures ──

MISFIT_PARTICLES, MISFIT_WAVES, HIGHEST_WAVE = 8192, 24, 60  # The shortest wave is well below what the units resolve.
SPOT_PARTICLES = 16  # The mesh's error is alike for all, and each costs a sum over the whole cloud.
CANCELLING_FIELD = 0.1  # Where the pairs' forces cancel, this share of their size is the yardstick for that error.

# ── The model of the log-density ──

SUBSAMPLE = 4096  # So many points give a mean, a covariance or a median well enough.
MOST_PAIRED_INPUTS = (
    24  # Up to here every product of two inputs is a feature. Beyond, whitening holds the correlations.
)
RAY_NODES = 8  # Of Gauss and Legendre's rule for the potential. They integrate a tanh across the cloud.
PROBE_LENGTH = 0.02  # For differences of the drift: short beside any feature, and long beside float32's rounding
UNEXPLAINED_CHANGE = 0.1  # If the drift's derivative misses this share of its change, it has no usable potential.
POTENTIAL_RIDGE = 0.03  # On the potential's weight, as a share of its mean square gradient
DENSITY_RIDGES = np.logspace(-4, 2, 7)  # Cross-validation tries these. Its loss is flat within a decade.
SHARE_OF_RIDGE = 0.15  # It judges half as many points, and takes them for independent. A cloud is more even than that.
SLOW_MODES = 8  # Enough to move mass among about as many separate peaks
STEEPEST_MATCHED = 5  # Positions alone resolve no unit whose argument has a larger standard deviation.
RIPPLE_WIDTH = 6  # Times the carried values' error, in units of 1/√(Fisher information). Finer detail is the score's.
LEAST_ERROR_LEFT = 0.6  # Of the carried values, once their ripples are gone. The smooth part is the score's error too.
UNTRUSTED_SHARE = 0.002  # Of the particles' own places, where the sample says least
REGRESSION_RIDGE = 1e-9  # Carried values have no sampling noise, so this only keeps their regression regular.
REFERENCE_TAIL = 0.1  # The share of the reference that is one Gaussian as wide as the whole cloud
NEWTON_STEPS = 64  # The most that the logistic regression tries, with those that it shortens
LAST_NEWTON_STEP = 0.1  # It ends at a step of this many standard errors.


def density_units(dim: int, points: int) -> int:
    """More points resolve more units. The cost is the square of their number, and each needs a few points."""
    return int(min(48 * (dim + 1) * max(points / SUBSAMPLE, 1) ** 0.3, MOST_WIDTH, max(points // 4, SLOW_MODES)))


def regression_units(points: int) -> int:
    """Values that the particles carry have no sampling noise, so each unit needs fewer points."""
    return min(MOST_WIDTH, points // 6)


def steepest_regressed(inputs: int) -> float:
    """In a few dimensions, the values that particles carry resolve steeper units than their positions do."""
    return STEEPEST_MATCHED * float(np.clip(8 / inputs, 1, 4))


def density_steepness(units: int, inputs: int, steepest: float) -> np.ndarray:
    """The standard deviations of the units' arguments. With more inputs, a sample resolves less detail."""
    return np.geomspace(0.8, steepest, units) * (2 / max(inputs, 2)) ** (1 / 4)


def reference_widening(dim: int) -> float:
    """A reference must be wider than its target. The overlap that this loses grows as dim × excess²."""
    return 1 + dim**-0.5 / 4


def reference_points(points: int) -> int:
    """How many to draw against a sample of so many points. Each costs as much as one of those."""
    return min(max(2 * points, SUBSAMPLE), SMALL_CLOUD)


# ── Audits of the log-density. Errors are those of the log-density, and waits are in steps. ──

FIRST_AUDIT, LONGEST_AUDIT_WAIT, AUDIT_WAIT_GROWTH = 4, 64, 4
AUDIT_ROOM = 0.8  # Waits lengthen while the disagreement, taken to grow steadily, stays within this share of its limit.
AUDIT_ROOM_ONCE_RENEWED = 0.25  # A new fit is then the better one long before the carried values would be given up.
ENTROPY_SLACK, SHAPE_SLACK = 0.008, 0.03  # Differences too small to act on: in the mean, and from point to point
MEAN_ERRORS, SHAPE_ERRORS = 3, 2  # A difference counts from so many standard errors, so that noise seldom decides.
LEAST_OWN_SHARE = 0.75  # Of the two log-densities' difference. A smaller error of the carried one is lost in the fit's.
RATE_MEMORY = 0.7  # The entropy's drift between two fits is noisy, so each audit keeps this share of those before.
USUAL_RATE_ERROR = 0.02  # Of the carried entropy rate, as a share of mean(s·Ds)
# A fit to the start's own points keeps their noise. It is renewed this often, until diffusion has taken that out.
EXPOSURE_PER_FIT, MIXED_EXPOSURE = 0.04, 1.5
LARGEST_ATOM = 1 / 16  # With so much of the mass on one value of a coordinate that has no noise, there is no density.


def audit_points(particles: int) -> int:
    """A larger cloud can afford a larger sample."""
    return min(int(np.clip(particles // 4, SMALL_CLOUD, 4 * SMALL_CLOUD)), particles)


def audit_cost(fitted_values: int, stepped_values: int) -> int:
    """In steps. The arguments are the points times the units, of the audit's fit and of the score."""
    return 8 * fitted_values // stepped_values


def noise_left(exposure: Any, dim: int) -> Any:
    """The share of independent points' noise that a flow has yet to even out. In more dimensions it resolves less."""
    xp = exposure.__array_namespace__()
    return xp.maximum(xp.exp(-6 * exposure / dim**2), 0.03 ** (1 / dim))


def stated_accuracy(dim: int) -> float:
    """The mean error beyond which a run warns. Errors in several coordinates add as squares."""
    return 0.2 * max(dim, 2) ** 0.5


# ── Doubts ──

DOUBTFUL_RATIO = 1.5  # The error, over that of as many exact samples, from which the SDE would have served better
LOST_PATHS = 1e-3  # With more of its paths non-finite, the companion is biased.
MISSED_TOLERANCES = 10  # The step's control allows about 1, at the one point where it looks.
COARSE_TIME = 1e-4  # Of the run's length. Times so far apart lose pulses that a run from t = 0 would resolve.
CRAWL_SECONDS, CRAWL_STEPS = 20, 10_000  # The pace is judged over so long. An ordinary run needs fewer steps.
FALLEN_STEP = 1e-3  # Of the longest. Ordinary transients shorten it less.
COARSE_STEP = 0.1  # A fixed step's error, from which the paths are visibly off
AT_THE_EDGE = 0.01  # The distance at which particles count as having reached it
BLURRED_ROUNDINGS = 1e3  # A spread of fewer has too few digits for a score.
SOFTENED_SHARE = 0.02  # Of all pairs. The mean field's bias may be as large.
STEADY_FRAMES, STEADY_QUANTILES, STEADY_PROJECTIONS = 4, 32, 8  # With fewer frames, a cycle could pass for rest.
STEADY_JITTER = (0.5, 5.0)  # In error bars: what the moments of a steady flow, and of a noisy cloud, move in two spans

# ── The mean field ──

FIRST_CELLS = {1: 256, 2: 48, 3: 24}  # By the number of axes. These meet the default tolerance on smooth kernels.
MOST_CELLS = {1: 65_536, 2: 1024, 3: 64}  # The FFT's memory
MESH_MARGIN = 5  # Spare cells on an open axis: three for the spline, the rest to keep the FFT's seam off the cloud
MESH_SLACK = 1e-5  # Keeps the outermost particle inside despite rounding
CELLS_PER_SOFTENING = 2.0  # With fewer, a particle would feel its own charge in the field's slope.
SELF_PAIR = 1e-4  # In squared softening lengths. Nearer, the damped kernel is 0 but its formula is not finite.
CLOUD_WIDTH = 8  # Holds all of a Gaussian cloud of any size that a mesh serves
HOPELESS_MESH = 6  # The excess at which the finest mesh misses its tolerance itself, and not just the margin


def mesh_pays(cells: int, axes: int, particles: int) -> bool:
    """In evaluations of a pair, as measured: 40 for each point of the FFTs, and 6 for each node of each particle."""
    return 40 * axes * (2 * cells) ** axes + 6 * 4**axes * particles < particles**2 / 2


def mesh_size(least: float, axes: int) -> int:
    """Sizes of the form 2ⁿ or 3·2ⁿ have quick FFTs."""
    sizes = (size for power in range(3, 17) for size in (2**power, 3 * 2**power))
    return min([MOST_CELLS[axes], *(size for size in sizes if size >= least)])


def finer_mesh(cells: int, excess: float, axes: int) -> int:
    """The error falls as the fourth power of the spacing. A larger excess than this says only that it is too coarse."""
    return mesh_size(cells * min(excess, 256) ** 0.25, axes)


# ── What suits the hardware. None of it changes a result by more than rounding. ──

CACHED_VALUES, MOST_VALUES = 2**18, 2**26  # On a CPU: in a table of the network's, and in one array of a user's term
TABLES_IN_MEMORY, TERM_ARRAYS = (
    8,
    16,
)  # On a GPU a stage holds up to three tables, and a user's term any number of arrays.
ALIGNED_ROWS = 32  # A GPU reads several values at once only from rows that begin at multiples of 64 bytes.
RUNNING_SUM = 4096  # The most rows in one. Its rounding error grows with their number.
PLAIN_BLOCKS = 16  # The sum of more blocks is compensated.
LEAST_BLOCK, LEAST_BATCH_BLOCK = 256, 1024  # Smaller blocks cost more in looping than they gain in the cache.
DEPOSIT_ROWS, DEPOSIT_ROWS_PER_NODE = 2**15, 16  # In one running sum. On a fine mesh more tables would cost too much.
HALVED_GRAM = 128  # From so many rows, symmetry saves more than the split costs.
WRITTEN_OUT = 4  # Sums this short are written out, so that they fuse with what surrounds them.
# XLA vectorises a function that is taken apart into scalars, but compiles each. So it has these limits.
APART_DRIFT, APART_KERNEL, APART_ARGS, APART_ARRAY = 16, 8, 256, 64
PAIR_SOURCES = 8  # The fewest in a tile
VECTOR_ROWS = 16  # The values in the widest vectors
