"""How well and how fast `msbtm.fit` finds known parameters: python -m hpc.fits [NAME...] [--sets 20] [--rival]"""

import time
import warnings

import click
import numpy as np

import msbtm
from hpc import peers
from validation import fits
from validation.generated_fits import GeneratedFit

WELL_GUESS, DECISION_GUESS = {"coupling": 0.3, "diffusion": 0.5}, {"drift": 0.5, "bound": 0.8}
FIRST_GENERATED = 200  # The search was tuned on those from 0 and from 100.


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def deviations(found, truth):
    return np.array([(found.parameters[name] - truth[name]) / found.standard_errors[name] for name in truth])


def well(sets, rival):
    runs = [timed(msbtm.fit, fits.well, WELL_GUESS, data=fits.well_data(seed)) for seed in range(sets)]
    each, (first, seconds) = np.array([deviations(found, fits.WELL) for found, _ in runs]), runs[0]
    print(
        f"well: within 2 standard errors {np.sum(np.abs(each) < 2, axis=0)} of {sets}, "
        f"bias {each.mean(axis=0).round(2)}, "
        f"scatter {each.std(axis=0).round(2)}, {sum(bool(found.warnings) for found, _ in runs)} warn, mean χ² "
        f"{np.mean([found.chi_square for found, _ in runs]):.1f}. "
        f"The first took {seconds:.0f} s, the last {runs[-1][1]:.0f} s."
    )
    print(first)
    if rival:
        print("Diffrax: {}, {:.0f} s".format(*timed(peers.well_by_diffrax, fits.well_data(0), WELL_GUESS)))


def ring(sets, rival):
    found, seconds = timed(msbtm.fit, fits.ring, dict.fromkeys(fits.RING, 0.5), data=fits.ring_data(0))
    print(f"ring: {deviations(found, fits.RING).round(1)} standard errors off, {seconds:.0f} s\n{found}")


def decision(sets, rival):
    found, seconds = timed(msbtm.fit, fits.decision, DECISION_GUESS, data=(data := fits.decision_data(0)))
    print(f"decision: {seconds:.0f} s\n{found}")
    if rival:
        theirs, seconds = timed(peers.decision_by_pyddm, data)
        print(f"PyDDM: {theirs}, {deviations(found, theirs).round(2)} standard errors from ours, {seconds:.0f} s")
        print("Diffrax: {}, {:.0f} s".format(*timed(peers.decision_by_diffrax, data, DECISION_GUESS)))


def ridge(sets, rival):
    for count in (100, 1000):
        data = [fits.ridge_data(seed, count) for seed in range(sets)]
        found = [msbtm.fit(fits.ridge, fits.RIDGE_GUESS, data=each, bounds=fits.RIDGE_BOUNDS) for each in data]
        excesses = np.array([fits.ridge_excess(each, **own.parameters) for each, own in zip(data, found, strict=True)])
        print(
            f"ridge, {count} rows: {sum(each.converged for each in found)} of {sets} converge, and "
            f"{np.sum(excesses < 4)} are within 4 of the exact least deviance, at worst {excesses.max():.2f}. "
            f"The intervals hold the truth in {covered(found, fits.RIDGE)}.",
            flush=True,
        )


def gompertz(sets, rival):
    found = [msbtm.fit(fits.gompertz, fits.GOMPERTZ_GUESS, data=fits.gompertz_data(seed)) for seed in range(sets)]
    print(
        f"gompertz: of {sets}, the intervals hold the truth in {covered(found, fits.GOMPERTZ)}. "
        f"The median standard error of a is {np.median([each.standard_errors['a'] for each in found]):.2g}.",
        flush=True,
    )


def generated(sets, rival):
    cases = map(GeneratedFit, range(FIRST_GENERATED, FIRST_GENERATED + 30))
    found = {case: each for case in cases if (each := case.fit())}
    off = [np.abs(case.deviations(each)) for case, each in found.items()]
    for (case, each), own in zip(found.items(), off, strict=True):
        print(f"{case.name}, {case.count} rows: {own.round(1)} off; {' | '.join(text[:50] for text in each.warnings)}")
    print(
        f"generated: {sum(each.converged for each in found.values())} of 30 converge. The intervals hold "
        f"{np.mean(np.concatenate(off) < 1.96):.0%} of the truths, at worst {max(map(max, off)):.1f} errors off.",
        flush=True,
    )


def covered(found, truth):
    return {
        name: sum(each.intervals[name][0] < true < each.intervals[name][1] for each in found)
        for name, true in truth.items()
    }


MEASURES = {each.__name__: each for each in (well, ring, decision, ridge, gompertz, generated)}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--sets", default=20, show_default=True, help="How many data sets well, ridge and gompertz get.")
@click.option("--rival", is_flag=True, help="Also fit by Diffrax and by PyDDM. It needs the extra `peers`.")
def main(names, sets, rival):
    with warnings.catch_warnings(action="ignore"):
        for name in names or MEASURES:
            MEASURES[name](sets, rival)


if __name__ == "__main__":
    main()
