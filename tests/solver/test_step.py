import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.solver.compiling import mapped
from msbtm.solver.flow import Flow
from msbtm.solver.layout import AXIS
from msbtm.solver.program import REPLICATED, SHARDED, STATE
from msbtm.solver.stepping.advancing import advance
from msbtm.solver.stepping.clock import Interval
from msbtm.solver.stepping.schemes import Scheme, schemes
from msbtm.solver.terms.term import ScoreValues
from validation.parts import assembly_of, simulation_of
from validation.targets import exact_harmonic, run_in, solve


@pytest.mark.slow
@pytest.mark.newest
def test_the_same_function_under_pmap_gives_the_same_result():
    simulation = simulation_of(
        assembly_of(msbtm.builtin("swimmer"), particles=300, flow__noise=0), devices=8, every=0.1
    )
    simulation.cycle()
    state = jax.device_get(simulation.state)
    axes = jax.tree.map(lambda spec: 0 if spec == SHARDED else None, STATE)

    def split(spec, part):
        return (
            jax.tree.map(lambda leaf: leaf.reshape(8, len(leaf) // 8, *leaf.shape[1:]), part)
            if spec == SHARDED
            else part
        )

    state = jax.tree.map(split, STATE, state)
    over_devices = jax.pmap(partial(advance, simulation.program.solver), AXIS, in_axes=(axes, None, None))
    by_pmap = over_devices(state, Interval.between(0, 0.1, "auto").as_arrays(np.dtype("f")), np.int32(64))
    frame = simulation.cycle(64)
    assert by_pmap.clock.steps[0] == frame.values["steps"] > 1
    np.testing.assert_allclose(
        np.reshape(by_pmap.particles.position, (-1, 2))[:300], frame.particles["position"], atol=2e-4
    )


@pytest.mark.long
def test_linear_path_equals_the_general_path_to_rounding(optimised):
    linear, general = (
        solve(
            msbtm.builtin("swimmer"),
            particles=301,
            end=0.2,
            step=0.01,
            settings={"precision": "float64", "interaction.method": method},
        )
        for method in ("auto", "direct")
    )
    assert linear.position.dtype == np.float64
    for name in ("position", "log_density"):
        np.testing.assert_allclose(linear[name], general[name], atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_order_of_convergence_with_the_exact_score(integrator, order):
    exact = exact_harmonic()

    class ExactFlow(Flow):
        def output(self, args, theta, x, loss_terms):
            t, turning = args.t, 2 / (1 + 1j * jnp.pi)
            mean = turning * jnp.exp(1j * jnp.pi * t) + (2 - turning) * jnp.exp(-t)
            variance = 1 / 6 + (0.25 - 1 / 6) * jnp.exp(-3 * t)
            return ScoreValues(
                (jnp.stack([mean.real, mean.imag]) - x) / variance, jnp.full_like(x, -1 / variance), None
            )

    with jax.enable_x64():
        assembly = assembly_of(
            msbtm.builtin("harmonic"),
            particles=64,
            precision="float64",
            time__step=0.1,
            time__integrator=integrator,
        )
        simulation = Simulation(assembly, jax.devices()[:1], 1.0, Watcher())
        program, inputs = simulation.program, (STATE, REPLICATED, REPLICATED)
        program.terms.__class__ = ExactFlow
        program.advance = mapped(
            partial(advance, program.solver), program.mesh, inputs, STATE, "cpu"
        )  # Shared with no run
        simulation.begin()
        start = simulation.cycle().particles["position"]
        errors = []
        for steps in (16, 32, 64):
            interval = Interval.between(0, 1, 1 / steps).as_arrays(assembly.dtype)
            end = simulation.program.advance(jax.tree.map(jnp.copy, simulation.state), interval, np.int32(64))
            errors.append(np.abs(end.particles.position - exact.path(1, start)).mean())
    assert np.log2(errors[0] / errors[-1]) / 2 == pytest.approx(order, abs=0.1)


def test_every_stabilised_scheme_has_second_order_and_is_stable_as_far_as_it_claims():
    for scheme in map(Scheme._make, zip(*schemes("auto", True), strict=True)):
        z = np.append([-0.02, -0.01], -np.linspace(0, scheme.stable, 500))
        increment = earlier = 0 * z
        for mu, nu, latest, first, _ in scheme.rows[: scheme.stages]:
            increment, earlier = mu * increment + nu * earlier + latest * (1 + z * increment) + first, increment
        coarse, fine = (1 + z * increment - np.exp(z))[:2]
        assert np.abs(1 + z * increment).max() <= 1 + 1e-9 and coarse / fine == pytest.approx(8, abs=0.1)


def test_time_does_not_drift_and_frames_land_exactly():
    # The mean is the integral of the drift, so it shows what time the drift was given.
    problem = msbtm.Problem(drift=lambda t, x: jnp.cos(t) + 0 * x, diffusion=0.01, initial=msbtm.Gaussian([0], 1))
    frames = solve(problem, particles=32, start=1000, end=1010.1, step=1.3e-3, every=2.5, settings={"network.width": 2})
    assert frames.time.values.tolist() == [1000, 1002.5, 1005, 1007.5, 1010, 1010.1]
    assert frames.steps.values.tolist() == [0, 1924, 3848, 5772, 7696, 7773]
    np.testing.assert_allclose(frames["mean"][:, 0], np.sin(frames.time) - np.sin(1000), atol=1e-4)


def test_a_drive_is_not_stepped_over_when_frames_are_a_period_apart():
    problem = msbtm.Problem(drift=lambda t, x: jnp.sin(2 * jnp.pi * t) - x, diffusion=1, initial=msbtm.Gaussian([0], 1))
    frames = solve(problem, particles=32, end=2, every=1, settings={"network.width": 2})
    np.testing.assert_allclose(frames["mean"][:, 0], 2 * np.pi * np.expm1(-frames.time) / (1 + 4 * np.pi**2), atol=3e-3)


@pytest.mark.slow
@pytest.mark.checked
def test_a_run_takes_the_one_pure_step_through_a_switch_and_its_audits():
    """The network is too narrow for these wells, so the companion soon takes over."""
    problem = msbtm.Problem(drift=lambda t, x: 2 * jnp.sin(4 * x) - x, diffusion=0.3, initial=msbtm.Gaussian([0], 1))
    assembly = assembly_of(problem, particles=512, time__step=0.02, network__width=1, network__drift_feature=False)
    simulation = simulation_of(assembly, every=0.25)
    state, solver = jax.device_get(simulation.state), dataclasses.replace(assembly, after_switch=True).solver(1, 0)
    step, earlier = jax.jit(solver.step, compiler_options={"xla_backend_optimization_level": 0}), 0
    for frame in filter(None, simulation.frames()):
        interval = Interval.between(earlier, earlier := frame.time, 0.02).as_arrays(assembly.dtype)
        while (state := step(state, interval)).due.refresh or not state.due.arrival:
            pass
        assert (state.clock.steps, state.noise.share) == (frame.values["steps"], frame.values["noise"])
        # Rounding may let two paths that meet exchange their noise.
        assert (
            np.abs(np.sort(state.particles.position[:, 0]) - np.sort(frame.particles["position"][:, 0])).mean() < 0.02
        )
        assert -state.particles.log_density.mean() == pytest.approx(-frame.particles["log_density"].mean(), abs=0.03)
    assert state.noise.share == 1 and state.audits.is_renewed


def test_a_run_compiles_its_step_once():
    simulation = simulation_of(assembly_of(msbtm.builtin("harmonic"), particles=300, time__end=0.33), every=0.1)
    simulation.cycle()
    simulation.program.audit(simulation.state)  # Its program has been compiling in the background.
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * ("compil" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    while not simulation.finished:
        simulation.cycle()
    while_stepping = list(compiled)
    jax.jit(lambda: 0)()  # This one must be heard.
    jax.monitoring.unregister_event_duration_listener(note)
    assert simulation.progress.frames == 5 and compiled and not while_stepping


@pytest.mark.long
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        (
            {
                "training.loss": "hutchinson",
                "training.optimizer": "rmsprop",
                "network.depth": 2,
                "network.width": 16,
                "time.integrator": "heun",
            },
            0.004,
        ),
        (
            {
                "training.loss": "denoising",
                "training.optimizer": "sgd",
                "time.integrator": "euler",
                "sampling": "independent",
            },
            0.012,
        ),
    ],
)
def test_other_settings_still_solve_the_equation(settings, limit):
    frames = solve(msbtm.builtin("harmonic", separation=2.0), particles=1024, end=0.5, settings=settings)
    x, exact = frames.position[-1].values, exact_harmonic(separation=2.0)
    assert np.sum((frames.score[-1].values - exact.score(0.5, x)) ** 2) < limit * np.sum(exact.score(0.5, x) ** 2)
    assert frames.updates[-1] == frames.steps[-1]


@pytest.mark.slow
def test_the_papers_recipe_solves_the_equation(optimised, tmp_path):
    last = msbtm.open_run(run_in(tmp_path, "harmonic", recipe="paper", time__end=0.1)).isel(time=-1).load()
    x, exact = last.position.values, exact_harmonic()
    assert np.sum((last.score.values - exact.score(0.1, x)) ** 2) / np.sum(exact.score(0.1, x) ** 2) < 0.02
    assert np.abs(last.log_density.values - exact.log_density(0.1, x)).mean() < 0.02
