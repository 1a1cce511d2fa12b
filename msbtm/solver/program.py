"""The solver's parts, each mapped over a mesh of devices and compiled."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from msbtm.compilation.effort import Use, chosen_effort
from msbtm.compilation.functions import Compiled
from msbtm.model.terms import Function
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mapped
from msbtm.solver.density.audit import Evidence
from msbtm.solver.flow import Flow
from msbtm.solver.layout import AXIS, SPECIES, Layout
from msbtm.solver.score.geometry import CloudShape
from msbtm.solver.species import STATE_AXES, axes_of, for_each_species
from msbtm.solver.state import Baselines, Ensemble, State
from msbtm.solver.stepping import baselines, drive
from msbtm.solver.stepping.advancing import advance

SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()
IN_GROUPS = PartitionSpec(None, AXIS)
# How each part of a state is divided among the devices
_DIVIDED: Any = dict.fromkeys(("particles", "departures", "returns"), SHARDED)
_DIVIDED |= {"baselines": Baselines._make([SHARDED, REPLICATED, REPLICATED]), "paths": IN_GROUPS}
_DIVIDED["companion"] = Ensemble(IN_GROUPS, REPLICATED, REPLICATED, REPLICATED)
STATE: Any = State._make(_DIVIDED.get(name, REPLICATED) for name in State._fields)
_EVIDENCE = Evidence._make(_DIVIDED.get(name, REPLICATED) for name in Evidence._fields)


@dataclass(frozen=True)
class Division:
    """How an argument or a result is divided: its partition among the devices, and its axis over any species."""

    devices: Any
    species: Any


A_STATE, ROWS = Division(STATE, STATE_AXES), Division(SHARDED, 1)
OWN, SHARED = Division(REPLICATED, 0), Division(REPLICATED, None)


def divided(among: str, *divisions: Any) -> Any:
    """Trees of `Division`s, as the specifications that a map over the "devices" or the "species" takes."""
    return jax.tree.map(lambda division: getattr(division, among), divisions)


class Program:
    """The solver's methods, compiled for a mesh of one or more devices.

    `advance`, `switch` and `measure` donate the state that they are given, so the caller must not use it again.
    """

    def __init__(self, assembly: Assembly, mesh: Any, cells: int) -> None:
        self.assembly, self.mesh, self.cells = assembly, mesh, cells
        self.solver = solver = assembly.solver(mesh.size, cells)
        self.terms, self.layout = solver.mover.terms, solver.mover.layout
        # Only the moves have a second form for after the switch, so nothing else need be compiled again for it.
        either = replace(assembly, after_switch=False).structure

        def compiled(
            name: str, function: Any, inputs: Any, outputs: Any, use: Use = Use.LITTLE, **options: Any
        ) -> Compiled:
            """`inputs` and `outputs` say how each argument and result is divided."""
            key = name, assembly.structure if name == "advance" else either, cells
            function = for_each_species(assembly.equation, function, *divided("species", inputs, outputs))
            arguments, results = divided("devices", inputs, outputs)
            return mapped(function, mesh, arguments, results, assembly.platform, use, key, **options)

        use = assembly.use_of_steps(cells)
        if use == Use.MOST and assembly.options.particles <= policy.QUICK_CLOUD and chosen_effort() == "quick":
            use = Use.LITTLE
        self._begun = compiled("begin", self._begin, (ROWS, *[OWN] * 4, SHARED, SHARED), A_STATE)
        self.advance = compiled(
            "advance", partial(advance, solver), (A_STATE, SHARED, SHARED), A_STATE, use, donate_argnums=0
        )
        self.measure = compiled("measure", solver.measure, (A_STATE, SHARED), (A_STATE, OWN), donate_argnums=0)
        self.sample = compiled("sample", self._sample, (A_STATE,), OWN)
        self.drive = compiled("drive", self._drive, (A_STATE, SHARED), SHARED)
        if solver.companion:
            self._compared = compiled("compare", self._compare, (A_STATE,), SHARED)
            self.switch = compiled("switch", solver.switch, (A_STATE,), A_STATE, donate_argnums=0)
            self.dealt = compiled("deal", solver.companion.dealt, (A_STATE, SHARED), A_STATE)
        if auditor := solver.auditor:
            audited = for_each_species(assembly.equation, auditor.audited, (axes_of(Evidence),), (1, (0, None)))
            key = "audit", auditor.structure
            self._audited = mapped(audited, mesh, (_EVIDENCE,), (SHARDED, REPLICATED), assembly.platform, key=key)

    @property
    def numbers(self) -> np.ndarray:
        return self.assembly.equation.first_numbers.astype(self.assembly.dtype)

    def begin(self, x: Array, theta: Any, shape: CloudShape, key: Any) -> State:
        """The state for particles at x, as from `Solver.init`, with the baselines and the start's log-density."""
        return self._begun(x, theta, shape, key, *self._of_the_start)

    def compare(self, state: State) -> State:
        return state._replace(**self._compared(state))

    def audit(self, state: State) -> State:
        assert self.solver.auditor
        return self.solver.auditor.applied(state, self._audited(self.solver.auditor.evidence(state)))

    def prepare(self, interval: Any, audits: bool) -> None:
        """Start compiling the parts that every run calls.

        `measure` comes first, so that XLA has work while the moves are traced.
        """
        state = self.abstract_state()
        self.measure.prepare(state, interval.start)
        self.advance.prepare(state, interval, np.int32(1))
        if self.solver.companion:
            self._compared.prepare(state)
        if self.assembly.equation.timed:
            self.drive.prepare(state, np.zeros(policy.SCAN_CALL, self.assembly.dtype))
        if audits and self.solver.auditor:
            self._audited.prepare(self.solver.auditor.evidence(state))

    def abstract_state(self) -> State:
        """The state's shapes, types and shardings, with no values."""
        dtype, equation = self.assembly.dtype, self.assembly.equation
        shape, species = self.terms.geometry.plain(dtype), [len(equation.species)] * bool(equation.species)
        x = jax.ShapeDtypeStruct((self.layout.rows * self.layout.devices, *species, equation.dim), dtype)
        theta = self.terms.network.initial(0, shape, False) if isinstance(self.terms, Flow) else None
        arguments = (
            x,
            *equation.stacked([(theta, shape, np.zeros(2, np.uint32))] * len(equation.each)),
            *self._of_the_start,
        )
        is_here = self.assembly.platform == jax.default_backend()
        state = self._begun.prepare(*arguments) if is_here else self._begun.jitted.eval_shape(*arguments)

        def placed(spec: PartitionSpec, part: Any) -> Any:
            sharding = NamedSharding(self.mesh, spec)
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), part)

        return jax.tree.map(placed, STATE, state)

    @property
    def _of_the_start(self) -> tuple[Any, ...]:
        """The last arguments of `_begin`."""
        assembly = self.assembly
        starts = [own.log_density if assembly.options.has_score else None for own in assembly.equation.each]
        return self.numbers, starts, assembly.first_blur

    def _begin(
        self,
        x: Array,
        theta: Any,
        shape: CloudShape,
        key: Array,
        numbers: Array,
        starts: list[Function | None],
        blur: Any,
    ) -> State:
        each = [self.layout.map(jax.vmap(own), x) if own else self.layout.unknown(x.dtype) for own in starts]
        log_density = jnp.stack(each)[jax.lax.axis_index(SPECIES) if self.layout.has_species else 0]
        state = self.solver.init(x, log_density, theta, shape, numbers, key)
        return state._replace(baselines=baselines.at_start(state, self.assembly.options.baselines), blur=blur)

    def _compare(self, state: State) -> dict[str, Any]:
        """Compare, and return only the fields of the state that change, so that no particle is copied."""
        state = self.solver.compare(state)
        return {"comparison": state.comparison, "due": state.due}

    def _drive(self, state: State, times: Array) -> Array:
        """Sample the terms at these times by `drive.sampled`, with the times divided among the devices."""
        x = self.layout.gathered(self.assembly.chosen(policy.SCAN_PARTICLES), state.particles.position)
        shares = Layout.of(len(times), self.layout.devices, len(times), self.layout.hardware)
        # `own_share` would pad with t = 0, where the terms may be undefined.
        own = times[jnp.minimum(shares.indices(), len(times) - 1)]
        rows = self.layout.of_species(shares.whole(drive.sampled(self.terms, state, x, own)))
        # With equal weights, two species whose terms are opposite would cancel.
        return jnp.tensordot(np.sqrt(np.arange(1, len(rows) + 1)).astype(rows.dtype), rows, 1)

    def _sample(self, state: State) -> Array:
        """The positions of a fair sample of the particles."""
        return self.layout.gathered(
            self.assembly.chosen(policy.audit_points(self.layout.total)), state.particles.position
        )
