"""What is admitted, refused and said of equations with exits, whatever their spelling and units."""

import dataclasses
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import msbtm
from msbtm.model.equation import equation_of
from msbtm.model.fingerprint import differences, fingerprint_of, numbers_of
from msbtm.model.sampling import Draws
from msbtm.runner import health
from msbtm.runner.admission import assemble
from msbtm.settings.schema import resolve
from msbtm.solver.stepping import clock
from validation.first_passage import neurons

FLOOR = {"floor": lambda t, x: x[0]}
EXTINCTION = {"noise": lambda t, x: jnp.sqrt(x), "initial": msbtm.Point(1), "exits": FLOOR}
WALK = {"noise": 1.0, "initial": msbtm.Point(1), "exits": FLOOR}
PLANE = {"noise": 1.0, "initial": msbtm.Gaussian([1, 0], 0.01), "exits": FLOOR}
TAIL = {"noise": 1.0, "initial": msbtm.Gaussian([1], 0.25), "exits": FLOOR}
both_recipes = pytest.mark.parametrize("recipe", ["fast", "samples"])


def admitted(problem, recipe="samples", end=4.0, every=0.5):
    settings = {"problem": "harmonic", "recipe": recipe, "particles": 512, "time.end": end, "output.every": every}
    return assemble(equation_of(msbtm.Problem(**problem)), resolve(settings))


def solved(problem, end):
    settings = {"recipe": "samples", "check.paths": 0}
    return msbtm.solve(msbtm.Problem(**problem), particles=1024, end=end, every=end / 4, devices=1, settings=settings)


def decision(centre=0.0, length=1.0, time=1.0):
    exits = {"upper": lambda t, x: centre + length - x[0], "lower": lambda t, x: x[0] - (centre - length)}
    terms = {"drift": lambda t, x: jnp.full(1, length / time), "noise": length / time**0.5}
    return {**terms, "initial": msbtm.Point(centre), "exits": exits}


def late(on):
    terms = {"drift": lambda t, x: on(t) * jnp.full(1, 1.408), "noise": lambda t, x: 1.0 * on(t)}
    return decision(length=0.74) | terms


@both_recipes
@pytest.mark.parametrize(
    "problem",
    [
        EXTINCTION,
        EXTINCTION | {"bounds": (0, None)},
        EXTINCTION | {"bounds": (0, None), "drift": lambda t, x: -3 - jnp.sqrt(x)},
        TAIL | {"drift": lambda t, x: jnp.log(x)},
        TAIL | {"drift": lambda t, x: jnp.where(x > 0, -x, 1e3), "kernel": lambda x, y: (x * y) ** 1.5},
        TAIL | {"statistics": jnp.sqrt, "drift": lambda t, x, m: m - x, "exits": {"root": lambda t, x: x[0] ** 0.5}},
        TAIL | {"noise": None, "diffusion": lambda t, x: x - t, "exits": {"rising": lambda t, x: x[0] - t}},
    ],
)
def test_terms_are_judged_only_inside_the_exits(problem, recipe):
    traits = admitted(problem, recipe).traits
    assert not (traits.sticky_edges or traits.fading_edges or traits.drift_jumps or traits.singular)


def test_only_a_bound_behind_the_exits_is_dropped():
    box = PLANE | {"bounds": [(0, 2), (-1, 1)], "initial": msbtm.Uniform()}
    equation = admitted(box).equation
    assert equation.bounds.as_lists() == [[None, 2], [-1, 1]] and equation.draw(Draws(64)).min(axis=0)[0] > 0
    with pytest.raises(msbtm.InputError, match="only a part of the bound x0 = 0"):
        admitted(box | {"exits": {"window": lambda t, x: jnp.maximum(x[0], jnp.abs(x[1]) - 0.2)}})
    with pytest.raises(msbtm.InputError, match="100% of the start"):
        admitted(WALK | {"bounds": (0, None), "initial": msbtm.Point(0)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": lambda t, x: jnp.log(x - 0.5)}, "drift .* not finite at x ="),
        ({"exits": {"top": lambda t, x: 2 - jnp.sqrt(x[0])}}, "'top' is not finite at x ="),
    ],
)
def test_what_is_undefined_inside_is_still_refused(change, message):
    with pytest.raises(msbtm.InputError, match=message):
        admitted(TAIL | change)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "exited"),
    [(EXTINCTION | {"bounds": (0, None)}, np.exp(-2 / 4)), (WALK | {"bounds": (0, None)}, 0.6171)],
)
def test_an_exit_on_a_bound_is_reached(problem, exited):
    frames = solved(problem, 4.0)
    assert frames.exited[-1].item() == pytest.approx(exited, abs=0.03) and not frames.warnings
    np.testing.assert_allclose(frames.exited, solved(problem | {"bounds": None}, 4.0).exited, atol=1e-4)


SPELLINGS = {
    "square": lambda t, x: x[0] ** 2 - 1e-4,
    "step": lambda t, x: jnp.where(x[0] > 0, 1.0, -1.0),
    "clipped": lambda t, x: jnp.minimum(x[0], 2.0),
    "tiny": lambda t, x: 1e-20 * x[0],
    "huge": lambda t, x: 1e20 * x[0],
    "cube": lambda t, x: x[0] ** 3,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_an_exits_spelling_changes_nothing(name):
    problem = PLANE | {"exits": {name: SPELLINGS[name]}}
    assembly = admitted(problem)
    assert not assembly.doubts and assembly.traits.exits_have_steps == (name in ("step", "clipped"))
    admitted(problem | {"noise": [0, 1], "drift": lambda t, x: -jnp.ones(2)})
    with pytest.raises(msbtm.InputError, match="no noise acts across it"):
        admitted(problem | {"noise": [0, 1], "drift": lambda t, x: jnp.ones(2)})


def _faces(count):
    normals = np.column_stack([f(2 * np.pi * np.arange(count) / count) for f in (np.cos, np.sin)])
    return {str(number): lambda t, x, normal=normal: 1 - x @ normal for number, normal in enumerate(normals)}


@pytest.mark.parametrize(
    ("start", "noise", "exits"),
    [
        ([0, 0, 0], 5e-10, {"ball": lambda t, x: 5e-10**2 - x @ x}),
        ([1, 0, 0], 2**0.5, {"target": lambda t, x: jnp.linalg.norm(x) - 0.002}),
        ([1, 0, 0], 2**0.5, {"target": lambda t, x: (x @ x - 0.002**2) * 1e-20}),
        ([1, 0, 0], 2**0.5, {"target": lambda t, x: jnp.where(x @ x > 0.002**2, 1.0, -1.0)}),
        ([0, 0], 2**0.5, _faces(64)),
    ],
)
def test_small_and_many_exits_are_admitted(start, noise, exits):
    assert not admitted({"initial": msbtm.Point(start), "noise": noise, "exits": exits}).doubts


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reset": msbtm.Point([1])}, "`reset`.* has 1 coordinates, but `initial` has 2"),
        ({"reset": msbtm.Particles(np.ones((9, 3)))}, "`reset`.* has 3 coordinates"),
        ({"reset": msbtm.Uniform()}, "`reset`.*period, bounds or a sphere"),
        ({"reset": msbtm.Point([1, 3]), "bounds": [None, (-2, 2)]}, "`reset`.*outside the bounds"),
        ({"reset": msbtm.Point([0, 0]), "bounds": [(0, None), None]}, "100% of the reset lies on or beyond"),
        ({"reset": msbtm.Gaussian([-1, 0], 1)}, "8.% of the reset lies on or beyond the exit 'floor'"),
        ({"reset": msbtm.Point([1, 0]), "exits": None}, "`reset` returns"),
    ],
)
def test_a_bad_law_of_return_is_refused(change, message):
    with pytest.raises(msbtm.InputError, match=message):
        admitted(PLANE | change)


@pytest.mark.parametrize(
    "law",
    [
        msbtm.Point([2, 7]),
        msbtm.Uniform(),
        msbtm.Density(lambda x: jnp.cos(jnp.pi * x[1] / 2) - x[0], 2),
        msbtm.Mixture([msbtm.Gaussian([1, 0], 0.01), msbtm.Gaussian([2, 3], 0.01)]),
        msbtm.Sampler(lambda u: 1 + u, uniforms=2),
    ],
)
def test_any_start_returns_mass_within_the_bounds_and_periods(law):
    space = {"initial": msbtm.Point([1, 0]), "bounds": [(0, 2), None], "period": [None, 4]}
    assembly = admitted(PLANE | space | {"reset": law})
    x = assembly.equation.returning.draw(Draws(512))
    assert (np.abs(x - [1, 0]) <= [1, 2]).all()
    assert any("of the reset lay outside" in each for each in assembly.doubts) == isinstance(law, msbtm.Mixture)


@pytest.mark.parametrize("rows", [700, 1024, 5000])
def test_a_sorted_table_returns_mass_fairly_and_by_name(rows):
    table = pd.DataFrame({"b": np.zeros(rows), "a": np.linspace(1, 2, rows)})
    equation = equation_of(msbtm.Problem(**PLANE, names=["a", "b"], reset=msbtm.Particles(table)))
    runs = equation.returning.draw(Draws(1024)).reshape(4, -1, 2).mean(axis=1)
    np.testing.assert_allclose(runs, [[1.5, 0]] * 4, atol=0.06)


@pytest.mark.parametrize("with_start", [True, False])
@pytest.mark.parametrize(
    "law",
    [
        lambda a: msbtm.Point([1 + a, 0]),
        lambda a: msbtm.Mixture([msbtm.Gaussian([1, 0], 0.01), msbtm.Gaussian([2 + 9 * a, 0], 0.01)], [1, 1e-3]),
        lambda a: msbtm.Particles(np.vstack([np.ones((999, 2)), [1 + a, 0]])),
    ],
)
def test_a_changed_law_of_return_is_recognised(law, with_start):
    first, same, other, none = (
        equation_of(msbtm.Problem(**PLANE, reset=each)) for each in (law(0), law(0), law(0.01), None)
    )
    kept = fingerprint_of(first, [0, 1], with_start=with_start), numbers_of(first)
    assert not differences(*kept, same, 1e-6)
    assert all("reset" in differences(*kept, each, 1e-6)[0] for each in (other, none))
    assert "reset" not in str(fingerprint_of(none, [0, 1]))


@both_recipes
@pytest.mark.parametrize(("end", "every"), [(2, 1e-3), (0.2, 0.1), (1e4, 1e4)])
@pytest.mark.parametrize("on", [lambda t: t > 0.318, lambda t: (t > 5) & (t < 5.01)])
def test_noise_may_come_on_later(on, end, every, recipe):
    assembly = admitted(late(on), recipe, end, every)
    assert 1e-6 < assembly.equation.start.cov.item() ** 0.5 < 0.74 / 250 and not assembly.doubts


def test_samples_need_no_noise_in_a_coordinate():
    problem = PLANE | {"noise": [1, 0], "initial": msbtm.Point([1, 3])}
    assert not admitted(problem).doubts
    with pytest.raises(msbtm.InputError, match="no noise reaches x1"):
        admitted(problem, "fast")
    for drift in (lambda t, x: jnp.ones(2), lambda t, x: jnp.full(2, t)):
        with pytest.raises(msbtm.InputError, match="x1, so it moves with no spread"):
            admitted(problem | {"drift": drift})


@pytest.mark.parametrize("initial", [msbtm.Point(1e4), msbtm.Gaussian([1e4], 0.25)])
def test_far_from_the_origin_the_precision_is_named(initial):
    with pytest.raises(msbtm.InputError, match='precision = "float64"'):
        admitted(decision(centre=1e4) | {"initial": initial})


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1), (1, 1e-12)])
def test_units_change_nothing(length, time):
    assembly = admitted(decision(length=length, time=time), end=4 * time, every=0.004 * time)
    assert not assembly.doubts and assembly.equation.start.cov.item() ** 0.5 < length / 250


@pytest.mark.parametrize("start", [msbtm.Point(1), msbtm.Gaussian([1], 0.25)])
@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("drift", lambda t, x: jnp.sin(t) / t * jnp.sqrt(x)),
        ("noise", lambda t, x: jnp.sin(t) / t),
        ("growth", lambda t, x: t * jnp.log(t)),
        ("kernel", lambda t, x, y: (x - y) * jnp.sin(t) / t),
        ("exits", {"floor": lambda t, x: x[0] * jnp.sin(t) / t}),
    ],
)
def test_a_term_that_is_undefined_at_first_is_refused_by_the_time(name, term, start):
    with pytest.raises(msbtm.InputError, match=f"{name[:4]}.* is not finite at t = 0,"):
        admitted(WALK | {"initial": start, name: term})


@pytest.mark.parametrize(
    ("coupled", "unfelt", "span", "blamed"),
    [(True, 0.05, 1e-8, True), (False, 0.05, 1e-8, False), (True, 0.05, 0.1, False), (True, 1 / 512, 1e-8, False)],
)
def test_the_exit_rate_is_blamed_only_if_it_is_felt_and_has_grown(coupled, unfelt, span, blamed):
    problem = neurons(0.5) if coupled else dataclasses.replace(neurons(0.5), drift=lambda t, x: -x)
    now = SimpleNamespace(status=clock.COLLAPSED, steps=9, rejected=9)
    ledger = SimpleNamespace(unfelt=np.array([unfelt]), span=np.float64(span), log_mass=0.0)
    assert ("exit rate blows up" in health.failure(admitted(vars(problem)), 1, now, ledger)) == blamed


@pytest.mark.slow
def test_samples_of_strongly_coupled_neurons_blow_up():
    with pytest.raises(msbtm.RunError, match=r"exit rate blows up.*'spike'"):
        solved(vars(neurons(3.0)), 16.0)


@pytest.mark.parametrize("status", [clock.NOT_FINITE, clock.COLLAPSED])
def test_a_failure_of_samples_names_neither_flow_nor_score(status):
    now = SimpleNamespace(status=status, steps=0, rejected=1, longest=0)
    assert not {"flow", "score"} & set(health.failure(admitted(WALK), 0, now, None).split())
