"""Choose the solver's parts for an equation, and put them together."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msbtm.errors import InputError
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.model.starts import Gaussian, Particles, Sampler
from msbtm.model.terms import Linear, Separable
from msbtm.model.warp import Warp
from msbtm.solver import sizing
from msbtm.solver.branching import Branching
from msbtm.solver.check import Check
from msbtm.solver.field.collisions import Collisions
from msbtm.solver.field.direct import DirectField
from msbtm.solver.field.footprint import MOST_VALUES, values_a_particle
from msbtm.solver.field.mean_field import MeanField, NoField
from msbtm.solver.field.mesh import CELLS_A_SOFTENING, FIRST_CELLS, MOST_CELLS, MeshField
from msbtm.solver.field.pair_sums import Softening
from msbtm.solver.field.separable import LinearField, SeparableField
from msbtm.solver.flow import Flow
from msbtm.solver.layout import Layout
from msbtm.solver.options import Options
from msbtm.solver.score.geometry import Geometry
from msbtm.solver.score.network import ScoreNetwork
from msbtm.solver.score.pairs import Pairs
from msbtm.solver.score.training import Learner
from msbtm.solver.step import Stepper
from msbtm.solver.windowed_flow import WindowedFlow

# What the mesh costs, in evaluations of a pair: for each point of its FFTs, and each node of each particle.
_PAIRS_AN_FFT_POINT = 40
_PAIRS_A_NODE = 6
_CLOUD_WIDTH = 8  # In standard deviations
_HOPELESS = 6  # The excess at which the mesh misses its tolerance itself, and not just the margin
# Consecutive Sobol points are evenly spread, so a batch takes them in runs. Other neighbours may be alike.
_SOBOL_RUN = 256
_FEWEST_PATHS, _MOST_PATHS = 4096, 65_536


@dataclass(frozen=True)
class Assembly:
    """`cells`, in its methods, is the size of the mesh along each axis, or 0 for no mesh."""

    equation: Equation
    traits: Traits
    options: Options
    platform: str
    grown_width: int = 0
    doubts: tuple[str, ...] = ()  # About the start

    @cached_property
    def sized(self) -> Options:
        return sizing.sized(self.options, self.equation, self.traits, self.grown_width)

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled program knows of this. Runs that share it share their programs."""
        unread: Any = {"seed": True, "time": {"start", "end", "steady"}}
        options = self.sized.model_dump_json(include=set(Options.model_fields), exclude=unread)
        derived = self.evenly_spread, sizing.stays_gaussian(self.equation, self.traits), self._block()
        return self.equation.structure, self.traits, self.platform, options, *derived

    @property
    def width(self) -> int:
        return int(self.sized.network.width)

    @property
    def widest(self) -> int:
        return sizing.widest(self.options, self.equation, self.traits)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.options.precision)

    @property
    def warp(self) -> Warp:
        return self.traits.warp if self.options.network.warp and self.can_be_windowed else Warp()

    @property
    def can_be_windowed(self) -> bool:
        training = self.options.training
        return training.output_layer == "solved" and training.loss == "exact" and self.options.network.whiten

    @property
    def starts_gaussian(self) -> bool:
        return isinstance(uncut(self.equation.start), Gaussian) and not self.equation.periods.any()

    @property
    def evenly_spread(self) -> bool:
        """Whether any run of consecutive particles is a fair sample."""
        start = uncut(self.equation.start)
        given = isinstance(start, Particles) or (isinstance(start, Sampler) and not start.uniforms)
        return self.options.sampling == "sobol" and not given

    @property
    def paths(self) -> int:
        """The check's. By default it sees an error of a few times that of exact samples, at a fifth of the cost."""
        wanted, particles = self.options.check.paths, self.options.particles
        if wanted != "auto":
            return wanted
        halving = 2 if self.sums_pairs else 1  # There a path costs most of a particle.
        return min(max(particles // 4, _FEWEST_PATHS), _MOST_PATHS) // halving

    @property
    def sums_pairs(self) -> bool:
        return self.equation.collisions is not None or self.field(self.first_cells()).name == "direct"

    def chosen(self, count: int) -> np.ndarray:
        """The indices of a fair sample of at most `count` particles, whose first ones are a fair sample too."""
        total = self.options.particles
        if self.evenly_spread:
            return np.arange(min(count, total))
        return np.random.default_rng(0).choice(total, min(count, total), replace=False)

    def first_cells(self) -> int:
        interaction, axes = self.options.interaction, len(self.traits.reads)
        if interaction.method == "direct" or self.equation.kernel is None:
            return 0
        if obstacle := self._mesh_obstacle():
            if interaction.method == "mesh":
                raise InputError(f'The mesh cannot be used, because {obstacle}. Set interaction.method = "auto".')
            return 0
        cells = FIRST_CELLS[axes]
        if self._softening:
            resolved = _CLOUD_WIDTH * CELLS_A_SOFTENING / self._softening.length(self.options.particles)
            cells = _quick_size(max(cells, resolved), MOST_CELLS[axes])
        cells = cells if interaction.cells == "auto" else interaction.cells
        if cells > MOST_CELLS[axes]:
            raise InputError(f"interaction.cells must be from 8 to {MOST_CELLS[axes]} in {axes} dimensions.")
        structured = isinstance(self.equation.kernel, Linear | Separable)
        return cells if interaction.method == "mesh" or (not structured and self._mesh_pays(cells)) else 0

    def finer(self, cells: int, excess: float) -> int:
        """The mesh that should cut the error by `excess`, or 0 for the direct sum, or `cells` if there is none."""
        interaction, most = self.options.interaction, MOST_CELLS[len(self.traits.reads)]
        if interaction.cells != "auto":
            return cells
        finer = _quick_size(cells * min(excess, 256) ** 0.25, most)
        # On the finest mesh a singular kernel's error is a bias that the direct sum does not have.
        spent = self.traits.singular and cells == most and excess > _HOPELESS
        return finer if interaction.method == "mesh" or (self._mesh_pays(finer) and not spent) else 0

    def stepper(self, devices: int, cells: int, particles: int | None = None) -> Stepper:
        """`particles` gives the solver for a sample of that size, held in one block, to fit a known score to."""
        options, equation, traits = self.sized, self.equation, self.traits
        # These features' weights come from the exact solve, and their slopes must be the whole of their derivatives.
        exact = options.training.output_layer == "solved" and not equation.full_diffusion
        guided = options.network.drift_feature and exact and not (traits.singular or traits.drift_jumps)
        paired = options.network.pair_features and exact and traits.bodies and options.training.loss == "exact"
        geometry = Geometry(equation.periods, int(options.network.clusters), equation.bounds, self.warp)
        pairs = Pairs(np.array(traits.bodies), equation.periods) if paired and not geometry.windowed else None
        geometry.windowed &= particles is None
        network, field = ScoreNetwork(options.network, geometry, equation.diffusing, pairs), self.field(cells)
        layout = Layout.of(particles or options.particles, devices, particles or self._block())
        run, branching = _SOBOL_RUN if self.evenly_spread else 2, Branching(straight=self.platform != "cpu")
        learner = Learner(options.training, network, layout, run, sizing.stays_gaussian(equation, traits), branching)
        collisions = None
        if equation.collisions:
            collisions = Collisions(equation, traits.singular_collisions, options.interaction.softening, self.platform)
        flow = (WindowedFlow if geometry.windowed else Flow)(equation, field, collisions, network, guided)
        check = Check(flow, layout, Layout.of(self.paths, devices, self._block()), branching) if self.paths else None
        return Stepper(options, flow, learner, check)

    def field(self, cells: int) -> MeanField:
        kernel = self.equation.kernel
        if kernel is None:
            return NoField()
        if cells:
            return MeshField(self.equation, self.traits.reads, cells, self._softening)
        if self.options.interaction.method != "direct":
            if isinstance(kernel, Linear):
                return LinearField(kernel)
            if isinstance(kernel, Separable):
                return SeparableField(kernel)
        return self.direct_field()

    def direct_field(self) -> DirectField:
        return DirectField(self.equation, self.traits, self.options.interaction.softening, self.platform)

    @property
    def _softening(self) -> Softening | None:
        amount = self.options.interaction.softening
        return Softening(amount, self.traits.reads, self.equation.periods) if self.traits.singular else None

    def _block(self) -> int:
        """A CPU wants a block's arrays in its cache. A GPU wants them as large as is safe."""
        # The first network's, because the particles' arrays keep their layout as it grows.
        network, dim = sizing.sized(self.options, self.equation, self.traits).network, self.equation.dim
        directions = (
            dim if network.depth > 1 or self.equation.full_diffusion or self.equation.bounds or self.warp else 1
        )
        per_particle = int(network.width) * directions + dim**2
        values = 2**18 if self.platform == "cpu" else 2**26
        wanted = max(256, min(2 ** int(math.log2(values / per_particle) + 0.5), values // 64))
        safe = 2 ** int(math.log2(MOST_VALUES / values_a_particle(self.equation, self.dtype)) + 0.5)
        return max(2, min(wanted, safe))

    def _mesh_obstacle(self) -> str | None:
        if self.traits.singular and not self.options.interaction.softening:
            return "the kernel is not smooth where two particles meet, and interaction.softening is 0"
        if not self.traits.translation_invariant:
            return "the kernel is not a function of x − y"
        if len(self.traits.reads) > 3:
            return "the kernel depends on more than 3 coordinates"
        return None

    def _mesh_pays(self, cells: int) -> bool:
        axes, particles = len(self.traits.reads), self.options.particles
        return _PAIRS_AN_FFT_POINT * axes * (2 * cells) ** axes + _PAIRS_A_NODE * 4**axes * particles < particles**2 / 2


def _quick_size(least: float, most: int) -> int:
    """Sizes of the form 2ⁿ or 3·2ⁿ have quick FFTs."""
    return min([most, *(size for power in range(3, 17) for size in (2**power, 3 * 2**power) if size >= least)])
