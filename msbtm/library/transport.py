"""`msbtm.transport`: the solver as two pure functions, for use inside your own JAX code."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msbtm.errors import InputError
from msbtm.library.solving import chosen_devices
from msbtm.model import ties
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.parametrised import Parametrised
from msbtm.model.probes import probe
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws
from msbtm.model.terms import Lifted
from msbtm.model.user_code import full_precision
from msbtm.runner.admission import assemble, with_given_particles
from msbtm.runner.first_state import first_score
from msbtm.runner.health import equation_warnings
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import library_watcher
from msbtm.settings.schema import flatten, resolve
from msbtm.solver import policy, reversing
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import REPLICATED, SHARDED, STATE
from msbtm.solver.state import Particles, State
from msbtm.solver.stepping.clock import MAX_TICKS, RUNNING, Interval
from msbtm.solver.stepping.with_flow import FlowStepper

_OF_A_RUN = ("problem", "parameters", "baselines", "check", "output", "checkpoint", "slurm", "time.steady", "tolerance")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TransportState:
    """A tree of arrays, which `jax.lax.scan` can carry and `jax.vmap` can batch.

    Attributes:
        time: the time that the particles have reached.
        position: an array (N, d). It is NaN once a step has failed, as where the solution blows up.
        log_density: an array (N,), at the particles. It is NaN too if the start's density is unknown.
    """

    time: Array
    position: Array
    log_density: Array
    _time_lost: Array  # To rounding, which the next step adds back
    _rest: State


class _Passage(NamedTuple):
    """How far a `step` has come. It goes from break to break."""

    time: Array  # At the last break
    remaining: Array  # From there
    moving: Array  # If not, a step of no length is due, which finds the velocity for these parameters after any jump.
    state: State


class Transport:
    """What `msbtm.transport` returns."""

    def __init__(self, model: Parametrised, assembly: Assembly, devices: Sequence[Any]) -> None:
        self._model, self._stepper = model, assembly.flow_stepper(len(devices), assembly.first_cells())
        self._reversible, self._mesh = copy.copy(self._stepper), mesh_of(devices)
        loop = functools.partial(reversing.fori_loop, checkpoints=policy.STAGE_CHECKPOINTS)
        self._reversible.kernel = dataclasses.replace(self._stepper.kernel, loop=loop)
        self._first_score = first_score(assembly, np.zeros(0))
        self._begin, self._advance = jax.jit(self._begun), jax.jit(self._advanced)

    def init(self, key: Array, parameters: Mapping[str, Any] | None = None) -> TransportState:
        """The state at the start.

        Args:
            key: a key of `jax.random`. It draws any noise, and the particles of a Gaussian or a Mixture without
                bounds. Those of any other start follow the setting `seed`.
            parameters: values by name. Those left out are as they were given to `transport`.
        """
        with full_precision():
            x, log_density = self._model.start(key, parameters or {})
            return self._begin(x, log_density, self._model.numbers(parameters or {}), jax.random.key_data(key))

    def step(self, state: TransportState, dt: Any, parameters: Mapping[str, Any] | None = None) -> TransportState:
        """The state a time `dt` later. It takes as many of the solver's own steps as accuracy and stability need.

        Args:
            state: from `init` or an earlier `step`.
            dt: a time of at least 0.
            parameters: values by name, for this step. Those left out are as they were given to `transport`.
        """
        with full_precision():
            return self._advance(state, jnp.asarray(dt, state.time.dtype), self._model.numbers(parameters or {}))

    def _begun(self, x: Array, log_density: Array, numbers: Array, key: Array) -> TransportState:
        begin = self._spread(self._stepper.init, (SHARDED, SHARDED, *[REPLICATED] * 4))
        rest = begin(*self._padded(x, log_density), *self._first_score, numbers, key)
        return self._outside(jnp.asarray(self._stepper.options.start, x.dtype), jnp.zeros((), x.dtype), rest)

    def _advanced(self, state: TransportState, dt: Array, numbers: Array) -> TransportState:
        x, log_density = self._padded(state.position, state.log_density)
        particles = state._rest.particles._replace(position=x, log_density=log_density)
        first = _Passage(state.time, dt, jnp.array(False), state._rest._replace(particles=particles, numbers=numbers))
        bodies = (functools.partial(self._attempted, stepper) for stepper in (self._stepper, self._reversible))

        def unfinished(now: _Passage) -> Array:
            return (now.remaining > 0) & (now.state.clock.status == RUNNING)

        rest = reversing.while_loop(unfinished, next(bodies), next(bodies), first, policy.STEP_CHECKPOINTS).state
        time = state.time + (added := jnp.where(dt >= 0, dt, jnp.nan) + state._time_lost)
        return self._outside(time, added - (time - state.time), rest)

    def _attempted(self, stepper: FlowStepper, now: _Passage) -> _Passage:
        """After one more attempt at a step."""
        t, remaining, moving, state = now
        breaks = np.append(stepper.flow.equation.breaks, np.inf).astype(t.dtype)
        ahead = jnp.min(jnp.where(breaks > t, breaks, jnp.inf))
        stop, length = (
            jnp.where(ahead < t + remaining, *each) for each in ((ahead, t + remaining), (ahead - t, remaining))
        )
        interval, before = self._interval(t, length, moving), state.clock
        state = self._spread(stepper.attempt, (STATE, REPLICATED))(state, interval)
        clock, arrived = state.clock, state.clock.tick == interval.ticks
        clock = clock._replace(
            tick=jnp.where(arrived, 0, clock.tick),
            longest=jnp.where(arrived, 0, clock.longest),
            # A step of no length proposes a cautious first step, which later ones do not need.
            proposal=jnp.where(~moving & (before.steps > 0), before.proposal, clock.proposal),
        )
        t, remaining = (jnp.where(arrived & moving, *each) for each in ((stop, t), (remaining - length, remaining)))
        clock, noise = lax.stop_gradient((clock, state.noise))
        return _Passage(t, remaining, moving ^ arrived, state._replace(clock=clock, noise=noise))

    def _interval(self, t: Array, length: Array, moving: Array) -> Interval:
        fixed = self._stepper.options.step
        ticks = MAX_TICKS if fixed == "auto" else jnp.ceil(length / fixed * (1 - jnp.finfo(t.dtype).resolution))
        margin = lax.stop_gradient(jnp.minimum(2 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + length), length / 2))
        tick, count = moving * length / ticks, jnp.where(moving, jnp.int32(ticks), 1)
        return Interval(t, tick, count, jnp.zeros_like(t), t + margin, t + length - margin)

    def _spread(self, function: Callable[..., State], inputs: Any) -> Callable[..., State]:
        """Over the devices. With one, the function stays free to be placed by its caller."""
        if self._mesh.size == 1:
            return function
        return jax.shard_map(function, mesh=self._mesh, in_specs=inputs, out_specs=STATE, check_vma=False)

    def _padded(self, x: Array, log_density: Array) -> tuple[Array, Array]:
        layout = self._stepper.layout
        extra = layout.rows * layout.devices - layout.total
        return jnp.pad(x, ((0, extra), (0, 0))), jnp.pad(log_density, (0, extra))

    def _outside(self, time: Array, lost: Array, state: State) -> TransportState:
        sound, particles = (state.clock.status == RUNNING) & jnp.isfinite(time), state.particles
        x, log_density = (jnp.where(sound, 1, jnp.nan) * each[: self._stepper.layout.total] for each in particles[:2])
        held: Any = None  # The particles are held once, outside.
        return TransportState(
            time, x, log_density, lost, state._replace(particles=Particles(held, held, particles.motion))
        )


@one_blas_thread()
def transport(
    build: Callable[..., Problem],
    parameters: Mapping[str, Any] | None = None,
    *,
    particles: int | None = None,
    devices: int = 1,
    settings: Mapping[str, Any] | None = None,
) -> Transport:
    """The solver for a family of equations, as a pure `init` and `step`, for use under `jit`, `vmap` and `grad`.

    Nothing checks their answer, and the flow has no noise unless `flow.noise` is set. Try `solve` first.

    Args:
        build: a model function, whose keyword arguments are the parameters and which returns a `Problem`. It is called
            with `parameters` to probe the equation, and with JAX's tracers to evaluate it.
        parameters: typical values, by name. Floats and arrays of them may vary in `init` and `step`.
        particles: 2048 by default, or as many as a `Particles` start holds.
        devices: over how many of JAX's devices to shard the particles.
        settings: any of the solver's, as in `{"time.start": 1.0, "network.width": 128}`.

    Raises:
        InputError: if the problem or a setting is unusable, or something that must be fixed depends on a parameter.

    Warns:
        AccuracyWarning: of a doubt that is known before the first step.
    """
    if not callable(build):
        raise InputError("`transport` needs a function that returns the Problem, such as `lambda: problem`.")
    given = flatten(settings or {}) | ({} if particles is None else {"particles": particles})
    if unused := [name for name in given if name.startswith(_OF_A_RUN)]:
        raise InputError(f"'{unused[0]}' belongs to a whole run, so it would have no effect in `transport`. Remove it.")
    parameters, precision = dict(parameters or {}), str(jnp.result_type(float))
    if given.setdefault("precision", precision) != precision:
        raise InputError(f"`transport` computes in JAX's own precision, now {precision}. Set jax_enable_x64 instead.")
    equation = equation_of(build_problem(build, parameters))
    if equation.changes_mass:
        raise InputError(
            "`transport` cannot follow `exits` or `growth`: they copy particles one by one, which has no derivative. "
            "Use `solve`, or `fit`."
        )
    # A mesh is refined from outside the step, and its axes are found at one value of the parameters.
    plain = {"interaction.method": "direct"} if type(equation.kernel) is Lifted else {}
    start = given.get("time.start", 0)
    if given.get("flow.noise") == "auto":
        raise InputError("`transport` cannot choose the share of noise. Set flow.noise to the share that `solve` used.")
    defaults = {"check.paths": 0, "flow.noise": 0.0, "time.end": start + 1 if isinstance(start, Real) else 1}
    options = resolve(given, with_given_particles(equation, given) | plain | defaults)
    if not options.has_score:
        raise InputError('`transport` carries the density, which recipe = "samples" lacks. Set flow.noise = 1 instead.')
    assembly = assemble(equation, options)
    if ties.blur_needed(equation, options.particles, options.seed, options.time.start, options.time.end).any():
        raise InputError("The start has equal values, which a flow never parts. Add a little noise, or use `solve`.")
    model = Parametrised(
        build, parameters, assembly.equation, Draws(options.particles, options.seed, options.sampling == "sobol")
    )
    if (nudged := model.nudged()) is not None:
        with contextlib.suppress(InputError):  # The equation may be undefined there.
            assembly = dataclasses.replace(assembly, traits=probe(nudged, options.time.start, options.time.end))
    for doubt in equation_warnings(assembly).values():
        library_watcher(False).doubt(doubt)
    return Transport(model, dataclasses.replace(assembly, equation=model.equation), chosen_devices(devices))
