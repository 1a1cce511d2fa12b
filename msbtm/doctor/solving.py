"""The trials of each way to sum the mean field, called a path, on an equation whose answer is known."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import RunError
from msbtm.model import answers
from msbtm.model.builtin import default_parameters, harmonic
from msbtm.model.equation import equation_of
from msbtm.model.kernels import SeparableKernel
from msbtm.runner import team
from msbtm.runner.admission import assemble
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.settings.schema import resolve

PATHS = ("linear", "separable", "direct", "mesh")
_END, _PULL = 0.5, 2.0
# A mean field that is wrong by a hundredth gives an error above this limit.
_LIMIT = 3e-3


def particles_for(path: str) -> int:
    """Return enough particles to keep a device busy for a moment."""
    on_cpu = jax.default_backend() == "cpu"
    return (2048 if on_cpu else 2**15) * (1 if path == "direct" else 4 if on_cpu else 32)


def try_path(path: str, devices: int) -> str:
    """Solve `harmonic` with one way to sum the mean field. Return a line with the error and the speed."""
    problem = harmonic(alpha=_PULL)
    if path == "separable":
        kernel = SeparableKernel(lambda x: _PULL * jnp.column_stack([x, -jnp.eye(2)]), lambda y: jnp.append(1, y))
        problem = dataclasses.replace(problem, kernel=kernel)
    given = {"particles": particles_for(path), "time.end": _END, "time.tolerance": 1e-3, "network.width": 64}
    given |= {"check.paths": 0, "flow.noise": 0}
    settings = resolve({**given, "interaction.method": path if path in PATHS[2:] else "auto"})
    assembly = assemble(equation_of(problem), settings)
    simulation = Simulation(assembly, team.choose_devices(assembly, devices), _END, Watcher())
    simulation.begin()
    *_, frame = simulation.frames()
    assert frame is not None
    if (taken := simulation.program.terms.field.name) != path:
        raise RunError(f"The run took the {taken} path instead.")
    error = judged(frame.values, _LIMIT, alpha=_PULL)
    speed = settings.particles * simulation.steps / simulation.seconds["stepping"]
    compiling = simulation.seconds["compile"]
    return f"{error}; N = {settings.particles:,}, {speed:.2g} particle steps/s, {compiling:.0f} s compiling"


def judged(values: Any, limit: float, **parameters: float) -> str:
    """Compare a frame of `harmonic` with the exact answer. Moments test the field, and entropy its divergence."""
    exact, t = answers.Harmonic(**{**default_parameters(harmonic), **parameters}), float(values["time"])
    errors = [
        abs(np.trace(values["covariance"]) / exact.trace(t) - 1),
        np.abs(values["mean"] - exact.mean(t)).max(),
        abs(values["entropy"] - exact.entropy(t)),
    ]
    if not (error := np.max(errors)) <= limit:
        raise RunError(f"The error against the exact answer is {error:.2g}, and the limit is {limit:g}.")
    return f"error {error:.1g}"
