"""The solver mapped over a mesh of devices and compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from msbtm.compilation.effort import Use
from msbtm.compilation.functions import Compiled
from msbtm.model.terms import Function
from msbtm.solver import diagnostics, distributions, moments, policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mapped
from msbtm.solver.layout import AXIS, Layout
from msbtm.solver.options import Options
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.state import Ensemble, Paths, State
from msbtm.solver.stepping import drive
from msbtm.solver.stepping.with_flow import FlowStepper

SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()
IN_GROUPS = PartitionSpec(None, AXIS)
_BY_PARTICLE: Any = dict.fromkeys(("particles", "departures", "returns"), SHARDED)
_BY_PARTICLE["paths"] = Paths._make([SHARDED, REPLICATED, REPLICATED, REPLICATED])
_BY_PARTICLE["companion"] = Ensemble(IN_GROUPS, REPLICATED, REPLICATED, REPLICATED)
STATE: Any = State._make(_BY_PARTICLE.get(name, REPLICATED) for name in State._fields)


def shown_paths(dim: int, options: Options) -> int:
    """Beyond the plane no picture shows the density, so frames keep some of the companion's paths to compare with."""
    asked = policy.SHOWN_PATHS if options.check.paths == "auto" else options.check.paths
    return min(policy.SHOWN_PATHS, asked, options.particles) * (dim > 2)


class Program:
    """`begin`, `advance` and `observe`, for one mesh of devices. One device is a mesh of one."""

    def __init__(self, assembly: Assembly, mesh: Any, cells: int) -> None:
        self.assembly, self.mesh, self.cells = assembly, mesh, cells
        self.stepper = assembly.stepper(mesh.size, cells)
        self.terms, self.layout = self.stepper.terms, self.stepper.layout
        # Only the step has a second form, with noise, so the others need not be compiled again for that.
        # But without the check, the state then loses its companion.
        quiet = dataclasses.replace(assembly, noise_wanted=assembly.noise_wanted and not assembly.checks).structure

        def compiled(function: Any, inputs: Any, outputs: Any, use: Use = Use.LITTLE, **options: Any) -> Compiled:
            key = function.__qualname__, assembly.structure if function == self.stepper.advance else quiet, cells
            return mapped(function, mesh, inputs, outputs, assembly.platform, use, key, **options)

        stepping, use = (STATE, REPLICATED, REPLICATED), assembly.use_of_steps(cells)
        self._begun = compiled(self._begin, (SHARDED, *[REPLICATED] * 5), STATE)
        self.advance = compiled(self.stepper.advance, stepping, STATE, use, donate_argnums=0)
        self.observe = compiled(self._observe, (STATE, REPLICATED), REPLICATED)
        self.sample = compiled(self._sample, (STATE,), REPLICATED)
        self.drive = compiled(self._drive, (STATE, REPLICATED), REPLICATED)
        self.evaluate = compiled(self._evaluate, (SHARDED, REPLICATED), (SHARDED, REPLICATED))
        if self.stepper.companion:
            self.compared = compiled(self._compared, (STATE, REPLICATED), REPLICATED)
            self.dealt = compiled(self._dealt, (STATE, REPLICATED), STATE)
            self.taken_over = compiled(self._taken_over, (STATE,), STATE)
        if isinstance(self.stepper, FlowStepper):
            self.kernel, self.flow = self.stepper.kernel, self.stepper.flow
            self.diffuse = compiled(self.stepper.diffuse, stepping, (STATE, REPLICATED))

    @property
    def numbers(self) -> np.ndarray:
        return self.assembly.equation.numbers.astype(self.assembly.dtype)

    @property
    def _start_density(self) -> Function | None:
        return self.assembly.equation.log_density if self.assembly.options.has_score else None

    def begin(self, x: Array, theta: ScoreParameters | None, shape: CloudShape, key: Any) -> State:
        """The state before the flow is known, which a step of no length then completes."""
        return self._begun(x, theta, shape, key, self.numbers, self._start_density)

    def abstract_state(self) -> State:
        """The state's shapes, types and shardings, with no values."""
        dtype, dim = self.assembly.dtype, self.assembly.equation.dim
        shape = self.terms.geometry.plain(dtype)
        x = jax.ShapeDtypeStruct((self.layout.rows * self.layout.devices, dim), dtype)
        theta, key = (
            self.flow.network.initial(0, shape, False) if self.assembly.options.has_score else None,
            np.zeros(2, np.uint32),
        )
        arguments = x, theta, shape, key, self.numbers, self._start_density
        is_here = self.assembly.platform == jax.default_backend()
        state = self._begun.prepare(*arguments) if is_here else self._begun.jitted.eval_shape(*arguments)

        def placed(spec: PartitionSpec, part: Any) -> Any:
            sharding = NamedSharding(self.mesh, spec)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), part)

        return jax.tree.map(placed, STATE, state)

    def _begin(
        self, x: Array, theta: ScoreParameters, shape: CloudShape, key: Array, numbers: Array, start: Function | None
    ) -> State:
        log_density = self.layout.map(jax.vmap(start), x) if start else self.layout.unknown(x.dtype)
        state = self.stepper.init(x, log_density, theta, shape, numbers, key)
        baselines: dict[Any, Array] = dict.fromkeys(self.assembly.options.baselines, x)
        masses = dict.fromkeys(baselines, state.ledger.log_mass) if state.ledger else None
        paths = state.paths._replace(
            baselines=baselines, substeps=dict.fromkeys(baselines, state.clock.last), log_masses=masses
        )
        # The host then draws the companion's start and the `returns`.
        if companion := self.stepper.companion:
            blank = jnp.zeros((policy.GROUPS, companion.layout.rows, x.shape[1]), x.dtype)
            state = state._replace(companion=companion.at_start(state, blank))
        return state._replace(paths=paths, returns=jnp.zeros_like(x) if self.assembly.equation.returning else None)

    def _dealt(self, state: State, at_random: Array) -> State:
        """With a companion that begins on the particles."""
        assert self.stepper.companion
        return state._replace(companion=self.stepper.companion.dealt(state, at_random))

    def _taken_over(self, state: State) -> State:
        """With the companion's particles, whose log-density is not known, and noise for all the diffusion."""
        assert self.stepper.companion
        x, noise = self.stepper.companion.taking_over(state), state.noise
        return state._replace(
            particles=state.particles._replace(position=x, log_density=self.layout.unknown(x.dtype)),
            noise=noise._replace(share=jnp.ones_like(noise.share), proposal=state.companion.substep),
        )

    def _observe(self, state: State, t: Array) -> dict[str, Array]:
        """A frame's values."""
        args = self.terms.args(t, state.numbers, state.averages)
        values = diagnostics.observe(self.stepper, self.assembly.direct_field() if self.cells else None, state, args)
        companion = self.stepper.companion if self.assembly.checks else None
        values |= moments.of_the_run(self.terms, self.layout, companion, state, args)
        values["step_error"] *= float(self.stepper.options.tolerance)
        if (edges := self.assembly.traits.sticky_edges) and self.assembly.options.has_score:
            values["edge_gaps"] = diagnostics.edge_gaps(self.terms, self.layout, state, edges)
        if companion and (shown := shown_paths(self.assembly.equation.dim, self.assembly.options)):
            first = np.arange(-(-shown // policy.GROUPS))
            paths = companion.each(lambda x: companion.layout.gathered(first, x), state)
            values["check_position"] = paths.reshape(-1, paths.shape[-1])[:shown]
        return values

    def _compared(self, state: State, t: Array) -> tuple[Array, ...]:
        """What `distributions.shares_below` gives, and the bias of the companion's steps."""
        assert self.stepper.companion
        args = self.terms.args(t, state.numbers, state.averages)
        return *distributions.shares_below(self.stepper.companion, state, args), state.companion.bias

    def _drive(self, state: State, times: Array) -> Array:
        x = self.layout.gathered(self.assembly.chosen(policy.SCAN_PARTICLES), state.particles.position)
        shares = Layout.of(len(times), self.layout.devices, len(times), self.layout.hardware)
        # `own_share` would pad with t = 0, where the terms may be undefined.
        own = times[jnp.minimum(shares.indices(), len(times) - 1)]
        return shares.whole(drive.sampled(self.terms, state, x, own))

    def _evaluate(self, x: Array, log_density: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Each particle's value of a function of blocks that is also a tree of arrays, and the entropy."""
        values = self.layout.map(log_density, x)
        return values, -self.layout.mean(lambda real, values: values.sum(), values)

    def _sample(self, state: State) -> tuple[Array, ...]:
        """What an audit of the density needs."""
        cloud, count = state.particles, policy.audit_points(self.layout.total)
        motion = cloud.motion and (
            cloud.log_density,
            cloud.motion.score,
            cloud.motion.velocity,
            cloud.motion.divergence,
        )
        return self.layout.gathered(self.assembly.chosen(count), (cloud.position, *(motion or ())))
