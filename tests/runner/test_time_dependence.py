"""Jumps and pulses in time are resolved, or else reported."""

import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msbtm
from msbtm.model.equation import equation_of
from msbtm.runner.admission import require_same_network
from msbtm.runner.schedule import changes_ahead, stops_between
from msbtm.solver.terms.term import Term
from validation.commands import assert_identical
from validation.parts import assembly_of, simulation_of
from validation.targets import solve

pytestmark = pytest.mark.filterwarnings("error::msbtm.AccuracyWarning")


def kicked(first, length, height, period=1000.0, **more):
    """The same program serves every such train of pulses."""

    def drift(t, x):
        phase = t - period * jnp.floor((t - first) / period)
        return -x + height * ((phase > first) & (phase < first + length))

    return msbtm.Problem(drift=drift, diffusion=0.01, initial=msbtm.Gaussian([1], 0.01), **more)


def exact_mean(t, first, length, height, period=1000.0):
    starts = np.arange(first, t, period)
    return np.exp(-t) + height * np.sum(np.exp(np.minimum(starts + length - t, 0)) - np.exp(starts - t))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pulse", "end", "every"),
    [
        ((10.0, 0.05, 20.0), 25, 0.5),
        ((1.0, 0.05, 20.0), 2, None),
        ((10.3, 1e-4, -1e4), 12, 4),
        ((0.3, 0.002, 50.0, 0.7071), 6, 3),
    ],
)
def test_a_pulse_is_found_and_is_no_blow_up(pulse, end, every):
    frames = solve(kicked(*pulse), end=end, every=every)
    np.testing.assert_allclose(frames["mean"][:, 0], [exact_mean(t, *pulse) for t in frames.time.values], atol=1e-3)
    assert "agrees" in frames.check


NEEDLES = (0.3, 2e-5, 5e3, 0.7071)


def test_the_check_reports_pulses_that_the_scan_misses_and_breaks_resolve_them():
    with pytest.warns(msbtm.AccuracyWarning, match=r"Near t = 1\.007.*`breaks`"):
        frames = solve(kicked(*NEEDLES), end=1.5, every=1.5)
    assert "agrees" not in frames.check
    frames = solve(kicked(*NEEDLES, breaks=[0.3, 0.30002, 1.0071, 1.00712]), end=1.5, every=1.5)
    assert frames["mean"][-1].item() == pytest.approx(exact_mean(1.5, *NEEDLES), abs=1e-3)


def test_a_smooth_pulse_of_diffusion_is_resolved_with_a_fixed_step_too():
    def diffusion(t, x):
        return 0.1 + jnp.exp(-(((t - 0.377) / 1e-3) ** 2) / 2) / (1e-3 * (2 * np.pi) ** 0.5) / 20

    problem = msbtm.Problem(diffusion=diffusion, initial=msbtm.Gaussian([0], 1))
    frames = solve(problem, particles=256, step=0.05, every=0.5)
    assert frames.covariance[-1].item() == pytest.approx(1.3, abs=0.01)


def test_a_run_does_not_rest_before_a_later_pulse_even_if_it_is_extended_to_there(tmp_path):
    early, late = (solve(kicked(60.0, 0.05, 20.0), end=end, every=2, steady=True, out=tmp_path) for end in (50, 300))
    assert early.time[-1] < 50 and late.steady_from > 60 and late.time[-1] < 300


def test_a_slow_ramp_ahead_is_a_change_and_a_drive_that_has_died_away_is_not():
    def changes(power):
        problem = msbtm.Problem(
            drift=lambda t, x: (t + 1) ** power / 1e8 - x, diffusion=1, initial=msbtm.Gaussian([0], 1)
        )
        simulation = simulation_of(assembly_of(problem, time__end=1000, check__paths=0, flow__noise=0))
        return changes_ahead(simulation.program, simulation.state, 4.0)

    assert changes(2.9) and not changes(-1.1)


def test_times_that_float32_blurs_are_a_doubt():
    with pytest.raises(msbtm.AccuracyWarning, match="tells times apart only"):
        solve(kicked(1e5 + 1, 0.003, 300.0), start=1e5, end=1e5 + 2)


def test_an_extension_that_needs_another_network_is_refused():
    problem = msbtm.Problem(drift=lambda t, x: -x - (t > 1) * x**3, diffusion=1, initial=msbtm.Gaussian([0] * 3, 1))
    before, after = (assembly_of(problem, time__end=end) for end in (1, 3))
    with pytest.raises(msbtm.InputError, match="another network"):
        require_same_network(after.equation, after, before.options)


@pytest.mark.slow
def test_a_run_that_stops_among_the_pulses_resumes_to_the_same_bits(tmp_path, monkeypatch):
    from msbtm.runner.stopping import Stop

    problem, sizes = kicked(0.3, 0.002, 50.0, 0.7071), {"end": 2, "every": 2}
    solve(problem, out=tmp_path / "whole", **sizes)
    monkeypatch.setattr(Stop, "out_of_time", lambda *_: True)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            solve(problem, out=tmp_path / "cut", **sizes)
    monkeypatch.undo()
    solve(problem, out=tmp_path / "cut", **sizes)
    assert_identical(tmp_path / "cut", tmp_path / "whole")


TIMED = equation_of(msbtm.Problem(drift=lambda t, x: t * x, diffusion=1, initial=msbtm.Gaussian([0], 1)))


def stops_of(force, start, end, dtype="f4"):
    def sample(times):
        return np.column_stack([force(times), np.abs(force(times))])

    return stops_between(TIMED, sample, start, end, np.dtype(dtype), 3e-3, "auto")


@given(st.floats(0.01, 0.9), st.floats(1 / 2700, 0.09), st.sampled_from([0.0, 7.0]), st.sampled_from(["f4", "f8"]))
def test_both_ends_of_any_pulse_of_the_stated_length_are_found(first, length, start, dtype):
    def force(t):
        return np.sin(t) + 30.0 * ((t > start + first) & (t < start + first + length))

    stops = stops_of(force, start, start + 1, dtype)
    np.testing.assert_allclose([each.time - start for each in stops], [first, first + length], atol=1e-6)
    sides = force(np.array([each[1:] for each in stops], dtype))
    np.testing.assert_allclose(np.diff(sides).ravel(), [30, -30], atol=1e-3)


def test_a_slow_drive_adds_no_stop():
    assert stops_of(lambda t: 4 * np.cos(np.pi * t), 4.0, 4.1) == []


@pytest.mark.parametrize(
    ("breaks", "message"), [("soon", "real number"), ([np.nan], "finite"), ([0.5, 0.5 + 1e-8], "float64")]
)
def test_bad_breaks_are_refused(breaks, message):
    with pytest.raises(msbtm.InputError, match=message):
        solve(kicked(*NEEDLES, breaks=breaks))


def test_a_doubt_is_raised_when_it_arises_at_the_users_line(tmp_path):
    for out in (None, tmp_path):
        with pytest.raises(msbtm.AccuracyWarning, match="so briefly") as raised:
            solve(kicked(*NEEDLES), end=50, every=0.5, out=out)
        assert 0.5 <= raised.value.frames.time[-1] < 25
    with warnings.catch_warnings(record=True, action="always") as said:
        frames = solve(kicked(*NEEDLES), end=1.5, every=1.5)
    assert [(each.filename, str(each.message)) for each in said] == [(__file__, *frames.warnings)]
    page = msbtm.report(frames).html
    assert "in doubt" in page and "agrees" not in page


@dataclass(frozen=True)
class Squeeze(Term):
    """A short pulse of attraction to the cloud's mean. Only its summary reads the time."""

    def summarise(self, args, cloud):
        return 500.0 * (jnp.abs(args.t - 0.377) < 5e-4), cloud.layout.average(lambda x: x, cloud.position)

    def velocity(self, args, summary, x, score):
        rate, mean = summary
        return rate * (mean - x), -rate * jnp.ones_like(x)


@dataclass(frozen=True, kw_only=True)
class SqueezedProblem(msbtm.Problem):
    def _extra_terms(self):
        return (Squeeze(),)


def test_a_pulse_in_a_users_own_term_is_found():
    problem = SqueezedProblem(diffusion=1e-4, initial=msbtm.Gaussian([0], 1))
    frames = solve(problem, particles=256, every=1.0, settings={"check.paths": 0})
    assert frames.covariance[-1].item() / frames.covariance[0].item() == pytest.approx(np.exp(-1), rel=0.02)
