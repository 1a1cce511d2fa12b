"""Every automatic choice and threshold of the solver, and of the run around it, each with its reason.

Lengths are in the cloud's standard deviations. N is the number of particles. A *unit* is a hidden unit of the score
network, and a *rounding* is the relative error of one floating-point operation.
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

SMALL_CLOUD = 16_384  # The most particles for which the smallest network and the least training are enough
# The range of the network's width. A Runge-Kutta stage costs the square of the width.
LEAST_WIDTH, MOST_WIDTH = 64, 512
PARTICLES_PER_UNIT = 16  # The fewest particles for each unit. With fewer, the score fits noise.
CLUSTERS = 16  # The score's usual number of clusters: enough for the peaks of most starts, and cheap beside the units


def stays_gaussian(equation: Equation, traits: Traits) -> bool:
    """Guess whether the cloud will stay Gaussian. Cross-validation can overrule the guess."""
    return (
        all(isinstance(own.start, Gaussian) for own in equation.each) and not equation.periods.any() and traits.affine
    )


def sized(options: Options, equation: Equation, traits: Traits, kept: tuple[int, int] | None = None) -> Options:
    """The options with a number for each "auto". `kept` are the width and clusters of a network that exists already."""
    particles, dim, gaussian = options.particles, equation.dim, stays_gaussian(equation, traits)
    effort = 1.0 if gaussian else max(particles / SMALL_CLOUD, 1)
    # A linear drift makes no new structure, and among identical bodies the pairs' features hold most of it.
    shaping = 0 if traits.affine or dim <= 2 else dim / 3 if traits.bodies and options.network.pair_features else dim
    # With collisions no drift suggests the score, and the sum over pairs costs more than the network anyway.
    units = max(LEAST_WIDTH + 14 * shaping, 192 if equation.collisions else 0)
    first_width = _allowed(units * effort ** (1 / 12), particles)
    first_clusters = (
        0 if gaussian or not _is_adaptable(options) else max(_clusters(own, particles) for own in equation.each)
    )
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
        # A larger batch has less noise in its gradient, and the score's bias must fall with the particles' error.
        "learning_rate": round(0.05 * min(effort**0.3, 3), 3) if _is_adaptable(options) else 0.05,
    }
    # The flow's steps cost far more than the SDE's, so they get the tolerance of a smaller cloud.
    all_noise = equation.changes_mass or options.flow.noise == 1
    time = {"tolerance": float(f"{sde_tolerance(particles if all_noise else particles / 4):.2g}")}
    chosen: dict[str, dict[str, Any]] = {"network": network, "training": training, "time": time}
    for name, values in chosen.items():
        section = getattr(options, name)
        chosen[name] = section.model_copy(
            update={key: values[key] for key in values if getattr(section, key) == "auto"}
        )
    return options.model_copy(update=chosen)


def _clusters(equation: Equation, particles: int) -> int:
    """The number of clusters. They serve separate peaks in the start, and collisions. One dimension needs none."""
    start = uncut(equation.start)
    if equation.dim == 1 or (isinstance(start, Gaussian | Uniform) and not equation.collisions):
        return 0
    wanted = max(CLUSTERS, 2 * len(start.components) if isinstance(start, Mixture) else 0)
    return min(wanted, 64, particles // 64)


def _is_adaptable(options: Options) -> bool:
    return options.has_score and options.network.whiten and options.training.output_layer == "solved"


def _allowed(width: float, particles: int) -> int:
    """Bring a width into the allowed range, and round it to a multiple of the hardware's vector length."""
    return max(VECTOR_ROWS * round(min(width, MOST_WIDTH, particles / PARTICLES_PER_UNIT) / VECTOR_ROWS), LEAST_WIDTH)


def has_flow(options: Options, equation: Equation) -> bool:
    """Whether any step may be the flow's."""
    return options.has_score and options.flow.noise != 1 and not equation.changes_mass


def companion_size(options: Options, equation: Equation) -> int:
    """The number of the companion's paths, or 0 for no companion.

    To judge a flow and take its place, the companion must be as large as the cloud. For the error bars of a cloud that
    follows the SDE, fewer paths will do.
    """
    paths, flows = options.check.paths, has_flow(options, equation)
    if paths == "auto" or (not paths and flows and options.flow.noise == "auto"):
        paths = max(options.particles if flows else options.particles // 4, SHOWN_PATHS)
        if options.tolerance == "none":  # A large companion needs several substeps a step, so it grows more slowly.
            paths = min(paths, math.isqrt(paths * FULL_COMPANION))
    return -(-paths // GROUPS) * GROUPS


# ── The score's features ──

# The width of the window that fades the score's features out at a wall. A narrower one holds too few particles to fit.
WINDOW_WIDTH = 0.5
# What is added to the correlation matrix for an input on a circle or a sphere. A narrow arc is almost a line, and
# whitening its thickness in full would amplify rounding.
CIRCLE_JITTER = 1e-3
# The least thickness of the cloud, in roundings: of its correlation matrix, and of a coordinate's spread. Anything
# thinner is only rounding error.
COVARIANCE_ROUNDINGS, SPREAD_ROUNDINGS = 16, 64
BUMPS = 5  # The number of Gaussian features of two bodies' distance. The last is a quarter as wide as the cloud.
# The share of the cloud's variance that is added to the clusters'. It limits how steep their borders get.
CLUSTER_BLUR = 0.003
# The steepness of the borders, and the rounds of refitting, in the first division into clusters. That division only has
# to keep peaks apart.
CLUSTER_SHARPNESS, CLUSTER_ROUNDS = 8, 20
# The range of a new unit's slope: enough to bend within the cloud, and smooth enough to overlap others
STEEPNESS = (1.5, 3.0)
BIAS_REACH = 1.3  # The factor by which new units bend further out than the particles lie, so that they cover the tails
# The random candidates drawn for each unit. More would hardly make the kept ones more distinct.
CANDIDATES_PER_UNIT = 4
# The share of a candidate that the chosen units must fail to imitate. With less, it adds only rounding.
LEAST_NOVELTY = 1e-3
# The particles from which the units' directions are chosen, and the partners that stand for the mean field there. A
# rough picture of both is enough.
PLACING_POINTS, PLACING_PARTNERS = 4096, 8
# The budget of entries in the drift's Jacobians, and the range of the number of points at which they are taken. These
# bound the cost of finding the units' directions.
JACOBIAN_VALUES, JACOBIAN_POINTS = 2**21, (64, 1024)
# The noise added to the line between two particles, so that it has a direction even if they coincide
CHORD_JITTER = 0.1
NEGLIGIBLE_NONLINEARITY = 1e-4  # The share of the drift's Jacobian below which its nonlinear part counts as rounding
PLACING_RIDGE = 1e-6  # The ridge that keeps the small linear solves regular while the units are placed
LEAST_RIDGE = 2e-5  # The base of the output layer's least ridge. Finer detail is mostly noise, and shortens the step.


def unit_sources(dim: int) -> list[str]:
    """Where the units' directions come from, in turn: the drift, an axis, or the chord between two particles."""
    return ["chord"] if dim <= 2 else ["drift", "drift", "axis", "drift", "drift", "chord", "drift", "drift"]


# ── The output layer's solve ──

# The first value and the range of the penalty, from which `ridge` finds the output layer's ridge. Within that range,
# cross-validation can tell penalties apart.
FIRST_PENALTY, PENALTY_RANGE = 0.1, (1e-3, 3.0)
# The penalty that turns the units off, and the ridge as a multiple of any penalty above the range. A Gaussian's score
# is linear, so while the cloud is one, units add only noise.
UNITS_OFF, UNITS_OFF_RIDGE = 30.0, 100
# The two multiples of the penalty that cross-validation compares. Their losses differ by more than rounding.
PENALTY_TRIALS = (0.4, 2.5)
# The difference of those losses below which the penalty moves only in part. A sharp choice would let rounding send two
# runs different ways.
PENALTY_SOFTNESS = 1e-4
# The pace at which the penalty rises, as a share of that at which it falls. Too much smoothing is a lasting bias, and
# too little only noise.
PENALTY_RISE = 0.3
RIDGE_ROUNDINGS = 8  # The smallest ridge that the solve uses, in roundings of the Gram matrix's trace
# The mean square below which an affine feature gets a ridge, and that ridge. Where the cloud has no thickness, an input
# can be constant to rounding.
THIN_INPUT, THIN_RIDGE = 1e-2, 1e-6
VECTOR_RIDGE = 1e-5  # The relative ridge on a vector feature, which the other features may imitate to rounding
# The largest weight of the feature b/D. It is 1 at equilibrium, and far above that would feed back on the drift.
LARGEST_EQUILIBRIUM = 1.5


def ridge(penalty: Any, particles: int, width: int) -> Any:
    """The output layer's ridge for the penalty that cross-validation prefers.

    It is far smaller than the penalty, which suits independent samples, because the flow evens out its particles. Its
    floor rises with the width, since more units share the weight. In a large cloud the floor falls with N, as the bias
    must, as far as rounding allows.
    """
    least = LEAST_RIDGE * max(1, width / LEAST_WIDTH) * float(np.clip((65_536 / particles) ** 0.5, 0.25, 1))
    xp = penalty.__array_namespace__()
    return xp.where(penalty > PENALTY_RANGE[1], UNITS_OFF_RIDGE * penalty, xp.maximum(penalty * 2 / particles, least))


def crosswise_share(scores: int) -> float:
    """The share of the penalty that acts across a unit's direction, for a score with so many components.

    The more dimensions, the less the flow evens out its particles in those directions.
    """
    return min(scores / 32, 1) ** 2


# ── Training ──

# Adam's settings if the output layer is solved. The gradient can then be pure rounding, which Adam must not blow up.
SOLVED_ADAM = {"b2": 0.99, "eps": 1e-6}
# The cloud's change of shape in a step from which training has its full rate. On still particles it would overfit.
FULL_PACE = 0.01
# The old value's weight in the running mean of the cosine between the gradients of a batch's two halves. One update's
# cosine is too noisy to go by.
AGREEMENT_MEMORY = 0.7
SOBOL_RUN = 256  # The number of consecutive Sobol points that a batch takes together, since those are evenly spread
# The learning rate of the first fit of a trained output layer, and the updates after which any first fit's rate has
# halved. The paper's rate would take minutes to fit the start.
FIRST_FIT_RATE, FIRST_FIT_DECAY = 1e-2, 1000
# The least mean square score by which the first fit's loss is divided. A uniform start's score is 0.
UNIFORM_SCORE = 1e-2


def least_rate(dim: int) -> float:
    """The least learning rate, as a share of the full one.

    Beyond the plane, even slow training on noise undoes the units' directions.
    """
    return 0.2 if dim <= 2 else 0.0


def first_fit_points(particles: int) -> int:
    """The number of points to which the score is first fitted. That fit runs on one device, so it takes a sample."""
    return min(particles, int(np.clip(particles // 64, 4096, 16_384)))


def matching_updates(dim: int, solved: bool) -> int:
    """The most updates of the first fit, if the start's own score is unknown.

    With more it would fit the sample's noise, and lose the units' directions.
    """
    return 1000 if dim <= 2 or not solved else 8


# ── A step's error, in multiples of the tolerance ──

WORST_PARTICLE = 30.0  # The error allowed to the worst particle. The tails move fastest and matter least.
LOG_DENSITY_ERROR = 3.0  # The error allowed in the log-density. The score's own error is larger than this.
# The errors allowed at rest in the positions and the log-density, and the share of a step's move that is added to the
# first. The allowances must shrink with the motion, or an unstable step would jitter unnoticed.
POSITION_AT_REST, LOG_DENSITY_AT_REST, SHARE_OF_MOTION = 0.01, 0.1, 0.5
# Where a step's error from terms that change in time is sampled: the distance from the centre, and the fraction of the
# step. The centre may be a node, and so may a round fraction.
DRIVE_OFFSET, DRIVE_TIME = 0.7, 0.382


def share_of_compression(tolerance: float) -> float:
    """The share of a step's change of the log-density that is added to the error allowed at rest.

    It grows as √tolerance, like the step, so that a loose tolerance can lengthen the step.
    """
    return max(0.1, 1.8 * tolerance**0.5)


# ── The next step ──

# The error from which a step is rejected. It is above 1, because a rejection costs a whole step and the estimate is
# Euler's error, not Heun's.
ACCEPTED_ERROR = 1.5
# The safety factor and the two gains of the step's controller. The last steadies a step that stability limits.
SAFETY, INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.9, 0.3, 0.2
QUIET_ERROR = 0.05  # The error below which an estimate is mostly noise
# The least and the largest ratio of a step to the one before. The features train once a step, and must keep up.
STEP_FACTORS = (0.2, 1.6)
# The share of a step by which the steps may be stretched to reach a frame. That is cheaper than another step.
STRETCH = 0.15
# The largest factor by which a step that was cut to fit between frames is scaled up, to judge it as if uncut
MOST_EXTRAPOLATION = 2.0
# The error below which a step that was cut by more than that factor does not shorten the next
UNINFORMATIVE_ERROR = 0.1
FIRST_MOVE = 0.01  # The distance that the first step moves the cloud, since it has no error estimate to go by
COLLAPSE = 1e-6  # The share of the longest step below which a rejected step ends the run, since it will not recover
# The factor on a measured stiffness, the share of the stiffness that each step remembers, and the most that a
# measurement counts for, as a multiple of what its step was stable for. The stiffness shows only once its modes begin
# to grow, so it is taken with a margin and slowly forgotten.
STIFFNESS_MARGIN, STIFFNESS_MEMORY, MOST_STIFFENING = 1.3, 0.99, 2.0
# The power of the step's growth by which the stiffness is also forgotten, while each step is the longest yet
RELAXING = 0.2
# One step in so many skips training to measure the stiffness, since training changes the rates too.
PROBING_PERIOD = 12
MOST_STAGES = 40  # The most stages of a Runge-Kutta-Chebyshev step. Rounding grows as their square.
# The damping of those schemes. The usual 2/13 would leave stiff modes ringing, and little room for rotation.
CHEBYSHEV_DAMPING = 1.0
# The scale of their error estimate. It is lenient beside Heun's, so they may take a more bent path in one step.
CHEBYSHEV_ERROR = 0.6

# ── The scan for jumps and pulses of the terms in time ──

# The times and the particles at which the terms are sampled before each frame. Together they cost about one step.
SCAN_TIMES, SCAN_PARTICLES = 4096, 32
# The random projections that stand for the terms at one time. They keep a distance to about a quarter.
SCAN_CHANNELS = 8
# The times in one compiled call and in one block of it. They are few, so that zooming in on a jump is cheap.
SCAN_CALL, SCAN_BLOCK = 1024, 64
SCAN_PIECES = 16  # The pieces into which a zoom cuts the time around a jump. Three zooms reach float32's resolution.
SCAN_SHARE = 0.1  # The share of the step's tolerance that cubics in time may miss of the terms, between two frames
SCAN_ROUNDINGS = 4  # The roundings within which a change of the terms counts as none
# The times within each step at which a missed pulse is sought. Each costs three evaluations of the terms.
PULSE_TIMES = 4096
# The range of distances at which pair terms are sampled, since a kernel may act at any range
PARTNER_DISTANCES = (0.02, 2.0)


# ── The companion ──

# The number of the companion's independent groups. With 4, as few as 83% of the true values lie within two error bars.
# With more, each would be less even.
GROUPS = 8
# The places at which distribution functions are compared. None is the mean, where equal values may lie.
LEVELS = np.linspace(-2.5, 2.5, 20)
CHECKED_COORDINATES = 32  # The most coordinates that are compared. Each costs a pass over both clouds.
# The most paths that a frame keeps, which is enough for a histogram. It is also the default companion's least size.
SHOWN_PATHS = 2048
LEAST_WAIT = 8  # The fewest steps between comparisons. One costs about a step.
MOST_WAIT = 32  # The most steps between comparisons. A step changes the cloud only so much.
# The steps before a distant frame at which a cloud that follows the SDE fits its score again, so that the features can
# catch up
STEPS_TO_CATCH_UP = 16
# The companion's assumed bias where D fades at an edge, in sampling errors. A path's move there is right only in its
# mean and variance.
EDGE_BIAS = 0.5
# The size beyond which the default companion grows only as √N. Up to here a substep costs at most a tenth of a step on
# a GPU.
FULL_COMPANION = 2**20
FALSE_ALARMS = 1e-5  # The chance of a doubt without cause, for each quantity and comparison. A run makes hundreds.
FALSE_SWITCHES = 0.1  # The chance that one comparison finds a flow worse which is just as good as the companion
# The share of the squared distance for a switch from which comparisons come at the least wait. From there a flow can
# fail quickly.
NEARLY_WORSE = 0.6


def oblique_directions(dim: int) -> int:
    """The number of random directions along which the clouds are compared. They show correlations and thin sheets."""
    return min(4 * (dim - 1), 16)


def comparison_wait(steps: Any, is_nearly_worse: Any) -> Any:
    """The steps until the next comparison. An old flow changes slowly, unless it has begun to fail."""
    return (steps // 4 * ~is_nearly_worse).clip(LEAST_WAIT, MOST_WAIT)


def shown_paths(dim: int, options: Options) -> int:
    """The number of the companion's paths that a frame keeps.

    They serve beyond the plane, where no picture shows the density.
    """
    asked = SHOWN_PATHS if options.check.paths == "auto" else options.check.paths
    return min(SHOWN_PATHS, asked, options.particles) * (dim > 2)


# ── The SDE ──

# The most diffusing axes on one of the space-filling curves along which the noise is sorted. With fewer the marginals
# gain more, but each further curve costs a sort.
NOISY_AXES = 3
# The most axes of any kind on a curve. With more, halving the cloud along each would leave most cells empty.
CURVE_AXES = 20
# The most substeps in a step of the cloud's, over the square of its stages. It bounds the work on paths that blow up.
MOST_SUBSTEPS = 250
REJECTED_SUBSTEP = 4  # The error, in tolerances, above which a substep is repeated. It was then twice too long.
# The share of a substep by which substeps may be stretched to save one: if their length is automatic, and if the user
# has set it
SUBSTEP_STRETCH, FIXED_STRETCH = 0.1, 1e-3
# The most that one coordinate's squared move counts for in a step's error. It is what noise gives in a step at the
# default tolerance.
USUAL_MOVE = 0.1
# The cap on one path's (ωh)², for its rate of decay ω and the step h. It limits how much a single stiff path can
# shorten the step at a time.
MOST_STIFFNESS = 100
# The largest mean squared move in a step, with walls, exits or growth. It leaves a path next to no chance of crossing
# the cloud in one step.
SQUARED_MOVE_AT_WALLS = 0.2
SINGULAR_DIFFUSION = 1e-6  # The share of D's diagonal below which a Cholesky pivot is a direction without noise


def shortest_substep(size: Any, stages: Any) -> Any:
    """The shortest substep of paths that follow a step of the cloud's, of this size and so many stages."""
    return size / (MOST_SUBSTEPS * stages.clip(2) ** 2)


def curve_digits(rows: int, axes: int) -> int:
    """The curve's binary digits along each axis.

    They give a few cells to each particle, and a CPU then sorts a small cloud in one pass.
    """
    row_bits = (rows - 1).bit_length()
    return max(min(max(32 - row_bits, row_bits + 2), 30) // axes, 1)


def sde_tolerance(particles: float) -> float:
    """The default tolerance of the SDE's steps.

    A step's bias is about half of it, and must fall with N as sorted noise's own error does, as far as float32 allows.
    """
    return max(3e-3 * min(4096 / particles, 1) ** 0.75, 3e-5)


# ── A size for a given error ──

# The ratio of a pilot run's size to the last one's. So each is cheap beside the next, and their errors differ clearly.
PILOT_GROWTH = 8
# The particles of each pilot run. Pilots have no checkpoints, so they must stay short.
PILOT_SIZES = [SHOWN_PATHS * PILOT_GROWTH**number for number in range(3)]
# The range of the power of N by which the error falls: no slower than samples', nor faster than the step's bias
ERROR_ORDERS = (0.5, 0.75)
# The multiple of `tolerance` above which the last error bar warns. A bar is itself uncertain by a third.
MISSED_TOLERANCE = 2


def pilot_tolerance(particles: int) -> float:
    """The steps' tolerance in a pilot run and in the run that it sizes.

    Their bias must fall from the first pilot on.
    """
    return float(f"{sde_tolerance(2 * particles):.2g}")


# ── Reverse derivatives ──

# The states that a reverse derivative stores at each level of its nested loops. Their product is the most steps that it
# can follow in one call.
STEP_LEVELS = (32,) * 3

# ── Exits and growth ──

LEAST_MASS = 1e-12  # The mass at which a run without growth ends

# How far from a path an exit is sought, in units of the step's reach. No path gets so far in a step.
SEARCH_RANGE = 6.0
# That search's precision, in the same units, and its most iterations. They are enough for bisection, and for Newton's
# method at a multiple root.
SEARCH_TOLERANCE, SEARCH_TURNS = 1e-3, 32
# The chance of meeting an exit below which its curvature is ignored. Even a plane in the place of a small target then
# takes next to nothing.
NEGLIGIBLE_CHANCE = 1e-5
# The least radius of an exit that a walk in substeps resolves, in units of the step's reach, and a walk's most
# substeps. Their number grows as the squared logarithm of the radius.
LEAST_RADIUS, WALK_TURNS = 1 / 256, 1024
WALKED_SHARE = 64  # The ratio of a block's paths to those that are walked at once
# The share of the exited mass that may have left by exits too small for the steps, before the run warns
UNRESOLVED_SHARE = 0.05


def exchanged_rows(rows: int) -> int:
    """How many particles a device offers the others at once.

    If its particles are like theirs, it has far fewer to spare.
    """
    return int(rows**0.5 / 2) + 4


def leaving_share(tolerance: float, log_mass: Any) -> Any:
    """The share of the mass that may leave in one step.

    The bias at an exit grows with it, and matters less once little mass is left.
    """
    return tolerance**0.5 / 2 * (1 - log_mass / 2).clip(1, 4)


# ── Weighted paths ──

# The most that a path's stride in time, times the rate of diffusion, may be. The bias falls as its square, and is
# measured.
PATH_EXPOSURE = 0.1
GUIDE_STEPS = 4  # The most steps of the flow, or strides, between two scores that are blended to guide the paths
RUNAWAY = 1.0  # The error of a stride at which a path is lost, since the trapezoid rule then says nothing of its weight
MESH_WIDENING = 1.5  # The width of the paths' mesh, as a multiple of the cloud's

# ── What a frame measures ──

# The particles and the test waves by which the score's misfit is measured, and the highest wave number. The shortest
# wave is well below what the units resolve.
MISFIT_PARTICLES, MISFIT_WAVES, HIGHEST_WAVE = 8192, 24, 60
# The particles at which an exact sum over pairs is taken, as to check the mesh. Its error is alike for all, and each
# costs a sum over the whole cloud.
SPOT_PARTICLES = 16
# The share of the pair forces' size against which the mesh's error is measured where they cancel
CANCELLING_FIELD = 0.1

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
# Between the particles, detail finer than this width comes from the score. Its unit is 1/√(Fisher information).
WIDEST_RIPPLE = 0.6
RIPPLED_ERROR = 0.1  # Carried values with a smaller error than this are smoothed in proportion.
LEAST_ERROR_LEFT = 0.4  # Of the carried values, once their ripples are gone. The smooth part is the score's error too.
UNTRUSTED_SHARE = 5e-4  # Of the particles: those of the lowest density, which are too sparse to vouch for it
USUAL_LEVERAGE = 0.1  # The share of the particles whose leverage in that fit counts as unusually large
REGRESSION_RIDGE = 1e-7  # Carried values have no sampling noise, so this only keeps their regression regular.
REFERENCE_TAIL = 0.1  # The share of the reference that is one Gaussian as wide as the whole cloud
NEWTON_STEPS = 256  # The most that the logistic regression tries, with those that it shortens
LEAST_CURVATURE = 1e-5  # Of each point's loss in that regression, where 1/4 is the most
LAST_NEWTON_STEP = 0.1  # It ends at a step of this many standard errors.

FELT_BASIS_POINTS = 512  # The particles over which the features of the density that terms feel are laid out
# In its fit each misfit of the logarithm is weighted by this power of ρ. With 0 the fronts' poles spoil the bulk, and
# with 1 the tails are left free.
FELT_POWER = 0.5
FELT_RIDGE = 4  # In roundings of the largest eigenvalue. Rounding itself has taken up to 1.3 from the smallest.
# The error of a mean, in standard deviations, for each unit of that density's relative error. Most of it averages out.
FELT_BIAS = 0.25
DOUBTFUL_FELT_ERROR = 0.1


def density_units(dim: int, points: int) -> int:
    """More points resolve more units. The cost is the square of their number, and each needs a few points."""
    return int(min(48 * (dim + 1) * max(points / SUBSAMPLE, 1) ** 0.3, MOST_WIDTH, max(points // 4, SLOW_MODES)))


def regression_units(points: int) -> int:
    """Values that the particles carry have no sampling noise, so each unit needs fewer points."""
    return min(MOST_WIDTH, points // 6)


def regresses_on_clusters(inputs: int, points: int) -> bool:
    """Whether that fit can afford the clusters' features, of which each cluster has one more than there are inputs."""
    return CLUSTERS * (inputs + 1) <= min(points / 4, 2 * MOST_WIDTH)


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

# The cloud's error, over that of as many exact samples, above which it switches at once or is in doubt. The SDE would
# then have served better.
DOUBTFUL_RATIO = 1.5
LOST_PATHS = 1e-3  # The share of non-finite paths from which the companion is too biased to judge the cloud
# The move, in tolerances, that a step may miss of a pulse before the run warns. The step's control allows about 1, at
# the one point where it looks.
MISSED_TOLERANCES = 10
# The spacing of floating-point times, as a share of the run's length, above which the run warns. It would lose pulses
# that a run from t = 0 resolves.
COARSE_TIME = 1e-4
# The seconds over which a run's pace is judged, and the steps still to go from which it counts as a crawl. An ordinary
# run needs fewer.
CRAWL_SECONDS, CRAWL_STEPS = 20, 10_000
FALLEN_STEP = 1e-3  # The share of the longest step below which a step warns. Ordinary transients shorten it less.
COARSE_STEP = 0.1  # The error of a fixed step above which the run warns, since the paths are visibly off
AT_THE_EDGE = 0.01  # The distance within which particles have reached an edge on which mass collects
BLURRED_ROUNDINGS = 1e3  # The least spread, in roundings of the mean, that leaves enough digits for a score
SOFTENED_SHARE = 0.02  # The share of softened pairs above which the run warns. The mean field's bias may be as large.
# The frames for which a steady cloud must have rested, and the quantiles and random directions by which that is judged.
# With fewer frames, a cycle could pass for rest.
STEADY_FRAMES, STEADY_QUANTILES, STEADY_PROJECTIONS = 4, 32, 8
# How far the moments of a steady cloud may move in the last half of a run, in error bars: without noise, and with it
STEADY_JITTER = (0.5, 5.0)

# ── The mean field ──

# The first mesh's cells along each axis, by the number of axes. They meet the default tolerance on smooth kernels.
FIRST_CELLS = {1: 256, 2: 48, 3: 24}
MOST_CELLS = {1: 65_536, 2: 1024, 3: 64}  # The finest mesh's cells along each axis. The FFT's memory limits them.
# The spare cells on an open axis: three for the spline, and the rest to keep the FFT's seam off the cloud
MESH_MARGIN = 5
MESH_SLACK = 1e-5  # The share by which a mesh is widened, to keep the outermost particle inside despite rounding
# The fewest cells in a softening length. With fewer, a particle would feel its own charge in the field's slope.
CELLS_PER_SOFTENING = 2.0
# The squared distance, in softening lengths, within which a pair is skipped. There the damped kernel is 0, but its
# formula is not finite.
SELF_PAIR = 1e-4
# The width assumed for a cloud when its first mesh is sized. It holds a Gaussian cloud of any size that a mesh serves.
CLOUD_WIDTH = 8
# The `excess` of error from which the finest mesh gives way to the direct sum of a singular kernel. It then misses its
# tolerance itself, and not just the margin.
HOPELESS_MESH = 6


def mesh_pays(cells: int, axes: int, particles: int) -> bool:
    """Whether a mesh is cheaper than the direct sum.

    As measured in evaluations of a pair, it costs 40 for each point of the FFTs, and 6 for each node of each particle.
    """
    return 40 * axes * (2 * cells) ** axes + 6 * 4**axes * particles < particles**2 / 2


def mesh_size(least: float, axes: int) -> int:
    """The smallest size 2ⁿ or 3·2ⁿ from `least` on, or else the finest mesh's. Such sizes have quick FFTs."""
    sizes = (size for power in range(3, 17) for size in (2**power, 3 * 2**power))
    return min([MOST_CELLS[axes], *(size for size in sizes if size >= least)])


def finer_mesh(cells: int, excess: float, axes: int) -> int:
    """The size of a mesh that should cut the error by the factor `excess`.

    The error falls as the fourth power of the spacing, but a very large excess says only that the mesh is too coarse.
    """
    return mesh_size(cells * min(excess, 256) ** 0.25, axes)


# ── What suits the hardware. None of it changes a result by more than rounding. ──

# On a CPU, the most values in a table of the network's, which should fit the cache, and in one array of a user's term
CACHED_VALUES, MOST_VALUES = 2**18, 2**26
TABLES_IN_MEMORY = 8  # How many of the network's largest tables must fit a GPU's memory. A stage holds up to three.
TERM_ARRAYS = 16  # How many arrays of a user's term must fit the room of one table. A term may hold any number.
# The multiple to which a block's rows are rounded. A GPU reads several values at once only from addresses that are
# multiples of 64 bytes.
ALIGNED_ROWS = 32
RUNNING_SUM = 4096  # The most rows in one running sum. Its rounding error grows with their number.
PLAIN_BLOCKS = 16  # The most blocks that are added up without compensated summation
# The usual least rows in a block of the cloud, and of a batch. Smaller blocks cost more in looping than they gain in
# the cache.
LEAST_BLOCK, LEAST_BATCH_BLOCK = 256, 1024
# The particles that one running sum deposits on a mesh: at least the first number, and the second for each node. On a
# fine mesh more separate sums would cost too much.
DEPOSIT_ROWS, DEPOSIT_ROWS_PER_NODE = 2**15, 16
# The rows from which a Gram matrix is computed by halves. Symmetry then saves more than the split costs.
HALVED_GRAM = 128
WRITTEN_OUT = 4  # The most terms of a sum that is written out, so that it fuses with what surrounds it
# The limits for taking a function apart into scalars: the dimensions of a drift and of a kernel, the values in its
# arguments, and those in any one array. XLA vectorises such a function, but must compile each scalar.
APART_DRIFT, APART_KERNEL, APART_ARGS, APART_ARRAY = 16, 8, 256, 64
PAIR_SOURCES = 12  # The fewest source particles in a tile of a sum over pairs
FOLDED_ROWS = 32  # The rows that a sum over particles lays side by side. They fill a vector even with one column.
VECTOR_ROWS = 16  # The number of values in a CPU's widest vector registers
# With `MSBTM_COMPILE=quick`, the steps of so few particles are not optimised. That would pay only after hundreds.
QUICK_CLOUD = 1024
