"""Choose the solver's parts for an equation, and put them together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from msbtm.compilation.effort import Use
from msbtm.errors import InputError
from msbtm.model.cut_start import uncut
from msbtm.model.equation import Equation
from msbtm.model.probes import Traits
from msbtm.model.starts import Gaussian, Particles, Sampler, Start
from msbtm.model.terms import Function, Linear, Separable
from msbtm.model.warp import Warp
from msbtm.solver import policy
from msbtm.solver.companion import Companion
from msbtm.solver.cpu import Cpu
from msbtm.solver.density.audit import Auditor
from msbtm.solver.density.fitting import DensityFitter
from msbtm.solver.density.model import Features
from msbtm.solver.field.between_species import SpeciesField
from msbtm.solver.field.direct import DirectField
from msbtm.solver.field.footprint import values_a_particle
from msbtm.solver.field.mean_field import MeanField, NoField
from msbtm.solver.field.mesh import MeshField
from msbtm.solver.field.pair_sums import Softening
from msbtm.solver.field.separable import LinearField, SeparableField
from msbtm.solver.flow import Flow, Terms
from msbtm.solver.hardware import Hardware
from msbtm.solver.kernel import Kernel
from msbtm.solver.layout import Layout
from msbtm.solver.observer import Observer
from msbtm.solver.options import Options
from msbtm.solver.score.geometry import Geometry
from msbtm.solver.score.network import ScoreNetwork
from msbtm.solver.score.pairs import Pairs
from msbtm.solver.score.solved import SolvedScore
from msbtm.solver.score.training import Score, TrainedScore
from msbtm.solver.sde.stepper import Sde
from msbtm.solver.sde.switching import SwitchingSde
from msbtm.solver.space import Edges, Space
from msbtm.solver.step import Solver
from msbtm.solver.stepping.movers import FlowMover, Mover
from msbtm.solver.terms.collisions import Collisions
from msbtm.solver.terms.diffusion import Diffusion
from msbtm.solver.terms.drift import Drift


@dataclass(frozen=True)
class Assembly:
    """An equation with its settings, from which the solver is built.

    `cells`, in its methods, is the size of the mean field's mesh along each axis, or 0 for no mesh.
    """

    equation: Equation
    traits: Traits
    options: Options
    platform: str
    gpu_memory: int = 0  # The bytes that each device offers, unless they are CPUs
    kept_size: tuple[int, int] | None = None  # A stored network's width and clusters, which "auto" may no longer give
    # Whether the moves include the SDE's steps, which `flow.noise = "auto"` compiles only after the switch
    after_switch: bool = False
    doubts: tuple[str, ...] = ()  # Warnings about the start
    blur: tuple[float, ...] = ()  # The first value of `State.blur`, or nothing if the start has no equal values
    needs_every_score: bool = False  # Whether the score is wanted after each step, and not just at each frame
    side_by_side: int = 1  # How many clouds of this size share a device's memory

    @cached_property
    def sized(self) -> Options:
        """The options, with a number for each that is "auto"."""
        return policy.sized(self.options, self.equation, self.traits, self.kept_size)

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """Everything that a compiled program depends on. Runs with equal structures share their programs."""
        unread: Any = {"seed": True, "tolerance": True, "time": {"start", "end", "steady"}}
        options = self.sized.model_dump_json(include=set(Options.model_fields), exclude=unread)
        derived = (
            self.evenly_spread,
            policy.stays_gaussian(self.equation, self.traits),
            self._blocks,
            self._sde_tolerance,
            self._group_tolerance,
            self.paths,
            self._first_audit,
        )
        return (
            self.equation.structure,
            self.traits,
            self.platform,
            self.hardware,
            options,
            self._fading_edges,
            self.after_switch,
            self.needs_every_score,
            bool(self.blur),
            self.equation.masses.sum() if self.equation.switching else 0,
            self.options.time.start if self.equation.feels_density else 0,
            *derived,
        )

    @cached_property
    def each(self) -> "list[Assembly]":
        """One for each species, to draw and fit its start. Without species it is just this one."""
        size = self.width, int(self.sized.network.clusters)
        return [replace(self, equation=own, kept_size=size) for own in self.equation.members] or [self]

    @cached_property
    def _kernels(self) -> "list[Assembly]":
        """For each kernel between species, an assembly that has it as its only one, and so can choose its field."""
        each = zip(self.equation.kernels, self.traits.kernels, strict=True)
        return [
            replace(self, equation=replace(self.equation, kernel=own, kernels=()), traits=traits)
            for (*_, own), traits in each
        ]

    @property
    def starts(self) -> list[Start]:
        """Each cloud's start, as it was before any bounds cut it."""
        return [uncut(own.start) for own in self.equation.each]

    @cached_property
    def hardware(self) -> Hardware:
        whole = Cpu() if self.platform == "cpu" else Hardware.with_memory(self.gpu_memory, self.dtype)
        clouds = self.side_by_side
        return replace(whole, table_values=whole.table_values // clouds, term_values=whole.term_values // clouds)

    @property
    def width(self) -> int:
        return int(self.sized.network.width)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.options.precision)

    @property
    def warp(self) -> Warp:
        return self.traits.warp if self.options.network.warp and self.can_be_windowed else Warp()

    @property
    def can_be_windowed(self) -> bool:
        """Whether the settings allow a score whose features fade out at walls, which `bounds` need."""
        training = self.options.training
        return training.output_layer == "solved" and training.loss == "exact" and self.options.network.whiten

    @property
    def starts_gaussian(self) -> bool:
        return isinstance(uncut(self.equation.start), Gaussian) and not self.equation.periods.any()

    @property
    def evenly_spread(self) -> bool:
        """Whether any stretch of consecutive particles is a fair sample, as with Sobol points."""
        given = any(
            isinstance(own, Particles) or (isinstance(own, Sampler) and not own.uniforms) for own in self.starts
        )
        return self.options.sampling == "sobol" and not given

    @property
    def paths(self) -> int:
        """How many paths the companion has, or 0 if there is none."""
        return policy.companion_size(self.options, self.equation)

    @property
    def first_blur(self) -> np.ndarray | None:
        return np.array(self.blur, self.dtype) if self.blur else None

    @property
    def drift_with_potential(self) -> Function | None:
        """The drift, if its potential can help an audit's fit. In one or two dimensions the fit needs no help."""
        helps = self.equation.dim > 2 and self.space.is_open and not (self.traits.affine or self.traits.drift_jumps)
        return self.equation.drift if helps and not self.equation.feels_density else None

    @property
    def checks(self) -> bool:
        """Whether the run has a verdict and error bars."""
        return self.options.check.paths != 0

    def sums_pairs(self, cells: int) -> bool:
        """Whether a step sums over all pairs of particles."""
        return self.equation.collisions is not None or "direct" in self.field(cells).name

    def use_of_steps(self, cells: int) -> Use:
        return Use.PAIRS if self.sums_pairs(cells) else Use.MOST

    def chosen(self, count: int) -> np.ndarray:
        """The indices of a fair sample of at most `count` particles, whose first ones are a fair sample too."""
        total = self.options.particles
        if self.evenly_spread:
            return np.arange(min(count, total))
        return np.random.default_rng(0).choice(total, min(count, total), replace=False)

    def first_cells(self) -> int:
        """The size of the mesh with which a run begins, or 0 for none. An unusable mesh is an InputError."""
        interaction, axes = self.options.interaction, len(self.traits.reads)
        if interaction.method == "direct" or self.equation.kernel is None:
            return max((own.first_cells() for own in self._kernels), default=0)
        if obstacle := self._mesh_obstacle():
            if interaction.method == "mesh":
                raise InputError(f'The mesh cannot be used, because {obstacle}. Set interaction.method = "auto".')
            return 0
        cells = policy.FIRST_CELLS[axes]
        if self._softening:
            resolved = policy.CLOUD_WIDTH * policy.CELLS_PER_SOFTENING / self._softening.length(self.options.particles)
            cells = policy.mesh_size(max(cells, resolved), axes)
        cells = cells if interaction.cells == "auto" else interaction.cells
        if cells > policy.MOST_CELLS[axes]:
            raise InputError(f"interaction.cells must be from 8 to {policy.MOST_CELLS[axes]} in {axes} dimensions.")
        structured = isinstance(self.equation.kernel, Linear | Separable)
        return (
            cells
            if interaction.method == "mesh"
            or (not structured and policy.mesh_pays(cells, axes, self.options.particles))
            else 0
        )

    def finer(self, cells: int, excess: float) -> int:
        """The mesh that should cut the error by the factor `excess`.

        It is 0 for the direct sum, and `cells` itself if the user has fixed the size.
        """
        interaction, axes = self.options.interaction, len(self.traits.reads)
        if interaction.cells != "auto":
            return cells
        finer = policy.finer_mesh(cells, excess, axes)
        # On the finest mesh a singular kernel's error is a bias that the direct sum does not have.
        spent = self.traits.singular and cells == policy.MOST_CELLS[axes] and excess > policy.HOPELESS_MESH
        return (
            finer
            if interaction.method == "mesh" or (policy.mesh_pays(finer, axes, self.options.particles) and not spent)
            else 0
        )

    @cached_property
    def space(self) -> Space:
        own = self.equation
        return Space(own.periods, own.bounds, self.warp, self._fading_edges, own.sphere, own.has_pressure)

    @property
    def _fading_edges(self) -> Edges:
        return tuple((axis, place) for axis, place, _ in self.traits.fading_edges)

    def solver(self, devices: int, cells: int) -> Solver:
        options, layout = self.options, self.layout(self.options.particles, devices)
        kernel = self.kernel(devices, cells) if options.has_score else None
        terms = (
            kernel.flow if kernel else Terms(self.equation, Geometry(self.space, 0, self.hardware), *self._parts(cells))
        )
        sde, companion = self._stepper(terms, layout, self._sde_tolerance), self._companion(terms, devices, cells)
        mover, auditor = Mover(sde, self.sized.time), None
        if kernel:
            auditor = self._auditor(kernel, companion)
            # Growth needs the score at every step, to make fewer copies.
            needs_scores = self.needs_every_score or self.equation.growth or self.equation.feels_density
            audit_cost = None if needs_scores else auditor.cost
            mover = FlowMover(kernel, sde, self.sized.time, self._first_share, audit_cost)
        observer = Observer(
            mover,
            companion if self.checks else None,
            self.direct_field() if cells else None,
            self.traits.sticky_edges if kernel else (),
            policy.shown_paths(self.equation.dim, options),
        )
        return Solver(mover, observer, companion, auditor, self.may_switch, self.checks)

    @property
    def _stepper(self) -> type[Sde]:
        return SwitchingSde if self.equation.switching else Sde

    @property
    def may_switch(self) -> bool:
        """A switch loses the log-density, which terms that take it cannot do without."""
        is_open = self.options.flow.noise == "auto" and not self.equation.feels_density
        return is_open and policy.has_flow(self.options, self.equation)

    @property
    def _first_share(self) -> float | None:
        """The SDE's share of the time at the start, or None if the moves need no steps of the SDE."""
        given = 1.0 if self.equation.changes_mass else self.options.flow.noise
        share = 0.0 if given == "auto" else given
        return share if share or self.after_switch or self.blur else None

    @property
    def _first_audit(self) -> int:
        """The step of the first audit. A start that the user describes may have no log-density, or a wrong one."""
        return 0 if any(isinstance(own, Particles | Sampler) for own in self.starts) else policy.FIRST_AUDIT

    def _auditor(self, kernel: Kernel, companion: Companion | None) -> Auditor:
        equation, count, drift = self.equation, policy.audit_points(self.options.particles), self.drift_with_potential
        features = Features(self.space, policy.density_units(equation.dim, count), self.hardware, drift)
        # An audit looks at the companion only beyond the plane, where the comparisons may miss the flow's error.
        judges = companion and companion.size >= count and equation.dim > 2 and policy.has_flow(self.options, equation)
        return Auditor(
            DensityFitter.of(features, count, values_a_particle(equation, self.dtype)),
            equation.diffusing,
            kernel.layout,
            self.chosen(count),
            equation.mean_count * bool(drift),
            companion.layout if companion and judges else None,
            self.evenly_spread,
            self._first_audit,
            policy.audit_cost(count * features.units, self.options.particles * kernel.flow.network.units),
        )

    def _companion(self, terms: Terms, devices: int, cells: int) -> Companion | None:
        if not self.paths:
            return None
        options, size = self.options, self.paths // policy.GROUPS
        # A group must solve the run's own equation, so a singular kernel keeps its softening length.
        softening = options.interaction.softening * (size / options.particles) ** 0.5
        interaction = options.interaction.model_copy(update={"softening": softening})
        group = replace(
            self,
            options=options.model_copy(update={"particles": size, "interaction": interaction}),
            kept_size=(self.width, int(self.sized.network.clusters)),
            side_by_side=policy.GROUPS,
        )
        meshed = cells and (interaction.method == "mesh" or policy.mesh_pays(cells, len(self.traits.reads), size))
        parts = group._parts(cells if meshed else 0)
        own = (
            Flow(self.equation, terms.network, *parts)
            if isinstance(terms, Flow)
            else Terms(self.equation, terms.geometry, *parts)
        )
        sde = self._stepper(own, group.layout(size, devices), self._group_tolerance, grouped=True)
        return Companion(sde, self.layout(options.particles, devices))

    @property
    def steps_coarsely(self) -> bool:
        """Whether the user's settings may make the particles' steps of the SDE longer than the companion's."""
        return self.options.time.step != "auto" or self._sde_tolerance > self._group_tolerance

    @property
    def _group_tolerance(self) -> float:
        """The tolerance of the companion's substeps.

        It is never looser than suits a group's size, or the companion could not judge the cloud.
        """
        given = self.options.time.tolerance
        return min(policy.sde_tolerance(max(self.paths // policy.GROUPS, 1)), 1.0 if given == "auto" else given)

    @property
    def _sde_tolerance(self) -> float:
        """The tolerance of the SDE's steps, which is not the flow's unless the user sets the steps."""
        time = self.options.time
        return (
            policy.sde_tolerance(self.options.particles)
            if time.tolerance == time.step == "auto"
            else float(self.sized.time.tolerance)
        )

    def kernel(self, devices: int, cells: int) -> Kernel:
        layout = self.layout(self.options.particles, devices)
        score = self.score(self.space, layout)
        return Kernel(Flow(self.equation, score.network, *self._parts(cells)), score, layout)

    def _parts(self, cells: int) -> list[Any]:
        """The last arguments of `Terms` and of `Flow`: the trait `exits_have_steps`, then each term of the equation."""
        equation, traits = self.equation, self.traits
        smooth = not (traits.singular or traits.drift_jumps)
        # With a window each component has its own weight for b/D, which would then not be tangent to a sphere.
        smooth &= not (self.space.sphere and self.space.windowed)
        diffusion = Diffusion(
            equation, self.space, self.options.network.drift_feature and self._takes_vector_features and smooth
        )
        parts = [
            traits.exits_have_steps,
            Drift(equation, self.dtype),
            self.field(cells),
            diffusion,
            *equation.extra_terms,
        ]
        if equation.collisions:
            parts.append(
                Collisions(equation, traits.singular_collisions, self.options.interaction.softening, self.hardware)
            )
        return parts

    def score(self, space: Space, layout: Layout) -> Score:
        options, equation, bodies = self.sized, self.equation, self.traits.bodies
        paired = options.network.pair_features and self._takes_vector_features and options.training.loss == "exact"
        pairs = Pairs(np.array(bodies), equation.periods) if paired and bodies and not space.windowed else None
        network = ScoreNetwork(
            options.network, Geometry(space, int(options.network.clusters), self.hardware), equation.diffusing, pairs
        )
        parts = options.training, network, layout, policy.SOBOL_RUN if self.evenly_spread else 2
        if options.training.output_layer == "trained":
            return TrainedScore(*parts)
        return SolvedScore(*parts, policy.stays_gaussian(equation, self.traits))

    def layout(self, rows: int, devices: int, block: int = 0) -> Layout:
        with_tables, without = self._blocks
        layout = Layout.of(rows, devices, block or with_tables, self.hardware, without)
        return replace(layout, has_species=bool(self.equation.members))

    @property
    def _takes_vector_features(self) -> bool:
        """Whether the score can use b/D and the pairs' features.

        Their weights come from the output layer's solve, which sees only their diagonal slopes.
        """
        return self.options.training.output_layer == "solved" and not self.equation.full_diffusion

    def field(self, cells: int) -> MeanField:
        kernel = self.equation.kernel
        if self._kernels:  # One size serves every kernel that takes a mesh at all.
            sizes = (
                own.first_cells() and min(cells, policy.MOST_CELLS[len(own.traits.reads)]) for own in self._kernels
            )
            return SpeciesField(self.equation, list(map(Assembly.field, self._kernels, sizes)))
        if kernel is None:
            return NoField()
        if cells:
            return MeshField(self.equation, self.traits.reads, cells, self.hardware, self._softening)
        if self.options.interaction.method != "direct":
            if isinstance(kernel, Linear):
                return LinearField(kernel)
            if isinstance(kernel, Separable):
                return SeparableField(kernel)
        return self.direct_field()

    def direct_field(self) -> MeanField:
        if self._kernels:
            return SpeciesField(self.equation, [own.direct_field() for own in self._kernels])
        return DirectField(self.equation, self.traits, self.options.interaction.softening, self.hardware)

    @property
    def _softening(self) -> Softening | None:
        amount = self.options.interaction.softening
        return Softening(amount, self.traits.reads, self.equation.periods) if self.traits.singular else None

    @cached_property
    def _blocks(self) -> tuple[int, int]:
        """The most particles that a device treats at once: where the network is evaluated, and elsewhere."""
        network, dim = self.sized.network, self.equation.dim
        directions = dim if network.depth > 1 or self.equation.full_diffusion or self.space.windowed else 1
        largest = values_a_particle(self.equation, self.dtype)
        if self.equation.feels_density:  # A term evaluates the density's features, with their slopes.
            largest, directions = max(largest, 2 * int(network.width) * dim), 2 * dim
        rows = int(network.width) * directions + dim**2 if self.options.has_score else dim
        with_tables = self.hardware.block(rows, largest)
        return with_tables, self.hardware.block_without_tables(max(largest, dim**2))

    def _mesh_obstacle(self) -> str | None:
        if self.traits.singular and not self.options.interaction.softening:
            return "the kernel is not smooth where two particles meet, and interaction.softening is 0"
        if not self.traits.translation_invariant:
            return "the kernel is not a function of x − y"
        if len(self.traits.reads) > 3:
            return "the kernel depends on more than 3 coordinates"
        return None
