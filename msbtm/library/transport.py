"""`msbtm.transport`: the solver as two pure functions, for use inside your own JAX code."""

import contextlib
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
from msbtm.model.builtin import build_problem
from msbtm.model.equation import equation_of
from msbtm.model.parametrised import Parametrised
from msbtm.model.probes import Traits, probe
from msbtm.model.problem import Problem
from msbtm.model.sampling import Draws, species_seed
from msbtm.model.terms import Lifted
from msbtm.model.user_code import full_precision
from msbtm.runner.admission import assemble, with_given_particles
from msbtm.runner.first_state import first_score
from msbtm.runner.health import equation_warnings
from msbtm.runner.threads import one_blas_thread
from msbtm.runner.watchers import library_watcher
from msbtm.settings.schema import flatten, resolve
from msbtm.solver import policy
from msbtm.solver.assembly import Assembly
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import A_STATE, OWN, ROWS, SHARED, Division, divided
from msbtm.solver.species import STATE_AXES, for_each_species
from msbtm.solver.state import Ensemble, State
from msbtm.solver.stepping.advancing import can_go_on
from msbtm.solver.stepping.clock import MAX_TICKS, RUNNING, Interval
from msbtm.solver.stepping.loops import bounded_for, bounded_while, when
from msbtm.solver.stepping.movers import FlowMover

_OF_A_RUN = ("problem", "parameters", "baselines", "check", "output", "checkpoint", "slurm", "time.steady", "tolerance")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TransportState:
    """A tree of arrays, which `jax.lax.scan` can carry and `jax.vmap` can batch.

    Attributes:
        time: the time that the particles have reached.
        position: an array (N, d). It is NaN once a step has failed, as where the solution blows up.
        log_density: an array (N,), at the particles. If the start's density is unknown, it is NaN until the first step.
        mass: the integral of the density, which is 1 without exits or growth.

    With S species, in the order of the Problem's, the last three have the shapes (N, S, d), (N, S) and (S,).
    """

    time: Array
    position: Array
    log_density: Array
    mass: Array
    _time_lost: Array  # What rounding has taken from the time, which the next step adds back
    _checksum: Array  # Of the positions that the companion belongs to
    _rest: State


class _Passage(NamedTuple):
    """How far a call of `Transport.step` has come. It goes from break to break."""

    time: Array  # At the last break
    remaining: Array  # From there
    state: State


class Transport:
    """What `msbtm.transport` returns."""

    def __init__(self, model: Parametrised, assembly: Assembly, devices: Sequence[Any]) -> None:
        self._model, self._assembly, self._mesh = model, assembly, mesh_of(devices)
        parts = len(devices), assembly.first_cells()
        self._solver = dataclasses.replace(assembly, after_switch=assembly.may_switch).solver(*parts)
        # A derivative follows the cloud alone, with a score at every step and a loop over the stages that it can undo.
        alone = dataclasses.replace(assembly, needs_every_score=True).solver(*parts)
        assert isinstance(alone.mover, FlowMover)
        loop = functools.partial(bounded_for, most=alone.mover.controller.schemes.stages.max())
        alone.mover.kernel = dataclasses.replace(alone.mover.kernel, loop=loop)
        self._differentiable = dataclasses.replace(alone, companion=None)
        self._equation, self._layout = assembly.equation, alone.mover.layout
        self._first_score = self._equation.stacked([first_score(own) for own in assembly.each])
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
            keys = self._equation.stacked([jax.random.key_data(own) for own in self._model.keys(key)])
            return self._begin(x, log_density, self._model.numbers(parameters or {}), keys)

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
        assembly, begin = self._assembly, self._spread(self._solver.init, ROWS, ROWS, *[OWN] * 4)
        rest = begin(*self._padded(x, log_density), *self._first_score, numbers, key)._replace(blur=assembly.first_blur)
        if returning := [own.returning for own in self._equation.each if own.returning]:
            count, seed = self._layout.rows * self._layout.devices, assembly.options.seed ^ 1
            draws = [own.draw(Draws(count, species_seed(seed, number))) for number, own in enumerate(returning)]
            inside = self._equation.bounds.inside(self._equation.stacked(draws, axis=1), x.dtype)
            rest = rest._replace(returns=jnp.asarray(inside, x.dtype))
        state = self._outside(jnp.asarray(assembly.options.time.start, x.dtype), jnp.zeros((), x.dtype), rest)
        return dataclasses.replace(state, _checksum=~state._checksum)  # No companion belongs to these positions yet.

    def _advanced(self, state: TransportState, dt: Array, numbers: Array) -> TransportState:
        rest = state._rest
        x, log_density = self._padded(state.position, state.log_density - self._log_mass(rest))
        rest = rest._replace(particles=rest.particles._replace(position=x, log_density=log_density), numbers=numbers)
        time = jnp.full_like(rest.audits.time, lax.stop_gradient(state.time))
        rest = rest._replace(audits=rest.audits._replace(time=time))
        if companion := self._solver.companion:  # At the start, and if the caller has moved the particles
            deal = self._spread(lambda state: companion.dealt(state, jnp.array(False)), A_STATE)
            dealt = when(_checksum(state.position) != state._checksum, deal, lax.stop_gradient(rest))
            rest = rest._replace(companion=dealt.companion)
        passed = jax.custom_jvp(self._passed)
        passed.defjvp(lambda first, change: (last := passed(*first), self._derivative(first[0], change[0], last)))
        rest = passed(_Passage(state.time, dt, _afresh(rest)))
        time = state.time + (added := jnp.where(dt >= 0, dt, jnp.nan) + state._time_lost)
        return self._outside(time, added - (time - state.time), rest)

    def _passed(self, first: _Passage) -> State:
        return lax.while_loop(self._is_unfinished, functools.partial(self._stepped, self._solver.step), first).state

    def _derivative(self, first: _Passage, change: _Passage, last: State) -> State:
        """The change of the `last` state for a change of the first. It holds what the audits correct fixed."""
        assembly, stepped = self._assembly, functools.partial(self._stepped, self._differentiable.move)
        if assembly.equation.changes_mass or assembly.blur:
            raise InputError(
                "A step with `exits`, `growth`, `switching` or equal values in the start has no derivative, since it "
                "copies or parts particles one by one. Take differences instead, or use `fit`."
            )

        def moved(first: _Passage) -> State:
            alone = first._replace(state=first.state._replace(companion=Ensemble()))
            end = bounded_while(self._is_unfinished, stepped, alone, policy.STEP_LEVELS)
            # A switch moves the particles to paths that this loop has not followed.
            has_none = self._is_unfinished(end) | (assembly.may_switch & (last.noise.share > 0))
            particles = jax.tree.map(lambda part: jnp.where(has_none, jnp.nan, 1) * part, end.state.particles)
            followed = {name: getattr(end.state, name) for name in ("fit", "averages", "density")}
            return lax.stop_gradient(last)._replace(particles=particles, **followed)

        return jax.jvp(moved, (first,), (change,))[1]

    def _is_unfinished(self, now: _Passage) -> Array:
        goes_on = for_each_species(self._equation, functools.partial(can_go_on, self._solver), (STATE_AXES,), None)
        return (now.remaining > 0) & goes_on(now.state)

    def _stepped(self, step: Callable[[State, Interval], State], now: _Passage) -> _Passage:
        """After one more attempt at a step, towards the next break or the end."""
        t, remaining, state = now
        breaks = np.append(self._assembly.equation.breaks, np.inf).astype(t.dtype)
        ahead = jnp.min(jnp.where(breaks > t, breaks, jnp.inf))
        is_last = ahead >= t + remaining
        length = jnp.where(is_last, remaining, ahead - t)
        state = self._spread(step, A_STATE, SHARED)(state, self._interval(t, length, is_last))
        state = state._replace(clock=lax.stop_gradient(state.clock), noise=lax.stop_gradient(state.noise))
        arrived = state.due.arrival & ~state.due.refresh
        state = state._replace(
            due=state.due._replace(refresh=state.due.refresh | arrived, arrival=state.due.arrival & ~arrived)
        )
        return _Passage(
            jnp.where(arrived & ~is_last, ahead, t), jnp.where(arrived, remaining - length, remaining), state
        )

    def _interval(self, t: Array, length: Array, is_last: Array) -> Interval:
        fixed, limits = self._assembly.options.time.step, jnp.finfo(t.dtype)
        ticks = jnp.int32(MAX_TICKS if fixed == "auto" else jnp.ceil(length / fixed * (1 - limits.resolution)).clip(1))
        margin = lax.stop_gradient(jnp.minimum(2 * limits.eps * (jnp.abs(t) + length), length / 2))
        return Interval(t, length / ticks, ticks, jnp.zeros_like(t), t + margin, t + length - margin, is_last)

    def _spread(self, function: Callable[..., State], *inputs: Division) -> Callable[..., State]:
        """Map a function over the species and the devices. With one device, its caller is free to place it."""
        function = for_each_species(self._equation, function, *divided("species", inputs, A_STATE))
        if self._mesh.size == 1:
            return function
        arguments, result = divided("devices", inputs, A_STATE)
        return jax.shard_map(function, mesh=self._mesh, in_specs=arguments, out_specs=result, check_vma=False)

    def _padded(self, *arrays: Array) -> list[Array]:
        extra = self._layout.rows * self._layout.devices - self._layout.total
        return [jnp.pad(each, [(0, extra), *[(0, 0)] * (each.ndim - 1)]) for each in arrays]

    def _log_mass(self, state: State) -> Array:
        if state.ledger:
            return state.ledger.log_mass
        return jnp.asarray(np.log(self._equation.masses) if self._equation.species else 0, state.clock.last.dtype)

    def _outside(self, time: Array, lost: Array, state: State) -> TransportState:
        """What the user sees of a state. Its particles are held there alone, and not twice."""
        sound = jnp.where((state.clock.status == RUNNING) & jnp.isfinite(time), 1, jnp.nan)
        x, log_density = (sound * each[: self._layout.total] for each in state.particles[:2])
        held: Any = None
        rest = state._replace(particles=state.particles._replace(position=held, log_density=held))
        log_mass = self._log_mass(state)
        return TransportState(time, x, log_density + log_mass, sound * jnp.exp(log_mass), lost, _checksum(x), rest)


def _afresh(state: State) -> State:
    """The parameters may have changed. So the flow must be found anew, and far shorter steps are no blow-up."""
    zero = jnp.zeros_like(state.clock.longest)
    due = state.due._replace(refresh=jnp.array(True))
    return state._replace(clock=state.clock._replace(longest=zero), noise=state.noise._replace(longest=zero), due=due)


def _checksum(x: Array) -> Array:
    """A sum of the numbers' bits with random weights. Unlike a sum of floats, it is the same in any order."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x).astype(jnp.float32), jnp.uint32)
    return jnp.sum((bits ^ bits >> 16) * jax.random.bits(jax.random.key(0), x.shape, jnp.uint32), dtype=jnp.uint32)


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

    They take the same steps as `solve`, but give no error bars and no later warnings. So try `solve` first.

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
    # A mesh is refined from outside the step, and its axes are found at one value of the parameters.
    plain = {"interaction.method": "direct"} if Lifted in map(type, equation.every_kernel) else {}
    start = given.get("time.start", 0)
    defaults = {"check.paths": 0, "time.end": start + 1 if isinstance(start, Real) else 1}
    options = resolve(given, with_given_particles(equation, given) | plain | defaults)
    if not options.has_score:
        raise InputError('`transport` carries the density, which recipe = "samples" lacks. Set flow.noise = 1 instead.')
    assembly = assemble(equation, options)
    model = Parametrised(
        build, parameters, assembly.equation, Draws(options.particles, options.seed, options.sampling == "sobol")
    )
    if (nudged := model.nudged()) is not None:
        with contextlib.suppress(InputError):  # The equation may be undefined there.
            each = [probe(own, options.time.start, options.time.end) for own in nudged.each]
            assembly = dataclasses.replace(assembly, traits=Traits.of_species(each) if nudged.species else each[0])
    for doubt in equation_warnings(assembly).values():
        library_watcher(False).doubt(doubt)
    return Transport(model, dataclasses.replace(assembly, equation=model.equation), chosen_devices(devices))
