"""Time a problem's steps, with no output, for scaling studies and benchmarks."""

import statistics
from typing import Any

import jax

from msbtm.runner import capacity, team
from msbtm.runner.admission import assemble
from msbtm.runner.job import Job
from msbtm.runner.simulation import Simulation
from msbtm.runner.watchers import Watcher
from msbtm.storage.summary import peak_memory

_ROUNDS = 5


def time_steps(job: Job, devices: int | None, steps: int) -> dict[str, Any]:
    """Time about `steps` attempts at a step, in a few rounds. Returns the median time of one, and the run's size."""
    settings = job.settings
    with jax.enable_x64(settings.precision == "float64"):
        assembly = assemble(job.equation, settings)
        chosen = team.choose_devices(assembly, devices)
        capacity.require_memory(assembly, chosen, settings.kept_particles)
        # One long interval, so that no frame cuts a step short.
        simulation = Simulation(
            assembly, chosen, settings.time.end - settings.time.start, Watcher(), kept_particles=settings.kept_particles
        )
        simulation.begin()
        simulation.cycle(1)
        rounds: list[float] = []
        while len(rounds) < min(_ROUNDS, steps) and not simulation.finished:
            before, began = _attempts(simulation), simulation.seconds["stepping"]
            simulation.cycle(min(-(-steps // _ROUNDS), 64))
            rounds.append((simulation.seconds["stepping"] - began) / (_attempts(simulation) - before))
    return {
        "particles": settings.particles,
        "devices": len(chosen),
        "processes": jax.process_count(),
        "device_kind": chosen[0].device_kind,
        "mean_field": simulation.program.terms.field.name,
        "seconds_per_step": statistics.median(rounds),
        "peak_memory_bytes": peak_memory(),
    }


def _attempts(simulation: Simulation) -> int:
    return simulation.steps + int(simulation.state.clock.rejected)
