"""Turn figures into PNG and PDF."""

import gc
import io
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msbtm.runner.ranks import own_cores
from msbtm.storage.files import write_whole

_MOST_RENDERERS = 4


def save(figure: Any, folder: Path, name: str) -> None:
    for kind, content in rendered(figure).items():
        write_whole(folder / f"{name}.{kind}", content)


def rendered(figure: Any, with_pdf: bool = True) -> dict[str, bytes]:
    """Render a figure, and return its files' contents by extension."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from msbtm.analysis.style import styled

    files = {kind: io.BytesIO() for kind in ["png", *["pdf"] * with_pdf]}
    with styled():
        if (
            engine := figure.get_layout_engine()
        ):  # Lay out once. Otherwise matplotlib draws the figure twice for each file.
            FigureCanvasAgg(figure)
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(files["png"], format="png", pil_kwargs={"compress_level": 3})
        if with_pdf:
            figure.savefig(files["pdf"], format="pdf")
    return {kind: file.getvalue() for kind, file in files.items()}


@contextmanager
def renderers() -> Iterator[Executor]:
    """Start processes to call `rendered` in, since matplotlib cannot use threads. They warm up in the background."""
    count = min(own_cores(), _MOST_RENDERERS)
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        for _ in range(count):
            pool.submit(_warm_up)
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _warm_up() -> None:
    """Render a small figure, which loads the back ends, the fonts and the parser of formulae."""
    gc.set_threshold(200_000)
    from msbtm.analysis.style import panels

    figure, [[axes]] = panels(1, 1, width=2, height=1)
    axes.set_yscale("log")
    rendered(figure)


def _follow_parent() -> None:
    """Make a renderer leave Ctrl-C to its parent process, and end when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
