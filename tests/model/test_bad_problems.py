import math

import jax.numpy as jnp
import numpy as np
import pytest

import msbtm

HERE = r"\(test_bad_problems.py, line \d+\)"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"drift": lambda t, x: jnp.zeros(3)},
            rf"The drift {HERE} returned shape \(3,\), but must return \(2,\)",
        ),
        ({"drift": lambda x: x}, rf"The drift {HERE} must take the arguments \(t, x\)"),
        ({"drift": lambda t, x: np.sin(x)}, rf"The drift {HERE} cannot be traced"),
        ({"drift": lambda t, x: x if t > 1 else -x}, "jnp.where"),
        ({"drift": lambda t, x: x * x[2]}, "reads coordinate 2"),
        ({"drift": lambda t, x: jnp.log(x)}, "not finite at x ="),
        ({"drift": lambda t, x: -x, "period": 1}, "not periodic"),
        ({"kernel": lambda x, y: math.exp(x[0]) * y}, rf"The kernel {HERE} cannot be traced"),
        ({"kernel": lambda x, y: {}["missing"]}, rf"The kernel {HERE} raised KeyError"),
        ({"kernel": msbtm.LinearKernel(np.eye(3))}, "has shape"),
        ({"diffusion": -1}, "negative"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"diffusion": [[1, 2], [2, 1]]}, "negative eigenvalue"),
        ({"diffusion": lambda t, x: 0.5 - t}, rf"The diffusion {HERE} is negative"),
        ({"initial": [0, 0]}, "must be an msbtm.Gaussian"),
        ({"initial": msbtm.Uniform()}, "needs periodic"),
        ({"initial": msbtm.Gaussian([1e6, 0], 1e-2)}, "float64"),
        ({"initial": msbtm.Particles(np.ones((99, 2)))}, "same x0"),
        ({"names": ["x", "x"]}, "different strings"),
    ],
)
def test_a_mistake_is_named_before_compiling(change, message):
    with pytest.raises(msbtm.InputError, match=message):
        msbtm.solve(msbtm.Problem(**{"diffusion": 1, "initial": msbtm.Gaussian([0, 0], 1), **change}), devices=1)


def test_a_run_too_large_for_memory_is_refused_with_the_estimate():
    with pytest.raises(msbtm.InputError, match=r"needs about [\d,.]+ GiB of memory"):
        msbtm.solve(msbtm.builtin("harmonic", dim=64), particles=10**9)
