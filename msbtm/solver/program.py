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
from msbtm.solver import diagnostics, policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mapped
from msbtm.solver.layout import AXIS, Layout
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.score.network import ScoreParameters
from msbtm.solver.state import Paths, State
from msbtm.solver.stepping import drive
from msbtm.solver.stepping.with_flow import FlowStepper

SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()
_PATHS: Any = Paths._make([SHARDED, SHARDED, *[REPLICATED] * 4])
_BY_PARTICLE = {"particles": SHARDED, "paths": _PATHS, "departures": SHARDED, "returns": SHARDED}
STATE: Any = State._make(_BY_PARTICLE.get(name, REPLICATED) for name in State._fields)


def shown_paths(dim: int, most: int) -> int:
    """Beyond the plane no picture shows the density, so frames keep some of the check's paths to compare with."""
    return min(policy.SHOWN_PATHS, most) * (dim > 2)


class Program:
    """`begin`, `advance` and `observe`, for one mesh of devices. One device is a mesh of one."""

    def __init__(self, assembly: Assembly, mesh: Any, cells: int) -> None:
        self.assembly, self.mesh, self.cells = assembly, mesh, cells
        self.stepper = assembly.stepper(mesh.size, cells)
        self.terms, self.layout = self.stepper.terms, self.stepper.layout
        # Only the step has a second form, with noise, so the others need not be compiled again for that.
        quiet = dataclasses.replace(assembly, noise_wanted=False).structure

        def compiled(function: Any, inputs: Any, outputs: Any, use: Use = Use.LITTLE, **options: Any) -> Compiled:
            key = function.__qualname__, assembly.structure if function == self.stepper.advance else quiet, cells
            return mapped(function, mesh, inputs, outputs, assembly.platform, use, key, **options)

        stepping, use = (STATE, REPLICATED, REPLICATED), assembly.use_of_steps(cells)
        self._begun = compiled(self._begin, (SHARDED, *[REPLICATED] * 5), STATE)
        self.advance = compiled(self.stepper.advance, stepping, STATE, use, donate_argnums=0)
        self.observe = compiled(self._observe, (STATE, REPLICATED), REPLICATED)
        self.compared = compiled(self._compared, (STATE, REPLICATED), REPLICATED)
        self.sample = compiled(self._sample, (STATE,), REPLICATED)
        self.first_paths = compiled(self._first_paths, (SHARDED,), SHARDED)
        self.drive = compiled(self._drive, (STATE, REPLICATED), REPLICATED)
        self.evaluate = compiled(self._evaluate, (SHARDED, REPLICATED), (SHARDED, REPLICATED))
        if isinstance(self.stepper, FlowStepper):
            self.kernel, self.flow = self.stepper.kernel, self.stepper.flow
            self.misfit = compiled(self.stepper.misfit, (STATE,), REPLICATED)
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
        substeps = dict.fromkeys(baselines, state.paths.substep)
        paths = state.paths._replace(
            baselines=baselines, check=self._first_paths(x), substeps=substeps, log_masses=masses
        )
        # The host then draws the `returns`.
        return state._replace(paths=paths, returns=jnp.zeros_like(x) if self.assembly.equation.returning else None)

    def _first_paths(self, x: Array) -> Array:
        """The check's paths start on particles, so they share whatever error the start has."""
        if not (check := self.stepper.check):
            return x[:0]
        starts = np.resize(self.assembly.chosen(check.layout.total), check.layout.total)
        return check.layout.own_share(self.layout.gathered(starts, x))

    def _observe(self, state: State, t: Array) -> dict[str, Array]:
        """A frame's values."""
        args, check = self.terms.args(t, state.numbers, state.averages), self.stepper.check
        values = diagnostics.observe(self.stepper, self.assembly.direct_field() if self.cells else None, state, args)
        values["step_error"] *= float(self.stepper.options.tolerance)
        if (edges := self.assembly.traits.sticky_edges) and self.assembly.options.has_score:
            values["edge_gaps"] = diagnostics.edge_gaps(self.terms, self.layout, state, edges)
        if check and (shown := shown_paths(self.assembly.equation.dim, min(self.layout.total, check.layout.total))):
            values["check_position"] = check.layout.gathered(np.arange(shown), state.paths.check)
        return values

    def _compared(self, state: State, t: Array) -> list[Array]:
        """The check's observables, a row each, on some of the particles and on the paths."""
        args, check = self.terms.args(t, state.numbers, state.averages), self.stepper.check
        assert check
        chosen = self.assembly.chosen(2 * check.layout.total)
        layout = Layout.of(
            len(chosen), self.layout.devices, max(self.layout.block, check.layout.block), self.layout.hardware
        )
        x = layout.own_share(self.layout.gathered(chosen, state.particles.position))
        tables = check.observables(args, state.fit.shape, (layout, x), (check.layout, state.paths.check))
        return [layout.whole(tables[0]).T, check.layout.whole(tables[1]).T]

    def _drive(self, state: State, times: Array) -> Array:
        x = self.layout.gathered(self.assembly.chosen(policy.SCAN_PARTICLES), state.particles.position)
        args, spread = (
            self.terms.args(times[0], state.numbers, state.averages),
            self.terms.geometry.in_space(state.fit.shape)[1],
        )
        shares = Layout.of(len(times), self.layout.devices, len(times), self.layout.hardware)
        # `own_share` would pad with t = 0, where the terms may be undefined.
        own = times[jnp.minimum(shares.indices(), len(times) - 1)]
        return shares.whole(drive.sampled(self.terms.equation, args, spread, x, own))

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
