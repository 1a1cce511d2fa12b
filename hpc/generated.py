"""The error on random equations: python -m hpc.generated [--equations 100-159] [--seeds 3] [--set NAME=VALUE...]

A ratio is a Wasserstein-1 error over that of as many exact, independent samples, at the end of the run. Each
mean and second moment is also judged by its error bar.
"""

import contextlib
import re
import signal
import warnings

import click
import numpy as np

import msbtm
from msbtm.settings.reading import parse_assignments
from validation.bars import coverage, with_moments
from validation.generated import REPORT, generated


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the solver takes it for a failure of its own."""


@contextlib.contextmanager
def limited(seconds):
    """The signal is handled once the compiled call in progress returns."""

    def stop(*_):
        raise OutOfTime(f"over {seconds:g} s")

    previous = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def _equations(context, parameter, text):
    spans = [re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip()) for part in text.split(",")]
    if not all(spans) or any(int(span[1]) > int(span[2] or span[1]) for span in spans):
        raise click.BadParameter("give seeds and rising ranges, as in 0-19,104.")
    return [number for span in spans for number in range(int(span[1]), int(span[2] or span[1]) + 1)]


def _part(context, parameter, text):
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)) or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter("give K/N with K from 1 to N, as in 1/2.")
    return slice(int(match[1]) - 1, None, int(match[2]))


def described(bars):
    within = " and ".join(f"{np.sum(bars[:, 0] < count)} within {count}" for count in (2, 3))
    return f"of {len(bars)} moments {within} stated errors, which are {np.median(bars[:, 1]):.2f} of exact samples'"


def measure(case, seeds, settings, limit):
    """The mean ratio, or None if a run did not finish; the rows of `coverage`; and the figures to print."""
    runs, sizes = [], {"particles": case.particles, "end": case.end, "every": case.end / 5}
    for seed in range(seeds):
        try:
            with limited(limit):
                runs.append(msbtm.solve(with_moments(case), **sizes, seed=seed, settings=settings, progress=False))
        except (Exception, OutOfTime) as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"
            return None, np.zeros((0, 2)), f"unfinished with seed {seed}: {cause}"
    ratio = np.mean([case.error_ratios(frames.position[-1]) for frames in runs])
    bars = np.vstack([coverage(case, frames) for frames in runs])
    figures = f"ratio {ratio:.2f}, {described(bars)}, noise {np.mean([frames.noise[-1] for frames in runs]):.2g}"
    steps, seconds = np.mean([(int(frames.steps[-1]), frames.stepping_seconds) for frames in runs], axis=0)
    # Without their numbers, the seeds' warnings of one kind are equal.
    said = [re.sub(r"\d[\d.,e+-]*", "#", each) for frames in runs for each in frames.warnings]
    doubts = ", ".join(sorted({"check" if "in doubt" in each else each[:60] for each in said}))
    return ratio, bars, f"{figures}; {steps:.0f} steps, {seconds:.0f} s; warnings: {doubts or 'none'}"


@click.command()
@click.option("--equations", default=f"{REPORT[0]}-{REPORT[-1]}", show_default=True, callback=_equations)
@click.option("--seeds", default=3, show_default=True, type=click.IntRange(1))
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Change a setting. May be repeated.")
@click.option("--part", default="1/1", metavar="K/N", callback=_part, help="Take every Nth equation, from the Kth.")
@click.option("--limit", default=300.0, show_default=True, help="Wall seconds for one run, with its compilation.")
def main(equations, seeds, assignments, part, limit):
    settings, ratios, bars = parse_assignments(assignments), [], []
    with warnings.catch_warnings(action="ignore"):
        for number in equations[part]:
            case = generated(number)
            ratio, own_bars, figures = measure(case, seeds, settings, limit)
            bars.append(own_bars)
            ratios.append(ratio)
            print(
                f"{number} {case.name}, d = {case.dim}, N = {case.particles}, t = {case.end:g}: {figures}", flush=True
            )
    done = np.array([ratio for ratio in ratios if ratio is not None])
    figures = f"median {np.median(done):.2f}, largest {done.max():.2f}, " if done.size else ""
    print(f"{len(ratios)} equations: {figures}{np.sum(done > 1)} above 1, {len(ratios) - done.size} unfinished")
    print(described(np.vstack(bars)))


if __name__ == "__main__":
    main()
