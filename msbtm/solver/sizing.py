"""What "auto" means for the network, its training and the step's tolerance.

The particles' own error falls as 1/√N at least, so every other error must follow it down.
"""

import math
from typing import Any

from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.model.starts import Gaussian, Mixture, Uniform
from msbtm.solver.options import Options
from msbtm.solver.score.placement import FEW_DIMENSIONS

# Up to this many particles the least effort is enough.
_SMALL_CLOUD = 16_384
_LEAST_WIDTH, MOST_WIDTH, _MOST_GROWTH = 64, 512, 4
_LEAST_GROWTH = 1.5  # Less would not repay compiling again.
_UNITS_A_DIMENSION = 14
_PARTICLES_A_UNIT = 16
# An update sees a sixteenth of a large cloud, so several cost less than a stage, and gain more than further units.
_MOST_UPDATES = 8
# There the score is the whole velocity, with no drift to guide it, and the sum over pairs costs more than the network.
_WIDTH_FOR_COLLISIONS = 192


def stays_gaussian(equation: Equation, traits: Traits) -> bool:
    """A guess, which the particles can overrule."""
    return isinstance(equation.start, Gaussian) and not equation.periods.any() and traits.affine


def sized(options: Options, equation: Equation, traits: Traits, width: int = 0) -> Options:
    """The options with a number for each such "auto". `width` is that to which the network has grown, if it has."""
    particles, dim, plain = options.particles, equation.dim, stays_gaussian(equation, traits)
    scale = 1.0 if plain else max(particles / _SMALL_CLOUD, 1)
    # A linear drift makes no new structure, and among identical bodies the pairs' features hold most of it.
    shaping = 0 if traits.affine or dim <= 2 else dim / 3 if traits.bodies and options.network.pair_features else dim
    units = max(_LEAST_WIDTH + _UNITS_A_DIMENSION * shaping, _WIDTH_FOR_COLLISIONS if equation.collisions else 0)
    start = uncut(equation.start)
    # On a line, or in the plane from a single peak, tanh units are enough for a small cloud.
    peaked = not isinstance(start, Gaussian) and not (isinstance(start, Uniform) and equation.bounds)
    fewest = 1024 if dim > 2 or (dim == 2 and peaked) else 2 * _SMALL_CLOUD
    # In many dimensions a division of one peak finds only the sample's flaws, and the flow would act on them.
    divided = _is_adaptable(options) and not plain and particles >= fewest and (peaked or dim <= FEW_DIMENSIONS)
    first_width = _allowed(units * scale**0.125, particles)
    network = {
        "width": width or first_width,
        "clusters": divided * min(max(16, 2 * len(start.components) if isinstance(start, Mixture) else 0), 64),
        "weight_cap": round(8 * min(scale**0.2 * max(width / first_width, 1), 4.0), 1),
    }
    least_batch = 4096 if dim > 2 and not plain else 1024
    training = {
        "batch": min(max(least_batch, int(scale * _SMALL_CLOUD) // 2**14 * 2**10), 2**17),
        "max_updates": min(1 + round(2.5 * math.log2(scale)), _MOST_UPDATES),
    }
    time = {"tolerance": float(f"{max(3e-3 * min(4 * _SMALL_CLOUD / particles, 1) ** 0.5, 2e-4):.2g}")}
    chosen: dict[str, dict[str, Any]] = {"network": network, "training": training, "time": time}
    for name, values in chosen.items():
        section = getattr(options, name)
        chosen[name] = section.model_copy(
            update={key: values[key] for key in values if getattr(section, key) == "auto"}
        )
    return options.model_copy(update=chosen)


def widest(options: Options, equation: Equation, traits: Traits) -> int:
    """The width to which the network may grow."""
    first = int(sized(options, equation, traits).network.width)
    grows = options.network.width == "auto" and options.network.depth == 1 and _is_adaptable(options)
    most = _allowed(_MOST_GROWTH * first, options.particles)
    return most if grows and most >= _LEAST_GROWTH * first else first


def _is_adaptable(options: Options) -> bool:
    return options.network.whiten and options.training.output_layer == "solved"


def _allowed(width: float, particles: int) -> int:
    return max(16 * round(min(width, MOST_WIDTH, particles / _PARTICLES_A_UNIT) / 16), _LEAST_WIDTH)
