"""A page that needs no other file."""

import base64
import html
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from msbtm import __version__
from msbtm.analysis import saving
from msbtm.storage.files import write_whole


@dataclass(repr=False)
class Page:
    """Of what `msbtm.report` returns, `html` and `path` are public."""

    title: str
    figures_folder: Path | None
    with_pdf: Callable[..., Any] = operator.call
    path: Path | None = None  # Once it is written
    facts: dict[str, Any] = field(default_factory=dict)
    verdict: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[dict[str, str]] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def add(self, name: str, title: str, figure: Figure | None, caption: str) -> None:
        if figure is not None:
            self._embed(title, "png", saving.save(figure, self.figures_folder, name, self.with_pdf), caption)

    def add_animation(self, movie: bytes) -> None:
        if self.figures_folder:
            write_whole(self.figures_folder / "animation.gif", movie)
        self._embed("Animation", "gif", movie, "The flow's particles.")

    def _embed(self, title: str, kind: str, content: bytes, caption: str) -> None:
        source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        self.pictures.append({"title": title, "source": source, "caption": caption})

    @property
    def html(self) -> str:
        pages = jinja2.Environment(loader=jinja2.PackageLoader("msbtm.analysis", "."), autoescape=True)
        return pages.get_template("report.html").render(page=self, version=__version__)

    def write(self, path: Path) -> Path:
        write_whole(path, self.html)
        self.path = path
        return path

    def _repr_html_(self) -> str:
        """In a frame, so that its styles stay its own."""
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="width: 100%; height: 50rem; border: 0"></iframe>'
        )

    def __repr__(self) -> str:
        return f"<report in {self.path}>" if self.path else "<report, not written: give msbtm.report a path>"
