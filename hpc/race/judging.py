"""The error of an entrant's answer, against truths that none of them has seen."""

import functools

import numpy as np

from hpc.race.equations import EQUATIONS, FRAMES, spring
from validation import references
from validation.cases import Wells
from validation.first_passage import Decision
from validation.hard import SAMPLED

STRESSES = np.array([1.0328125, 2.071143])  # Of the dumbbell, as Chertkov and Oseledets' fpcross gives them
MARGINALS = {"wells": Wells(8), "Thomas": SAMPLED["Thomas"], "rate network": SAMPLED["rate network 20"]}
MEASURES = dict.fromkeys(MARGINALS, "error of the marginals") | dict.fromkeys(("swimmer", "swarm"), "total variation")
MEASURES |= {"dumbbell": "error of the worse stress", "decision": "error of the exit times"}


def error_of(name, method, answer):
    """That of marginals and of exit times is an error ratio over √N: for N exact samples, 1/√N."""
    if not np.isfinite(answer).all():
        return np.inf
    if name in MARGINALS:
        return MARGINALS[name].error_ratios(answer).mean() / len(answer) ** 0.5
    if name == "decision":
        left = _exited()
        return np.abs(answer - left).sum() / np.sqrt(2 / np.pi * left * (1 - left)).sum()
    if name != "dumbbell":
        return references.variation_from(name, answer)
    if method == "fpcross":
        return np.abs(answer - STRESSES).max()
    x = answer.astype(float)
    force = spring(np, x)
    each = np.array([x[:, 0] * force[:, 1], x[:, 0] * force[:, 0] - x[:, 1] * force[:, 1]])
    return np.abs(each.mean(axis=1) - STRESSES).max()


@functools.cache
def _exited():
    return Decision().exited(np.linspace(0, EQUATIONS["decision"].end, FRAMES + 1)).sum(axis=1).clip(0, 1)
