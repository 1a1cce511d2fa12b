"""The built-in problems: their equations, usual sizes, and the settings that the paper gives them."""

import inspect
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msbtm.errors import InputError, suggest
from msbtm.model.kernels import LinearKernel, SeparableKernel
from msbtm.model.problem import Problem
from msbtm.model.starts import Gaussian, Mixture, Sampler
from msbtm.model.user_code import blamed_on


def harmonic(
    alpha: float = 0.5,
    diffusion: float = 0.25,
    dim: int = 2,
    amplitude: float = 2.0,
    omega: float = 1.0,
    variance: float = 0.25,
    separation: float = 0.0,
) -> Problem:
    """Particles that attract each other harmonically, in a trap that circles in the first two coordinates.

    A `separation` splits the start into two Gaussians that far apart along the first coordinate.
    """
    if not 1 <= dim <= 256:
        raise InputError(f"parameters.dim must be from 1 to 256, not {dim}.")
    first, second = np.eye(2, dim)

    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        phase = jnp.pi * omega * t
        return amplitude * (jnp.cos(phase) * first + jnp.sin(phase) * second) - x

    left, right = (Gaussian((amplitude + side * separation / 2) * first, variance) for side in (-1, 1))
    initial = Mixture([left, right]) if separation else left
    return Problem(drift=drift, kernel=LinearKernel(alpha), diffusion=diffusion, initial=initial)


def swimmer(alpha: float = 0.5, gamma: float = 0.1, diffusion: float = 1.0) -> Problem:
    """Active swimmers in a quartic trap. Noise acts on the velocity alone, and so do the others' positions."""
    return Problem(
        drift=lambda t, x: jnp.stack([x[1] - x[0] ** 3, -gamma * x[1]]),
        kernel=LinearKernel([[0, 0], [alpha, 0]]),
        diffusion=[0, gamma * diffusion],
        initial=Gaussian(mean=[0, 0], cov=1),
        names=["x", "v"],
    )


def double_well(theta: float = 1.0, diffusion: float = 0.3) -> Problem:
    """The Desai-Zwanzig model, whose particles gather in one well when the noise is weak."""
    return Problem(
        drift=lambda t, x: x - x**3,
        kernel=LinearKernel(theta),
        diffusion=diffusion,
        initial=Gaussian(mean=[0.3], cov=0.25),
    )


def kuramoto(kappa: float = 2.0, diffusion: float = 0.5) -> Problem:
    """Noisy identical oscillators, which synchronise when kappa exceeds twice the diffusion."""
    return Problem(
        kernel=SeparableKernel(
            target=lambda x: kappa * jnp.stack([jnp.sin(x), -jnp.cos(x)], axis=1),
            source=lambda y: jnp.concatenate([jnp.cos(y), jnp.sin(y)]),
        ),
        diffusion=diffusion,
        initial=Gaussian(mean=[0], cov=1.5**2),
        period=2 * math.pi,
        names=["phase"],
    )


def keller_segel(chi: float = 4 * math.pi, diffusion: float = 1.0, variance: float = 1.0) -> Problem:
    """Chemotaxis in the plane. The cloud collapses in finite time when chi exceeds 8π times the diffusion."""
    return Problem(
        kernel=lambda x, y: chi * (x - y) / (2 * jnp.pi * jnp.sum((x - y) ** 2)),
        diffusion=diffusion,
        initial=Gaussian(mean=[0, 0], cov=variance),
        names=["x", "y"],
    )


def vortex(nu: float = 0.1, t0: float = 1.0) -> Problem:
    """The Lamb-Oseen vortex of the Navier-Stokes equations, which has age t0 when the run starts."""

    def biot_savart(x: jax.Array, y: jax.Array) -> jax.Array:
        gap = x - y
        return jnp.stack([gap[1], -gap[0]]) / (2 * jnp.pi * jnp.sum(gap**2))

    return Problem(kernel=biot_savart, diffusion=nu, initial=Gaussian([0, 0], 2 * nu * t0), names=["x", "y"])


def swarm(strength: float = 4.0, reach: float = 0.5, diffusion: float = 0.1) -> Problem:
    """Particles with a Gaussian repulsion of width `reach`, in a quartic trap."""
    if reach <= 0:
        raise InputError(f"parameters.reach must be above 0, not {reach}.")
    return Problem(
        drift=lambda t, x: -jnp.sum(x**2) * x,
        kernel=lambda x, y: -strength / reach * (x - y) * jnp.exp(-0.5 / reach**2 * jnp.sum((x - y) ** 2)),
        diffusion=diffusion,
        initial=Gaussian(mean=[0.5, 0], cov=0.25),
        names=["x", "y"],
    )


def settling(speed: float = 1.0, diffusion: float = 0.1) -> Problem:
    """Grains that sink between a floor at 0 and a lid at 1."""
    return Problem(
        drift=lambda t, x: jnp.full_like(x, -speed),
        diffusion=diffusion,
        bounds=[(0, 1)],
        initial=Gaussian(mean=[0.6], cov=0.08**2),
        names=["height"],
    )


def landau(strength: float = 1 / 16, gamma: float = 0.0, dim: int = 2, hollow: float = 1.0) -> Problem:
    """Collisions in a plasma, from the solution of Bobylev, Krook and Wu. Coulomb's force has gamma = −3.

    The start has no density at the centre if `hollow` is 1, and is the equilibrium if it is 0.
    """
    if dim not in (2, 3) or not 0 <= hollow <= 1:
        raise InputError(f"parameters.dim must be 2 or 3 and parameters.hollow from 0 to 1, not {dim} and {hollow}.")
    variance = 1 - 2 * hollow / (dim + 2)

    def collisions(v: jax.Array, w: jax.Array) -> jax.Array:
        square = jnp.sum((v - w) ** 2)
        projection = strength * (square * jnp.eye(dim) - jnp.outer(v - w, v - w))
        return square ** (gamma / 2) * projection if gamma else projection

    def log_density(v: jax.Array) -> jax.Array:
        energy = v @ v / (2 * variance)
        factor = (dim * (1 - hollow) / (dim + 2) + (1 - variance) * energy) / variance
        return jnp.log(factor) - energy - dim / 2 * jnp.log(2 * jnp.pi * variance)

    def sample(cube: np.ndarray) -> np.ndarray:
        edges = np.linspace(0, 7, 2001)
        middles = (edges[1:] + edges[:-1]) / 2
        shells = middles ** (dim - 1) * np.exp(np.array(jax.vmap(log_density)(jnp.outer(middles, np.eye(dim)[0]))))
        radii = np.interp(cube[:, 0], np.append(0, np.cumsum(shells) / shells.sum()), edges)
        height = (2 * cube[:, -1] - 1) * (dim == 3)
        across = np.sqrt(1 - height**2) * np.exp(2j * np.pi * cube[:, 1])
        return (radii * np.stack([across.real, across.imag, height])[:dim]).T

    initial = Sampler(sample, log_density, uniforms=dim)
    return Problem(collisions=collisions, initial=initial, names=["vx", "vy", "vz"][:dim])


@dataclass(frozen=True)
class Builtin:
    """A built-in problem's function, with the settings that go with it."""

    build: Callable[..., Problem]
    check: str  # What its result can be compared with, in words
    size: dict[str, Any]  # Settings for the run's size and length. No problem tunes the method's own.
    paper: dict[str, Any] = field(default_factory=dict)  # Further settings for the recipe "paper"


def _size(particles: int, end: float, every: float, start: float = 0.0) -> dict[str, Any]:
    return {"particles": particles, "time.start": start, "time.end": end, "output.every": every}


BUILTINS = {
    "harmonic": Builtin(harmonic, "the exact density at every time", _size(300, 5.0, 0.05)),
    "swimmer": Builtin(
        swimmer,
        "2,000,000 SDE paths, for the default parameters",
        _size(5000, 2.5, 0.05),
        paper={"network.depth": 3, "training.gradient_tolerance": 1.0, "training.max_updates": 4},
    ),
    "double_well": Builtin(double_well, "the stationary mean", _size(1024, 30.0, 0.5)),
    "kuramoto": Builtin(kuramoto, "the stationary order parameter", _size(1024, 30.0, 0.5)),
    "keller_segel": Builtin(keller_segel, "the slope of the second moment", _size(2048, 1.0, 0.05)),
    "vortex": Builtin(vortex, "each particle's radius and turning angle", _size(2048, 3.0, 0.05, start=1.0)),
    "swarm": Builtin(swarm, "no exact answer: compare with the sde baseline", _size(4096, 2.0, 0.05)),
    "settling": Builtin(settling, "the stationary mean", _size(2048, 3.0, 0.05)),
    "landau": Builtin(landau, "the exact density if gamma is 0, and the energy", _size(4096, 5.0, 0.25)),
}

_origins: dict[int, dict[str, Any]] = {}  # What `origin_of` returns, by the id of each living problem


def builtin(name: str, /, **parameters: Any) -> Problem:
    """Build one of the built-in problems. The command `msbtm problems` lists them with their parameters.

    Args:
        name: the problem's name, such as `"harmonic"` or `"swimmer"`.
        **parameters: values in place of its defaults, such as `alpha=0.3`.

    Raises:
        InputError: if there is no such problem or parameter, or a value is unusable.
    """
    if name not in BUILTINS:
        raise InputError(f"There is no built-in problem '{name}'. {suggest(name, BUILTINS)}")
    problem = build_problem(BUILTINS[name].build, parameters)
    if all(isinstance(value, int | float | np.number) for value in parameters.values()):
        plain = {key: np.asarray(value).item() for key, value in parameters.items()}
        values = {**default_parameters(BUILTINS[name].build), **plain}
        _origins[id(problem)] = {"problem": name, **{f"parameters.{key}": value for key, value in values.items()}}
        weakref.finalize(problem, _origins.pop, id(problem))
    return problem


def origin_of(problem: Problem) -> dict[str, Any]:
    """The settings that would build this problem again if `builtin` returned it, and otherwise none."""
    return _origins.get(id(problem), {})


def default_parameters(build: Callable[..., Any]) -> dict[str, Any]:
    declared = inspect.signature(build).parameters.values()
    return {each.name: each.default for each in declared if each.default is not each.empty}


def build_problem(build: Callable[..., Any], parameters: Mapping[str, Any]) -> Problem:
    """Call a problem's function, after checking the parameters against its signature."""
    declared = inspect.signature(build).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in declared.values())
    for name, value in parameters.items():
        if name not in declared and not takes_any:
            raise InputError(f"The problem has no parameter '{name}'. {suggest(name, declared)}")
        if name in declared and type(declared[name].default) in (int, float):
            annotation = declared[name].annotation
            if isinstance(value, str) or (annotation in (float, "float") and isinstance(value, list | bool)):
                raise InputError(f"parameters.{name} must be a number, not {value!r}.")
            if annotation in (int, "int") and isinstance(value, float | list):
                raise InputError(f"parameters.{name} must be a whole number, not {value!r}.")
        if isinstance(value, float) and math.isnan(value):
            raise InputError(f"parameters.{name} must be a number, not NaN.")
    for each in declared.values():
        named = each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        if named and each.default is each.empty and each.name not in parameters:
            raise InputError(f"The problem needs a value for '{each.name}'. Set parameters.{each.name}.")
    with blamed_on("The problem's function", build):
        problem = build(**parameters)
    if not isinstance(problem, Problem):
        raise InputError(f"The problem's function must return an msbtm.Problem, not {problem!r:.60}.")
    return problem
