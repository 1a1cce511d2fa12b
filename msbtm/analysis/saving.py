"""Save figures as PNG and PDF."""

import io
import multiprocessing
import operator
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from msbtm.analysis.style import plain, styled
from msbtm.storage.files import write_whole


def save(figure: Figure, folder: Path | None, name: str, with_pdf: Callable[..., Any] = operator.call) -> bytes:
    """Returns a PNG. Given a folder, writes that, and a PDF through `with_pdf(function, *arguments)`."""
    if engine := figure.get_layout_engine():  # Left to itself, it would draw the figure once more for each file.
        FigureCanvasAgg(figure)
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(png := io.BytesIO(), format="png", pil_kwargs={"compress_level": 3})
    if folder:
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
