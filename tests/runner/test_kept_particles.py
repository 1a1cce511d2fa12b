"""Frames that keep some of the particles, against the same run with all."""

import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax.sharding import NamedSharding

import msbtm as library
from msbtm.runner import capacity
from msbtm.runner.kept_particles import KeptParticles
from msbtm.settings.schema import resolve
from msbtm.solver.compiling import mesh_of
from msbtm.solver.program import SHARDED, Program
from validation.commands import SMALL, msbtm, outcome, sets, stored, team
from validation.parts import assembly_of

GAUSSIAN = library.Gaussian([0.3], 0.25)
RELAXING = library.Problem(drift=lambda t, x: -x, diffusion=0.5, initial=GAUSSIAN)
ATTRACTING = library.Problem(
    drift=lambda t, x: -x, kernel=lambda x, y: jnp.tanh(x - y), diffusion=0.5, initial=GAUSSIAN
)
LEAVING = library.Problem(drift=lambda t, x: -x, diffusion=0.5, initial=GAUSSIAN, exits={"top": lambda t, x: 2 - x[0]})


def solved(problem, kept, end=0.4, **options):
    settings = {"output.particles": kept, "check.paths": 0, "flow.noise": 1 if problem.exits else 0}
    return library.solve(problem, particles=1001, end=end, every=0.2, devices=1, settings=settings, **options)


@functools.cache
def attracting(kept):
    return solved(ATTRACTING, kept)


def fetched(kept, devices, sampling, name="position", values=None):
    """By default each particle's value is its index."""
    assembly = assembly_of(RELAXING, particles=1001, sampling=sampling)
    program = Program(assembly, mesh_of(jax.devices()[:devices]), 0)
    values = np.arange(1001, dtype=np.float32) if values is None else values
    padded = np.pad(values, (0, program.layout.rows * devices - len(values)))
    rows, faults = KeptParticles(program, kept).fetch(
        {name: jax.device_put(padded, NamedSharding(program.mesh, SHARDED))}
    )
    return rows[name].tolist(), faults


@pytest.mark.parametrize("devices", [1, 3])
def test_the_same_particles_are_kept_on_any_devices_and_by_every_release(devices, optimised):
    """A resumed run must go on with the particles that its store has, so these indices may never change."""
    assert fetched(400, devices, "sobol")[0] == list(range(400))
    assert fetched(16, devices, "independent")[0] == [
        16,
        40,
        74,
        174,
        266,
        304,
        502,
        505,
        606,
        628,
        646,
        730,
        809,
        838,
        910,
        970,
    ]
    assert fetched(None, devices, "independent")[0] == list(range(1001))


@pytest.mark.parametrize("kept", [16, None])
def test_a_baseline_that_fails_is_noticed_though_that_particle_is_not_kept(kept):
    assert fetched(kept, 3, "sobol", "sde_position")[1] == []
    assert fetched(kept, 3, "sobol", "sde_position", np.float32([0] * 1000 + [np.inf]))[1] == ["sde_position"]


def test_only_the_particles_arrays_shrink_and_a_larger_value_keeps_all():
    xarray.testing.assert_equal(attracting(300), attracting("all").isel(particle=slice(300)))
    xarray.testing.assert_equal(attracting(5000), attracting("all"))


def test_the_kept_weights_sum_to_the_mass_beside_their_own_exits():
    few, whole = (solved(LEAVING, kept) for kept in (300, "all"))
    assert few.mass[-1] < 1 and few.exit_time[-1].notnull().any()
    np.testing.assert_allclose(few.weight.sum("particle"), few.mass, rtol=1e-5)
    xarray.testing.assert_equal(few.drop_vars("weight"), whole.drop_vars("weight").isel(particle=slice(300)))


def test_a_velocity_from_the_kept_particles_mean_field_says_so():
    points, few = np.linspace(-0.5, 0.8, 9), attracting(300)
    expected = library.density(attracting("all"), 0.4, points)
    with pytest.warns(library.AccuracyWarning, match="300 of 1,001.*output.particles"):
        found = library.density(few, 0.4, points)
    assert expected.warnings == []
    np.testing.assert_allclose(found.log_density, expected.log_density, atol=0.01)
    np.testing.assert_allclose(found.velocity, expected.velocity, atol=0.01)
    assert library.metrics(few).particles == 300


def test_too_few_for_a_density_are_refused_by_name_and_still_have_a_report():
    with pytest.raises(library.InputError, match=r"output\.particles of at least 256"):
        library.density(attracting(16), 0.4, [0.0])
    assert "kept in frames" in library.report(attracting(16)).html


def test_a_folder_says_its_size_and_is_extended_with_the_same_particles(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "msbtm"):
        solved(ATTRACTING, 300, end=0.2, out=tmp_path)
    assert "2 frames of 300 particles will take about" in caplog.text
    with pytest.raises(library.InputError, match=r"output\.particles: 300 -> 'all'"):
        solved(ATTRACTING, "all", out=tmp_path)
    xarray.testing.assert_equal(solved(ATTRACTING, 300, out=tmp_path).position, attracting(300).position)


def test_estimates_count_the_kept_particles_and_name_the_setting(tmp_path):
    assembly = assembly_of(RELAXING, particles=10**7)
    whole, few = (resolve({"particles": 10**7, "output.particles": kept}) for kept in ("all", 10**5))
    whole_bytes, few_bytes = (capacity.disk_bytes(assembly.equation, each) for each in (whole, few))
    assert whole_bytes - few_bytes == 101 * 12 * (10**7 - 10**5)
    assert "11.3 GiB on disk. With output.particles" in capacity.store_notice(assembly.equation, whole)
    assert capacity.store_notice(assembly.equation, few).endswith("115.6 MiB on disk.")
    capacity.require_memory(assembly, jax.devices()[:1], 16, kept_frames=10**6)
    with pytest.raises(library.InputError, match=r"of memory.*output\.particles"):
        capacity.require_memory(assembly, jax.devices()[:1], 10**7, kept_frames=10**6)
    with pytest.raises(library.InputError, match=r"of disk.*output\.particles"):
        capacity.require_disk(tmp_path, 1e20)


def test_particles_under_another_table_is_still_sent_to_the_top():
    with pytest.raises(library.InputError, match=r"Did you mean 'particles'.*above the first"):
        resolve({"time.particles": 100})


@pytest.mark.slow
def test_two_processes_of_which_one_keeps_nothing_write_what_one_resumes(unbroken, tmp_path):
    for rank in team(2, "run", *SMALL, *sets(output__particles=300, time__end=0.2), "--out", tmp_path):
        outcome(rank)
    msbtm("resume", tmp_path, "--devices=1", *sets(time__end=0.4))
    few = stored(tmp_path)
    whole = stored(unbroken).isel(particle=slice(300)).sel(time=few.time)
    assert few.time[-1] == 0.4
    for name in ("position", "sde_position", "mean"):
        assert abs(few[name] - whole[name]).mean(skipna=False) < 1e-3


@pytest.mark.slow
def test_a_sweep_over_the_size_opens_and_the_command_doubts_a_velocity_from_the_mesh(tmp_path):
    study = 'problem = "swarm"\ntime.end = 0.02\noutput.every = 0.02\noutput.particles = 300\ncheck.paths = 0\n'
    study += "flow.noise = 0\n"
    (tmp_path / "study.toml").write_text(f'{study}interaction.method = "mesh"\n[sweep]\nparticles = [256, 512]\n')
    msbtm("run", tmp_path / "study.toml", "--devices=1", "--out", out := tmp_path / "sweep")
    assert library.open_sweep(out).log_density.isel(time=-1).count("particle").values.tolist() == [256, 300]
    np.save(points := tmp_path / "points.npy", stored(out / "task-0001").position[-1, :5])
    asked = ["--time=0.02", "--points", points, "--out", tmp_path / "velocity.npy", "--quantity=velocity"]
    assert "300 of 512 particles" in msbtm("density", out / "task-0001", *asked)
    assert np.isfinite(np.load(tmp_path / "velocity.npy")).all()


@pytest.mark.slow
def test_two_processes_share_a_file_of_a_random_sample(tmp_path):
    settings = sets(particles=150_001, sampling="independent", time__end=0.002, output__every=0.001)
    settings += sets(check__paths=0, flow__noise=0)
    for rank in team(2, "run", "harmonic", *settings, *sets(output__particles=140_000), "--out", tmp_path / "few"):
        outcome(rank)
    msbtm("run", "harmonic", *settings, "--devices=1", "--out", tmp_path / "all")
    few, whole = stored(tmp_path / "few"), stored(tmp_path / "all")
    kept = np.sort(np.random.default_rng(0).choice(150_001, 140_000, replace=False))
    assert few.position.encoding["shards"]
    np.testing.assert_allclose(few.position, whole.position[:, kept], atol=1e-4)
