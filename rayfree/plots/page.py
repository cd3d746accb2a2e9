"""One self-contained HTML page of sections."""

from __future__ import annotations

import base64
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.figure import Figure
from upath import UPath

from rayfree.io.storage import write_whole
from rayfree.plots.style import encoded
from rayfree.version import __version__


@dataclass
class Section:
    """It is a part of a page, whose text and cells are escaped."""

    title: str
    text: str = ""
    figure: Figure | None = None
    table: list[list[str]] = field(default_factory=list)  # the first row is the header


def write_page(path: UPath, title: str, sections: list[Section]) -> None:
    """Writes a page with the figures inside it."""
    template = jinja2.Template(
        Path(__file__).with_name("page.html").read_text("utf-8"), autoescape=True
    )
    pictures = [
        section.figure and base64.b64encode(encoded(section.figure)).decode()
        for section in sections
    ]
    page = template.render(
        title=title, sections=zip(sections, pictures, strict=True), version=__version__
    )
    write_whole(path, page.encode(errors="replace"))
