"""The solver mapped over a mesh of devices and compiled."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from msbtm.solver import diagnostics
from msbtm.solver.assembly import Assembly
from msbtm.solver.clock import Clock
from msbtm.solver.flow import Motion
from msbtm.solver.layout import AXIS, keep
from msbtm.solver.score.geometry import Shape
from msbtm.solver.score.network import Model
from msbtm.solver.step import Cloud, State

SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()
STATE: Any = State(SHARDED, REPLICATED, REPLICATED, REPLICATED, REPLICATED)  # type: ignore[arg-type]


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def mapped(function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Any, platform: str, **options: Any) -> Any:
    """Compile a function of one device's share."""

    def precise(*arguments: Any) -> Any:
        # Recent GPUs round float32 products to a few digits unless told otherwise.
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    # LLVM leaves the widest vectors unused by default. A processor without them ignores the wish.
    # A CPU device is one core: threads within a block's operations cost more than they gain.
    tuning = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": False} if platform == "cpu" else None
    spread = jax.shard_map(precise, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
    return jax.jit(spread, compiler_options=tuning, **options)


class Program:
    """`begin`, `advance` and `observe`, for one mesh of devices. One device is a mesh of one."""

    def __init__(self, assembly: Assembly, mesh: Any, cells: int) -> None:
        self.assembly, self.mesh, self.cells = assembly, mesh, cells
        self.stepper = assembly.stepper(mesh.size, cells)
        self.layout = self.stepper.layout
        compiled = functools.partial(mapped, mesh=mesh, platform=assembly.platform)
        self.begin = compiled(self._begin, inputs=(SHARDED, REPLICATED, REPLICATED, REPLICATED), outputs=STATE)
        self.advance = compiled(
            self.stepper.advance,
            inputs=(STATE, REPLICATED, REPLICATED),
            outputs=(STATE, REPLICATED),
            donate_argnums=0,
        )
        observe = functools.partial(diagnostics.observe, self.stepper, assembly.direct_field() if cells else None)
        self.observe = compiled(observe, inputs=(STATE,), outputs=REPLICATED)

    def abstract_state(self) -> State:
        """The state's shapes, types and shardings, with no values."""
        dtype, dim, network = self.assembly.dtype, self.assembly.equation.dim, self.stepper.flow.network
        shape = network.geometry.plain(dtype)
        x = jax.ShapeDtypeStruct((self.layout.rows * self.layout.devices, dim), dtype)
        state = jax.eval_shape(self.begin, x, network.initial(0, shape, False), shape, np.zeros(2, np.uint32))

        def placed(spec: PartitionSpec, part: Any) -> Any:
            sharding = NamedSharding(self.mesh, spec)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), part)

        return State(*map(placed, STATE, state))

    def _begin(self, x: Array, model: Model, shape: Shape, key: Array) -> State:
        """The state before the flow is known, which a step of no length then completes."""
        equation, field = self.assembly.equation, self.stepper.flow.field
        if equation.log_density is None:
            log_density = keep(self.layout.real(), jnp.full(len(x), jnp.nan, x.dtype))
        else:
            log_density = self.layout.map(jax.vmap(equation.log_density), x)
        scores = jnp.zeros((len(x), len(equation.diffusing)), x.dtype)
        motion = Motion(jnp.zeros_like(x), jnp.zeros_like(log_density), scores)
        cloud = Cloud(x, log_density, motion, dict.fromkeys(self.assembly.options.baselines, x))
        summary = field.summarise(self.layout, x, shape.spread) if field.compact else jnp.zeros(0, x.dtype)
        fit = self.stepper.learner.measured(self.stepper.learner.begin(model, shape), x, None)
        return State(cloud, fit, summary, Clock.at_start(x.dtype), key)
