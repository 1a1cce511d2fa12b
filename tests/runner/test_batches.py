"""Runs side by side give what each gives alone."""

import dataclasses

import jax
import numpy as np
import pytest

import msbtm
from msbtm.model.equation import equation_of
from msbtm.runner.admission import assemble
from msbtm.runner.batches import Batches, Run
from msbtm.settings.schema import resolve
from validation.fits import delayed

SETTINGS = {"recipe": "samples", "particles": 1024, "time.end": 1.0, "output.every": 0.025, "check.paths": 0}
TIMES = (np.arange(1, 41) / 40).tolist()  # More than one call takes


def run_of(problem, platform, **arguments):
    assembly = assemble(equation_of(problem), resolve(SETTINGS))
    return Run(dataclasses.replace(assembly, platform=platform, gpu_memory=2**33), 0, TIMES, [0.5], **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_batch_on_two_devices_agrees_with_solve(platform):
    """Both are on CPUs. The form for GPUs maps over two runs on each device, and one of the places stays empty."""
    problems = [delayed(2.0, 0.8, 0.11, 1.0), delayed(-1.0, 0.6, 0.33, 1.0), delayed(0.5, 1.1, 0.02, 1.0)]
    runs, cut_short = (
        [run_of(each, platform) for each in problems],
        run_of(delayed(1.0, 0.05, 0.1, 1.0), platform, most_steps=50),
    )
    for batch in (runs, [cut_short]):
        Batches(jax.devices()[:2], 4).complete(batch)
    assert "too many steps" in cut_short.failure
    for run, problem in zip(runs, problems, strict=True):
        alone = msbtm.solve(problem, settings=SETTINGS, devices=1)
        masses = np.column_stack([alone.exited, alone.mass])[1:]
        np.testing.assert_allclose([run.masses[t] for t in TIMES], masses, atol=0.01)
        assert list(run.clouds) == [0.5] and not run.failure
        assert run.clouds[0.5].mean() == pytest.approx(float(alone["mean"].sel(time=0.5)[0]), abs=0.02)
