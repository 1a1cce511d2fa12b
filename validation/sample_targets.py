"""What recipe = "samples" should reach, in the mean over three seeds."""

from functools import partial

import msbtm
from validation.cases import SIMULATED, Wells
from validation.first_passage import Decision
from validation.hard import HARD
from validation.hard_targets import ratio, standard_errors_of_the_crossing
from validation.references import swimmer_variation


def _ratio(case, limit):
    return partial(case.solve, 4096), partial(ratio, case), limit


_DECISION, _CROSSING = Decision(), HARD["rare crossing"]
# How to solve each, what to measure on its frames, and the limit
TARGETS = {
    "double well": _ratio(Wells(1), 0.2),
    "dry friction": _ratio(HARD["dry friction"], 0.25),
    "FitzHugh-Nagumo": _ratio(SIMULATED["FitzHugh-Nagumo"], 0.5),
    "Thomas": _ratio(HARD["Thomas"], 0.65),
    "Lorenz": _ratio(SIMULATED["Lorenz"], 0.6),
    "wells 8": _ratio(Wells(8), 0.7),
    "rate network": _ratio(HARD["rate network 20"], 0.7),
    "swimmer": (
        partial(msbtm.solve, msbtm.builtin("swimmer"), particles=32_768, end=2.5, every=2.5),
        lambda frames: swimmer_variation(frames.position[-1]),
        0.009,
    ),
    "rare crossing": (partial(_CROSSING.solve, 4096), partial(standard_errors_of_the_crossing, _CROSSING), 3),
    "decision": (_DECISION.solve, lambda frames: _DECISION.errors(frames)["ratio"], 0.15),
}
