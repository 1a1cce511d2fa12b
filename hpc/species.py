"""Species, crowding and spheres: python -m hpc.species errors [NAME...], or python -m hpc.species cost"""

import warnings

import click
import jax.numpy as jnp

import msbtm
from validation.species_targets import CASES


@click.group()
def main():
    pass


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--seed", default=0)
def errors(names, seed):
    """Each equation's figures. `errors` is the furthest that a result lies from the truth, in its stated errors."""
    for name in names or CASES:
        solved, arguments, _ = CASES[name]
        figures = solved(**{"particles": 4096, "seed": seed, "progress": False, **arguments})
        print(f"{name}: " + "; ".join(f"{key} {value:.2g}" for key, value in figures.items()), flush=True)


def _well(tilt):
    return {"drift": lambda t, x: x - x**3 + tilt * jnp.flip(x), "initial": msbtm.Gaussian([0.3, tilt], 0.3)}


def _seconds_a_step(problem, recipe):
    """The least of five runs of 100 equal steps, with the companion. The first one compiles."""
    options = {"particles": 4096, "recipe": recipe, "settings": {"time.step": 0.01}, "progress": False}
    runs = [msbtm.solve(problem, end=1, every=1, **options) for _ in range(5)]
    assert runs[0].noise[-1] == runs[0].noise[0], "It has switched, so its steps are of another kind."
    return min(frames.stepping_seconds for frames in runs) / 100


@main.command()
@click.option("--counts", default="2,8,16", show_default=True)
def cost(counts):
    """A step of S species in the plane over S steps of one. Each has its own drift, and feels itself and the next."""
    pull = msbtm.LinearKernel(0.3)
    with warnings.catch_warnings(action="ignore"):
        for recipe in ("fast", "samples"):
            alone = _seconds_a_step(msbtm.Problem(**_well(0.1), kernel=pull, diffusion=0.3), recipe)
            for count in map(int, counts.split(",")):
                each = {str(at): msbtm.Species(**_well(0.1 + 0.01 * at), mass=0.5) for at in range(count)}
                pairs = {(str(at), str((at + shift) % count)): pull for at in range(count) for shift in (0, 1)}
                together = _seconds_a_step(msbtm.Problem(species=each, kernel=pairs, diffusion=0.3), recipe)
                print(f"{recipe}, {count} species: {together / (count * alone):.2f}", flush=True)


if __name__ == "__main__":
    main()
