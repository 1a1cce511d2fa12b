"""The comparison with the companion that every run makes."""

import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.runner.remedies import for_disagreement
from msbtm.solver.program import Program
from validation.cases import Mixture
from validation.commands import msbtm as command
from validation.commands import summary_of
from validation.parts import assembly_of
from validation.targets import solve


@pytest.mark.slow
def test_the_check_changes_no_particle():
    checked, unchecked = (
        solve(msbtm.builtin("swimmer"), particles=1003, end=0.5, every=0.05, settings={"check.paths": paths})
        for paths in ("auto", 0)
    )
    np.testing.assert_array_equal(checked.position, unchecked.position)
    assert "agrees with 2,048 SDE paths" in checked.check and "is off" in unchecked.check


def test_frames_add_no_comparison_and_no_audit(monkeypatch):
    calls = []
    for name in ("compare", "audit"):
        real = getattr(Program, name)
        monkeypatch.setattr(Program, name, lambda *given, real=real: calls.append(real.__name__) or real(*given))
    frames = solve(msbtm.builtin("swimmer"), particles=1003, end=0.5, every=0.005)
    assert frames.sizes["time"] == 101 and 10 <= calls.count("compare") <= 14 and 1 <= calls.count("audit") <= 4
    assert frames.check_gap.notnull().all() and len(set(frames.check_gap.values)) == calls.count("compare") - 1


@pytest.mark.slow
def test_a_narrow_network_is_caught_from_the_time_that_it_errs():
    case = Mixture(2)
    with pytest.warns(msbtm.AccuracyWarning) as raised:
        frames = case.solve(8192, devices=1, settings={"network.width": 3, "network.clusters": 0, "flow.noise": 0})
    doubted = frames.time[frames.check_ratio > 1.5]
    assert case.error_ratio(frames) > 3 and frames.check in [str(each.message) for each in raised]
    since = float(re.search(r"in doubt from t = ([\d.]*\d)", frames.check)[1])
    assert 0 <= float(doubted[0]) - since <= case.end / 5 and frames.check in frames.warnings
    assert not frames.noise.any()  # A fixed share is obeyed.


@pytest.mark.parametrize("due", [True, False], ids=["in turn", "only as the last frame"])
def test_an_observable_of_the_users_sees_what_the_others_miss(monkeypatch, due):
    if not due:
        real = Program.compare

        def put_off(program, state):
            state = real(program, state)
            return state._replace(comparison=state.comparison._replace(next_step=state.comparison.next_step + 10**6))

        monkeypatch.setattr(Program, "compare", put_off)
    # Without tanh units the ripples in the density are lost, though the coordinate's distribution is nearly right.
    problem = msbtm.Problem(
        drift=lambda t, x: -x + 3 * jnp.sin(40 * x) * (t > 0.45),
        diffusion=1,
        initial=msbtm.Gaussian([0], 1),
        observables={"ripple": lambda x: jnp.cos(40 * x[0])},
    )
    with pytest.warns(msbtm.AccuracyWarning):
        frames = solve(
            problem, end=0.5, every=0.25, settings={"network.width": 1, "network.drift_feature": False, "flow.noise": 0}
        )
    assert (
        re.search(rf"in doubt from t = 0\.{'4[5-9]' if due else '5'}.* in ripple", frames.check)
        and frames.check_ratio[:2].max() == 0
    )


@pytest.mark.parametrize(
    ("observables", "message"), [([jnp.sum], "functions by name"), ({"both": lambda x: x}, "observable 'both'")]
)
def test_bad_observables_are_refused(observables, message):
    with pytest.raises(msbtm.InputError, match=message):
        solve(dataclasses.replace(msbtm.builtin("swimmer"), observables=observables))


@pytest.mark.long
@pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")
def test_a_sampled_gaussian_that_is_solved_well_raises_no_alarm():
    start = msbtm.Sampler(lambda key, count: jax.random.normal(key, (count, 1)))
    frames = solve(
        msbtm.Problem(drift=lambda t, x: -2 * x, kernel=lambda x, y: x - y, diffusion=1, initial=start), end=2
    )
    assert float(frames.covariance[-1, 0, 0]) == pytest.approx(1 / 3, rel=0.01) and not frames.warnings
    assert float(frames.entropy[-1]) == pytest.approx(np.log(2 * np.pi * np.e / 3) / 2, abs=0.02)


def test_the_summary_and_the_status_give_the_verdict(unbroken):
    verdict = summary_of(unbroken)["check"]
    assert verdict["state"] == "agrees" and verdict["doubt_from"] is None and 0 < verdict["resolution"] < 0.3
    assert json.loads(command("status", unbroken, "--json"))["check"] == verdict
    assert verdict["text"] in command("status", unbroken)


@pytest.mark.parametrize(
    ("settings", "warnings", "remedy"),
    [
        ({}, {"pulse": ""}, "`breaks`"),
        ({"time__step": 0.5}, {"fixed_step": ""}, "time.step"),
        ({"recipe": "paper"}, {}, "recipe"),
        ({"time__tolerance": 0.1}, {}, "Remove time.tolerance"),
        ({"training__ridge": 1.0}, {}, "training.ridge"),
        ({"network__width": 3}, {}, "Remove network.width"),
        ({}, {}, "flow.noise = 1"),
        ({"flow__noise": 1.0, "network__width": 3}, {}, "Lower time.tolerance"),
    ],
)
def test_a_doubt_names_the_remedy_for_its_own_cause(settings, warnings, remedy):
    advice = for_disagreement(assembly_of(msbtm.builtin("double_well"), **settings), warnings)
    assert remedy in advice and ("network.width" in advice) == ("network.width" in remedy)
