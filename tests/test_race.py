"""The race is fair only if every entrant solves the equation by which it is judged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from hpc.race.entrants import ENTRANTS
from hpc.race.equations import EQUATIONS
from hpc.race.judging import MARGINALS, error_of
from hpc.race.results import seconds_to


@pytest.mark.parametrize("name", [*MARGINALS, "swimmer", "swarm"])
def test_the_peers_get_the_equation_of_the_reference(name):
    own, problem = EQUATIONS[name], MARGINALS[name].problem() if name in MARGINALS else msbtm.builtin(name)
    x = jnp.asarray(np.random.default_rng(0).normal(size=(16, len(own.mean))), "f")
    drifts = (jax.vmap(each)(x) for each in (lambda x: own.drift(jnp, x), lambda x: problem.drift(0, x)))
    np.testing.assert_allclose(*drifts, atol=1e-4)
    np.testing.assert_allclose(own.diffusion, problem.diffusion)
    np.testing.assert_allclose(own.mean, problem.initial.mean)
    np.testing.assert_allclose(own.variance, np.max(problem.initial.cov))
    if problem.kernel:
        pairs = jax.vmap(jax.vmap(problem.kernel, (None, 0)), (0, None))(x, x)
        np.testing.assert_allclose(own.mean_field(x.T).T, -pairs.mean(axis=1), atol=1e-5)


def test_long_steps_of_a_peer_miss_no_exit():
    answer, _ = ENTRANTS["Euler-Maruyama"]("decision", 2**14, 50)(0)
    assert error_of("decision", "Euler-Maruyama", answer) < 2 / 2**7


def test_the_time_to_an_error_follows_a_power_law_and_is_never_extrapolated():
    points = [{"error": 0.1 / 2**size, "cold": 4.0**size} for size in range(3)]
    assert [seconds_to(goal, points, "cold") for goal in (1, 0.04, 0.02)] == pytest.approx([1, 6.25, np.inf])
