"""How well and how fast `msbtm.fit` finds known parameters: python -m hpc.fits [NAME...] [--sets 20] [--rival]"""

import time
import warnings

import click
import numpy as np

import msbtm
from hpc import peers
from validation import fits

WELL_GUESS, DECISION_GUESS = {"coupling": 0.3, "diffusion": 0.5}, {"drift": 0.5, "bound": 0.8}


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


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(["well", "ring", "decision"]))
@click.option("--sets", default=20, show_default=True, help="How many data sets the double well gets.")
@click.option("--rival", is_flag=True, help="Also fit by Diffrax and by PyDDM. It needs the extra `peers`.")
def main(names, sets, rival):
    with warnings.catch_warnings(action="ignore"):
        for measure in (well, ring, decision):
            if measure.__name__ in names or not names:
                measure(sets, rival)


if __name__ == "__main__":
    main()
