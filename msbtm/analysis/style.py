"""What all figures share: their look and their colours."""

import warnings
from collections.abc import Container, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
# A colour for each of up to 16 species
COLOURS: Any = (BLUE, ORANGE, GREEN, RED, PINK, SKY, *map(matplotlib.colormaps["tab20b"], range(0, 20, 2)))
# For each kind of particle: the prefix of its variables, its name and its colour.
SYSTEMS = {"": ("flow", BLUE), "sde_": ("SDE", ORANGE), "noise_free_": ("noise-free", GREEN)}
EXACT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.1, "label": "exact"}

_LOOK: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PINK, SKY]),
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 160,
    "text.usetex": False,
}


def name_of(prefix: str, variables: Container[Hashable]) -> str:
    """Name a kind of particle for a legend. A run's own are "samples" if it has no entropy, and so no flow."""
    return SYSTEMS[prefix][0] if prefix or "entropy" in variables else "samples"


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_LOOK), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive|Attempt(ing)? to set")
        yield


def panels(
    rows: int, columns: int, width: float = 3.3, height: float = 2.9, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def band(axes: Any, times: Any, values: Any, errors: Any, colour: Any, **look: Any) -> None:
    """Shade two standard errors on either side of a curve."""
    axes.fill_between(times, values - 2 * errors, values + 2 * errors, color=colour, alpha=0.2, linewidth=0, **look)


def plain(text: object, longest: int = 32) -> str:
    """Make a user's words safe as a label: not read as mathematics, not hidden from legends, and not too long."""
    words = " ".join(str(text).split())
    words = words if len(words) <= longest else words[: longest - 1] + "…"
    return (" " if words.startswith("_") else "") + words.replace("$", r"\$")


def full_tick(axes: Any, value: float, _: Any) -> str:
    """Format a tick without a multiplier.

    A renderer must import this function to unpickle a figure, so it lives in a module that loads quickly.
    """
    span = np.ptp(axes.get_ylim())
    return f"{value if abs(value) > 1e-9 * span else 0:.8g}".replace("e-0", "e-").replace("-", "−")
