"""A report's HTML page, which embeds its figures and so needs no other file."""

import base64
import functools
import html
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from msbtm import __version__
from msbtm.analysis import saving
from msbtm.storage.files import write_whole

Files = dict[str, bytes]  # A figure's files, by their extension


@dataclass(repr=False)
class Page:
    """A page is what `msbtm.report` returns. Only its `html` and `path` are public."""

    title: str
    figures_folder: Path | None
    renderers: Executor | None = None
    path: Path | None = None  # The HTML file, once it is written
    facts: dict[str, Any] = field(default_factory=dict)
    verdict: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    _added: list[tuple[str, str, str, Future[Files] | Files]] = field(default_factory=list)

    @property
    def next_place(self) -> int:
        return len(self._added)

    def add(self, name: str, title: str, figure: Figure | None, caption: str, place: int | None = None) -> None:
        """Add a figure, if there is one, and start rendering it. Without a `place` it comes after the others."""
        if figure is None:
            return
        render = functools.partial(saving.rendered, figure, with_pdf=bool(self.figures_folder))
        files = self.renderers.submit(render) if self.renderers else render()
        self._added.insert(self.next_place if place is None else place, (name, title, caption, files))

    def add_table(self, title: str, head: list[str], rows: list[Any], note: str = "") -> None:
        self.tables.append({"title": title, "head": head, "rows": rows, "note": note})

    def add_animation(self, movie: bytes) -> None:
        self._added.append(("animation", "Animation", "The flow's particles.", {"gif": movie}))

    @functools.cached_property
    def pictures(self) -> list[dict[str, str]]:
        """The pictures for the template. Reading this waits for the renderers, and writes the figures' own files."""
        return [self._picture(*added) for added in self._added]

    def _picture(self, name: str, title: str, caption: str, rendering: Future[Files] | Files) -> dict[str, str]:
        """Write one figure's files, and embed the first of them."""
        files = rendering.result() if isinstance(rendering, Future) else rendering
        if self.figures_folder:
            for kind, content in files.items():
                write_whole(self.figures_folder / f"{name}.{kind}", content)
        kind, content = next(iter(files.items()))
        source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        return {"title": title, "source": source, "caption": caption}

    @property
    def html(self) -> str:
        pages = jinja2.Environment(loader=jinja2.PackageLoader("msbtm.analysis", "."), autoescape=True)
        return pages.get_template("report.html").render(page=self, version=__version__)

    def write(self, path: Path) -> Path:
        write_whole(path, self.html)
        self.path = path
        return path

    def _repr_html_(self) -> str:
        """Show the page in a notebook, inside an iframe so that its styles do not spread."""
        look = "width: 100%; height: 50rem; border: 0"
        return f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="{look}"></iframe>'

    def __repr__(self) -> str:
        return f"<report in {self.path}>" if self.path else "<report, not written: give msbtm.report a path>"
