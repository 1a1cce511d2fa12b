"""Time a step, with a linear kernel or a direct sum over pairs, and the output. The seconds are the run's own."""

import tempfile
from pathlib import Path

import msbtm
from hpc.gpu import bounds
from hpc.gpu.rows import measured
from validation.commands import summary_of

_STEP = 2**-8  # Its multiples are exact.
_NO_FRAMES_BETWEEN = 1024 * _STEP
# The step that the bound counts: two stages, and neither noise nor the check's paths.
_PLAIN_STEP = {"time.step": _STEP, "time.integrator": "heun", "flow.noise": 0, "check.paths": 0}
# A narrow network leaves nearly all of the step to the pairs.
_PAIRS = {"interaction.method": "direct", "network.width": 16}


def compile_ahead(subject, particles, sums_pairs):
    """Leave the programs in the cache. Many can compile at once, which is not so of being timed."""
    frames = _solve(particles, sums_pairs, steps=1)
    note = "Beside other parts, and with drawing the start."
    yield measured(subject, "compiling", frames.attrs["compile_seconds"], "s", note=note)


def time_size(subject, particles, sums_pairs, steps, frames, rates, folder):
    with tempfile.TemporaryDirectory(dir=folder) as run:
        yield from _time_step(subject, particles, sums_pairs, steps, rates, run)
    if frames:
        with tempfile.TemporaryDirectory(dir=folder) as run:
            yield from _time_output(subject, particles, frames, rates, run)


def _time_step(subject, particles, sums_pairs, steps, rates, run):
    # The first attempt draws the start and loads the kernels, so the one that extends it only steps.
    _solve(particles, sums_pairs, steps=1, out=run)
    preparing = summary_of(run)["seconds"]["compile"]
    frames, summary = _solve(particles, sums_pairs, steps=1 + steps, out=run), summary_of(run)
    if summary["mean_field"] != ("direct" if sums_pairs else "linear"):
        raise RuntimeError(f"The run took the {summary['mean_field']} path of the mean field.")
    attempt, units = summary["attempt"], summary["chosen"]["width"] + summary["chosen"]["clusters"]
    work = {
        "arithmetic": bounds.step_flops(particles, units, frames.sizes["dim"], sums_pairs),
        "bandwidth": bounds.step_bytes(_frame_bytes(frames)),
    }
    yield measured(
        subject,
        "a step",
        attempt["seconds_per_step"],
        "s",
        bound=bounds.least_seconds(rates, **work),
        note=f"{units} units; the mean of {attempt['steps']} steps.",
        details={"work": work, "summary": summary},
    )
    note = "Drawing the start, and compiling what the cache lacked."
    yield measured(subject, "preparing", preparing, "s", note=note)
    holder = "the process" if summary["devices"]["kind"] == "cpu" else "the first device"
    yield measured(subject, "peak memory", attempt["peak_memory_bytes"] / 2**30, "GiB", note=f"Of {holder}.")


def _time_output(subject, particles, count, rates, run):
    frames = _solve(particles, False, steps=count - 1, every=_STEP)
    size, seconds = _frame_bytes(frames), frames.attrs["output_seconds"] / frames.sizes["time"]
    bound, note = bounds.least_seconds(rates, transfer=size), f"{size / 1e6:.3g} MB."
    yield measured(subject, "a frame to the host", seconds, "s", bound=bound, note=note, details={"bytes": size})

    _solve(particles, False, steps=count - 1, every=_STEP, out=run)
    summary = summary_of(run)
    size = sum(path.stat().st_size for path in Path(run).rglob("*") if path.is_file()) / summary["frames"]
    yield measured(
        subject,
        "a frame to a store",
        summary["seconds"]["output"] / summary["frames"],
        "s",
        bound=bounds.least_seconds(rates, transfer=size, disk=size),
        note=f"The run's wait, over {summary['frames']} frames and with its checkpoints. Steps and audits hide some.",
        details={"bytes": size, "summary": summary},
    )


def _solve(particles, sums_pairs, steps, every=_NO_FRAMES_BETWEEN, out=None):
    return msbtm.solve(
        msbtm.builtin("swarm" if sums_pairs else "swimmer"),
        particles=particles,
        end=steps * _STEP,
        every=every,
        settings=_PLAIN_STEP | (_PAIRS if sums_pairs else {}),
        out=out,
        progress=False,
    )


def _frame_bytes(frames):
    return sum(each.nbytes for each in frames.data_vars.values() if "particle" in each.dims) // frames.sizes["time"]
