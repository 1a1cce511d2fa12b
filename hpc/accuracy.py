"""Print every accuracy target beside the worst figure over some seeds: python -m hpc.accuracy [NAME...]"""

import warnings

import click
import jax
import numpy as np

from validation.targets import TARGETS


@click.command()
@click.argument("names", nargs=-1)
@click.option("--seeds", default=3, show_default=True)
def main(names, seeds):
    jax.config.update("jax_num_cpu_devices", 8)
    missed = 0
    for name, measure in TARGETS.items():
        if names and not any(part in name for part in names):
            continue
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            results = [measure(seed) for seed in range(seeds)]
        for figure, (_, limit) in results[0].items():
            worst = np.max([float(result[figure][0]) for result in results])
            missed += not worst <= limit
            print(
                f"| {name} | {figure} | {worst:.3g} | {limit:g} |{'' if worst <= limit else ' MISSED'}",
                flush=True,
            )
        for warning in raised:
            print(f"  {warning.message}")
    raise SystemExit(bool(missed))


if __name__ == "__main__":
    main()
