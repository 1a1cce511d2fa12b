"""Species, the density and spheres in the rest of the product: folders, devices, analysis, fits and `transport`."""

import dataclasses
import json
import re
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import msbtm
from validation import commands, crowding, species, spheres
from validation.commands import Hold, assert_identical, outcome, sets, start
from validation.volumes import Volumes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")]

ROOT, KEY, END = Path(__file__).parents[2], jax.random.key(0), 0.5
MODELS = {
    "linear species": "from validation.species import linear as build",
    "switching": "from validation.species import runners as build",
    "porous": "from validation.crowding import porous as build",
    "flock": "from validation.spheres import flock as build",
}


@pytest.fixture
def model(tmp_path, monkeypatch):
    """Writes one of the `MODELS` as a file, and returns its name for the command line."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(tmp_path)

    def written(name):
        Path("model.py").write_text(MODELS[name])
        return "model.py:build"

    yield written
    plt.close("all")


@pytest.fixture(scope="module")
def linear():
    return msbtm.solve(species.linear(), particles=1003, end=END, every=END / 2, devices=2)


def test_each_species_has_its_density_and_its_velocity(linear):
    means, covariances = species.linear_moments(END)
    points, pulls = means + np.array([0.3, -0.2]), species.PULLS * species.WEIGHTS
    found = msbtm.density(linear, END, points)
    for at, name in enumerate("ab"):
        x, own = points[at], found.sel(species=name).isel(point=at)
        exact = np.log(species.WEIGHTS[at]) + multivariate_normal(means[at], covariances[at]).logpdf(x)
        score = -np.linalg.solve(covariances[at], x - means[at])
        velocity = species.DRIFTS[at] @ x - pulls[at] @ (x - means) - species.DIFFUSIONS[at] * score
        assert own.log_density == pytest.approx(exact, abs=0.02)
        assert own.velocity.values == pytest.approx(velocity, abs=0.03)
    alone = msbtm.density(linear.sel(species="b"), END, points)
    np.testing.assert_array_equal(alone.log_density, found.log_density.sel(species="b"))
    traces = msbtm.metrics(linear).covariance_trace.isel(time=-1).values
    assert traces == pytest.approx(np.trace(covariances, axis1=1, axis2=2), rel=0.005)
    with pytest.raises(msbtm.InputError, match="it has `species`"):
        msbtm.density(linear, END, points, tolerance=0.1)


def test_plots_show_every_species(linear):
    def labels(axes):
        plt.close(axes.figure)
        return [text.get_text() for text in axes.get_legend().get_texts()]

    assert labels(msbtm.plot_particles(linear)) == labels(msbtm.plot_density(linear, dims=0)) == ["a", "b"]
    assert labels(msbtm.plot_series(linear, "entropy")) == ["a", "b"]
    assert labels(msbtm.plot_marginals(linear, dims=1)) == ["a: x1", "b: x1"]
    assert labels(msbtm.plot_series(linear.sel(species="b"), "mean")) == ["b: x0", "b: x1"]
    with pytest.raises(msbtm.InputError, match=r"\.sel\(species='a'\)"):
        msbtm.plot_density(linear)


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_a_killed_run_ends_as_an_unbroken_one_and_has_a_report(name, model):
    command = "run", model(name), "--devices=1", *sets(particles=515, time__end=END, output__every=END / 4)
    commands.msbtm(*command, "--out=unbroken")
    hold = Hold("killed", 2)
    hold.wait(process := start(*command, *sets(checkpoint__every=0), "--out=killed", env=hold.environment))
    process.send_signal(signal.SIGKILL)
    outcome(process, -9)
    commands.msbtm(*command, "--out=killed")
    assert_identical("killed", "unbroken")
    commands.msbtm("report", "killed", "--animate")
    frames, drawn = msbtm.open_run("killed"), {path.stem for path in Path("killed/figures").iterdir()}
    assert ({"density-0", "density-1"} if "species" in frames.dims else {"density"}) | {"animation", "check"} <= drawn
    # The density between the particles is that which they carry.
    last = frames.isel(time=-1, particle=slice(50))
    last = last.isel(species=1, missing_dims="ignore")
    chosen = [f"--species={last.species.item()}"] if "species" in frames.dims else []
    np.save("points.npy", last.position)
    asking = "density", "killed", f"--time={END}", "--points=points.npy", "--out=found.npy"
    commands.msbtm(*asking, *chosen)
    assert np.nanmedian(np.abs(np.load("found.npy") - last.log_density.values)) < 0.05
    assert not chosen or "Give --species" in commands.msbtm(*asking, status=2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("solved", "limits"),
    [
        (species.run_and_tumble, {"variance": 0.02, "total mass": 1e-6}),
        (species.two_communities, {"ratio": 0.3}),
        (crowding.porous_medium, {"ratio": 0.2, "density": 0.01}),
        (spheres.rods, {"order": 0.01, "lengths": 3e-7}),
    ],
)
def test_devices_share_an_odd_number_of_particles(solved, limits):
    figures = solved(particles=2047, devices=3)
    assert {key: figures[key] for key, limit in (limits | {"errors": 3}).items() if not figures[key] <= limit} == {}


@pytest.mark.long
def test_two_processes_write_the_species_of_one_run(model):
    arguments = "run", model("switching"), "--out=run", *sets(particles=1003, time__end=1, recipe="samples")
    for process in commands.team(2, *arguments):
        outcome(process)
    last = msbtm.open_run("run").isel(time=-1)
    lag = (1 - np.exp(-2)) / 2
    assert last.position.mean("particle").values.ravel() == pytest.approx([-lag, lag], abs=0.02)


@pytest.mark.long
def test_a_sweep_of_species_opens_as_one_dataset_and_has_a_report(model):
    study = f"problem = {json.dumps(model('linear species'))}\nparticles = 512\ntime.end = {END}\n"
    Path("study.toml").write_text(study + '[sweep]\n"parameters.pull" = [0.5, 1.0]\n')
    commands.msbtm("run", "study.toml", "--out=sweep", "--devices=1", "--report")
    means = msbtm.open_sweep("sweep")["mean"].isel(time=-1).values
    np.testing.assert_allclose(means, [species.linear_moments(END, pull)[0] for pull in (0.5, 1)], atol=0.005)
    assert Path("sweep/figures/tasks.png").exists()


@pytest.mark.long
def test_the_flow_between_the_particles_feels_the_density_and_keeps_to_the_sphere():
    frames = msbtm.solve(crowding.porous(), particles=2048, end=1, devices=1)
    found, x = msbtm.density(frames, 1, [-0.5, 0.2, 0.8]), np.array([-0.5, 0.2, 0.8])
    # By then it is nearly Barenblatt's profile, whose velocity is proportional to x.
    assert found.velocity.values[:, 0] == pytest.approx(x / 3, rel=0.1)
    frames = msbtm.solve(spheres.flock(), particles=2048, end=20, every=10, devices=1)
    pull, x = frames["mean"][-1].values / 0.2, np.array([[0, 0, 1], [0.6, 0, 0.8], [0, 1, 0]])
    found, size = msbtm.density(frames, 20, x), np.linalg.norm(pull)
    assert found.log_density.values == pytest.approx(x @ pull - np.log(4 * np.pi * np.sinh(size) / size), abs=0.03)
    assert np.abs(np.sum(found.velocity.values * x, axis=1)).max() < 1e-5
    with pytest.raises(msbtm.InputError, match="the length 2"):
        msbtm.density(frames, 20, 2 * x)


@pytest.mark.long
def test_transport_moves_species_and_has_their_derivatives():
    typical = {"pull": 1.0, "offset": 0.0}
    kernel = msbtm.transport(species.linear, typical, particles=511, devices=2)

    def means(parameters):
        state = kernel.step(kernel.init(KEY, parameters), END, parameters)
        return state.position.mean(axis=0), state

    def exact(**changes):
        return species.linear_moments(END, **typical | changes)[0]

    slopes, state = jax.jit(jax.grad(lambda own: (lambda x, rest: (x[1, 0], rest))(*means(own)), has_aux=True))(typical)
    np.testing.assert_allclose(state.position.mean(axis=0), exact(), atol=0.005)
    np.testing.assert_allclose(state.mass, species.WEIGHTS, rtol=1e-6)
    for name, value in typical.items():
        assert slopes[name] == pytest.approx((exact(**{name: value + 1e-5}) - exact())[1, 0] / 1e-5, rel=0.02)


@pytest.mark.long
def test_transport_switches_crowds_and_turns():
    def after(build, end):
        kernel = msbtm.transport(build, particles=1024)
        return kernel.step(kernel.init(KEY), end)

    state, lag = after(species.runners, 1.0), (1 - np.exp(-2)) / 2
    assert state.position.mean(axis=0).ravel().tolist() == pytest.approx([-lag, lag], abs=0.02)
    assert state.mass.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
    variance = msbtm.solve(crowding.porous(), particles=1024, end=1, devices=1).covariance[-1].item()
    assert after(crowding.porous, 1.0).position.var() == pytest.approx(variance, rel=0.005)
    x = after(spheres.flock, 20.0).position
    assert jnp.linalg.norm(x.mean(axis=0)) == pytest.approx(spheres.vicsek_order(0.2), abs=0.002)


@pytest.mark.long
def test_a_fit_finds_a_switching_rate_from_the_whole_population():
    random, count, step = np.random.default_rng(0), 20_000, 0.005
    x, direction = random.normal(0, 0.1**0.5, count), random.choice([-1, 1], count)
    for _ in range(400):
        x += step * direction + random.normal(0, (0.2 * step) ** 0.5, count)
        direction *= np.where(random.random(count) < 1.5 * step, -1, 1)
    best = msbtm.fit(species.runners, {"rate": 1.0}, data={2.0: x}, bounds={"rate": (0.1, 10)})
    assert abs(best.parameters["rate"] - 1.5) < 3 * best.standard_errors["rate"] < 0.15


@pytest.mark.long
def test_a_fit_finds_a_rotational_diffusion():
    def turning(diffusion):
        return msbtm.Problem(diffusion=diffusion, sphere=[0, 1], initial=msbtm.Point([1, 0]))

    angles = np.random.default_rng(0).normal(0, (2 * 0.3) ** 0.5, 5000)
    data = {1.0: np.column_stack([np.cos(angles), np.sin(angles)])}
    best = msbtm.fit(turning, {"diffusion": 0.5}, data=data, bounds={"diffusion": (0.01, 5)})
    assert abs(best.parameters["diffusion"] - 0.3) < 3 * best.standard_errors["diffusion"] < 0.03
    with pytest.raises(msbtm.InputError, match="takes `density`"):
        msbtm.fit(crowding.porous, {"strength": 1.0}, data={1.0: angles})


def last_of(problem, end, **arguments):
    return msbtm.solve(problem, end=end, every=end / 2, **{"particles": 1024, "devices": 1, **arguments}).isel(time=-1)


@pytest.mark.long
@pytest.mark.parametrize("recipe", ["fast", "samples"])
def test_a_species_follows_anothers_mean_with_baselines_and_few_kept_particles(recipe):
    problem = msbtm.Problem(
        species={
            "hounds": msbtm.Species(drift=lambda t, x, m: m["hares"] - x, initial=msbtm.Gaussian([0.0], 0.2), mass=3),
            "hares": msbtm.Species(drift=lambda t, x: -x, initial=msbtm.Gaussian([2.0], 0.2), mass=0.1),
        },
        statistics=lambda x: x,
        diffusion=0.2,
    )
    last = last_of(problem, 1.0, recipe=recipe, settings={"baselines": ["sde"], "output.particles": 500})
    assert last["mean"].values.ravel() == pytest.approx([2 / np.e] * 2, abs=0.005)
    assert last.sde_position.mean("particle").values.ravel() == pytest.approx([2 / np.e] * 2, abs=0.06)
    assert last.position.shape == (500, 2, 1)


@pytest.mark.long
def test_species_stop_once_steady_and_meet_a_tolerance():
    each = {name: msbtm.Species(drift=lambda t, x, at=at: at - x) for name, at in (("a", 1.0), ("b", -2.0))}
    problem = msbtm.Problem(species=each, diffusion=0.5, initial=msbtm.Gaussian([0.0], 1.0))
    frames = msbtm.solve(problem, end=200, every=1, tolerance=3e-3, steady=True, devices=1)
    assert frames.time[-1] < 50 and frames["mean"][-1].values.ravel() == pytest.approx([1, -2], abs=6e-3)


@pytest.mark.long
def test_a_species_that_is_reset_keeps_its_mass_and_another_feels_that():
    firing = msbtm.Species(exits={"top": lambda t, x: 1 - x[0]}, reset=lambda t, x: 0 * x, mass=2.0)
    pushed = msbtm.Species(drift=lambda t, x, *, masses, exit_rate: masses["firing"] + exit_rate["top"] + 0 * x)
    problem = msbtm.Problem(species={"firing": firing, "pushed": pushed}, diffusion=0.5, initial=msbtm.Point(0))
    last = last_of(problem, 2.0, recipe="samples", particles=4096)
    assert last.mass.values == pytest.approx([2, 1])
    assert last["mean"][1].item() == pytest.approx(2 * 2 + last.exited[0].item(), rel=0.01)


@pytest.mark.long
def test_each_species_feels_its_own_density():
    """With D = 2ρ, half the mass spreads half as quickly."""
    each = {"whole": msbtm.Species(), "half": msbtm.Species(mass=0.5)}
    frames = msbtm.solve(
        dataclasses.replace(crowding.porous(), species=each), particles=1024, end=1, every=0.5, devices=1
    )
    variances = frames.covariance.values[..., 0, 0]
    assert variances[2, 1] == pytest.approx(variances[1, 0], rel=0.005) and variances[2, 0] > 1.4 * variances[1, 0]


@pytest.mark.long
@pytest.mark.parametrize("recipe", ["fast", "samples"])
def test_species_turn_on_a_circle_between_walls(recipe):
    problem = msbtm.Problem(
        species={"slow": msbtm.Species(diffusion=[0.2, 0.5, 0.5]), "quick": msbtm.Species(diffusion=[0.2, 1, 1])},
        drift=lambda t, x: jnp.array([x[1], 0, 0]),
        sphere=[1, 2],
        bounds=[(-1, 1), None, None],
        initial=msbtm.Point([0, 1, 0]),
    )
    last = last_of(problem, 1.0, recipe=recipe, particles=2048)
    assert last["mean"][:, 1].values == pytest.approx(np.exp([-0.5, -1]), abs=0.01)
    assert np.abs(last.position[..., 0]).max() < 1


@pytest.mark.long
def test_a_porous_medium_on_a_circle():
    problem = dataclasses.replace(crowding.porous(), sphere=[0, 1], initial=msbtm.Density(lambda x: 2 * x[0], 2))
    grid = Volumes(-np.pi, np.pi, periodic=True)
    [exact] = grid.evolved(grid.normalised(np.exp(2 * np.cos(grid.centres))), lambda _, at, slope: -2 * at * slope, 1)
    assert last_of(problem, 1.0)["mean"][0] == pytest.approx(grid.mean(exact, np.cos(grid.centres)), abs=0.01)


@pytest.mark.long
def test_the_manuals_example_runs():
    names = {"msbtm": msbtm, "jnp": jnp}
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/species.md").read_text(), re.DOTALL)[1]
    exec(code.replace("end=1.0", "end=1.0, devices=1"), names)
    assert names["frames"].mass.sum("species").values == pytest.approx(1, abs=1e-6)
