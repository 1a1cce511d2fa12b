"""What all figures share: their look, their colours, and how they are saved."""

import io
import multiprocessing
import operator
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from msbtm.storage.files import write_whole

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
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


def plain(text: object, longest: int = 32) -> str:
    """A user's words as a label: not read as mathematics, not hidden from legends, not too long."""
    words = " ".join(str(text).split())
    words = words if len(words) <= longest else words[: longest - 1] + "…"
    return (" " if words.startswith("_") else "") + words.replace("$", r"\$")


def save(figure: Figure, folder: Path | None, name: str, with_pdf: Callable[..., Any] = operator.call) -> bytes:
    """Returns a PNG. Given a folder, writes that, and a PDF through `with_pdf(function, *arguments)`."""
    figure.savefig(png := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    if folder:
        figure.set_layout_engine(None)  # Finding the layout takes longer than drawing.
        write_whole(folder / f"{name}.png", png.getvalue())
        with_pdf(_write_pdf, figure, folder / f"{name}.pdf")
    return png.getvalue()


@contextmanager
def pdf_writer() -> Iterator[Callable[..., Any]]:
    """A second process, for `save`. A PDF takes as long as a PNG, and matplotlib cannot use threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        jobs: list[Any] = [pool.submit(plain, "")]  # So that it loads matplotlib meanwhile
        yield lambda *job: jobs.append(pool.submit(*job))
        for each in jobs:
            each.result()


def _follow_parent() -> None:
    """It reports an interrupt, and its death ends this process too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _write_pdf(figure: Figure, path: Path) -> None:
    with styled():
        figure.savefig(pdf := io.BytesIO(), format="pdf")
    write_whole(path, pdf.getvalue())
