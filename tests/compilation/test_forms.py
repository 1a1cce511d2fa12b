"""Forms that suit the compiler give what the plain ones do."""

import dataclasses
import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msbtm
from msbtm.compilation.garbage import uncollected
from msbtm.solver.cpu import Cpu
from msbtm.solver.hardware import Hardware
from validation.parts import assembly_of, simulation_of


@pytest.mark.parametrize("tanh", [Cpu().tanh, Hardware(1, 1).tanh], ids=["cpu", "gpu"])
def test_tanh_and_its_slope_are_right_to_rounding(tanh):
    x = np.append(np.linspace(-12, 12, 100_001), [1e-30, 1e30, -np.inf, np.nan]).astype(np.float32)
    values, slopes = jax.jit(lambda x: jax.jvp(tanh, (x,), (jnp.ones_like(x),)))(x)
    np.testing.assert_allclose(values, np.tanh(x.astype(float)), 5e-7)
    np.testing.assert_allclose(slopes, 1 - np.tanh(x.astype(float)) ** 2, atol=1e-6)


@pytest.mark.parametrize("collects", [True, False])
def test_the_collector_goes_on_as_it_was_and_still_finds_earlier_garbage(collects, monkeypatch):
    class Ring:
        def __init__(self):
            self.own = self

    (gc.enable if collects else gc.disable)()
    try:
        ring = weakref.ref(Ring())
        with pytest.raises(KeyError), uncollected():
            monkeypatch.setitem(sys.modules, "as if imported", sys)
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == collects
    finally:
        gc.enable()
    gc.collect()
    assert ring() is None


def test_solve_starts_before_the_libraries_that_only_its_result_needs():
    code = "import msbtm, sys; msbtm.solve; print([name for name in ('xarray', 'zarr') if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.newest
@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (msbtm.builtin("swarm"), {"interaction__method": "mesh", "training__max_updates": 3}),
        (msbtm.builtin("harmonic", dim=5, separation=2.0), {"interaction__method": "direct"}),
        (msbtm.builtin("settling"), {}),
    ],
    ids=["mesh", "clusters and pairs", "walls"],
)
def test_the_forms_for_gpus_give_the_cpus_answer_in_blocks_of_any_size(problem, settings):
    """In float64, so that only a fault could part them. The small card has room for a third of a device's share."""
    ends, steps = [], {"time__step": 0.002, "time__end": 0.004, "precision": "float64"}
    steps |= {"check__paths": 0, "flow__noise": 0}
    with jax.enable_x64():
        assembly = assembly_of(problem, particles=1001, network__width=8, **steps, **settings)
        small_card = dataclasses.replace(assembly, platform="gpu")
        vars(small_card)["hardware"] = Hardware(170 * (8 + assembly.equation.dim**2), 2**20)
        for each in (assembly, small_card):
            simulation = simulation_of(each, 2, inspects=False)  # Two steps have no audit to compile.
            frames = [simulation.cycle(2) for _ in range(2)]
            ends.append(frames[-1].particles)
    assert simulation.program.layout.blocks > 2 and simulation.program.layout.without_tables.blocks == 1
    for name, expected in ends[0].items():
        np.testing.assert_allclose(ends[1][name], expected, atol=1e-7)


def test_blocks_follow_the_cards_memory():
    assembly = assembly_of(msbtm.builtin("swimmer"), particles=10**7)
    large, wavering, small = (
        dataclasses.replace(assembly, platform="gpu", gpu_memory=int(gigabytes * 1e9)).layout(10**7, 1)
        for gigabytes in (63.7, 63.2, 12)
    )
    assert large == wavering and (large.blocks, small.blocks) == (2, 5)


@pytest.mark.slow
def test_the_form_for_gpus_takes_the_same_steps_of_either_kind():
    """On CPU devices. Near rest the steps need further stages, and the companion further substeps."""
    problem = msbtm.Problem(
        drift=lambda t, x: x - x**3, kernel=msbtm.LinearKernel(0.5), diffusion=0.3, initial=msbtm.Gaussian([1], 0.1)
    )
    assembly = assembly_of(problem, particles=300, time__end=12, check__paths=512, network__width=8, flow__noise=0)
    states = []
    for platform in ("cpu", "gpu"):
        simulation, usual = simulation_of(dataclasses.replace(assembly, platform=platform), 2, every=12), []
        simulation.cycle()
        while not simulation.finished:
            simulation.cycle(1)
            usual.append(float(simulation.state.clock.last) < float(simulation.state.companion.substep))
        states.append(jax.device_get(simulation.state))
    plain, for_gpus = states
    assert any(usual) and not all(usual) and plain.clock.steps == for_gpus.clock.steps
    np.testing.assert_allclose(for_gpus.particles.position[:300], plain.particles.position, atol=2e-3)
    # Both forms divide groups of this size alike. Rounding may let two paths that meet exchange their places.
    assert np.abs(np.diff([np.sort(each.companion.position, axis=1) for each in states], axis=0)).mean() < 0.03
