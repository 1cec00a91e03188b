"""One self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from hubsec import __version__
from hubsec.formats.files import PathLike, write_text
from hubsec.report.cells import cells, heading, shown
from hubsec.report.style import styled
from hubsec.support import printable


class Page:
    """Collects blocks in order. All text is escaped, and the page loads nothing from outside."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[tuple[str, Any]] = []

    def section(self, title: str, text: str = "") -> None:
        self._blocks.append(("heading", title))
        self.text(text)

    def text(self, text: str) -> None:
        self._blocks += [("text", text)] if text else []

    def figures(self, figures: Mapping[str, Any]) -> None:
        self._blocks.append(("figures", {label: shown(value) for label, value in figures.items()}))

    def table(self, table: pd.DataFrame) -> None:
        found = cells(table)
        self._blocks.append(("table", found._replace(names=list(map(heading, found.names)))))

    def plot(self, figure: Figure, description: str) -> None:
        image = io.BytesIO()
        with styled(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        png = base64.b64encode(image.getvalue()).decode()
        self._blocks.append(("plot", {"alt": description, "png": png}))

    def write(self, path: PathLike) -> None:
        templates = Environment(
            loader=PackageLoader("hubsec.report"), autoescape=True, trim_blocks=True
        )
        page = templates.get_template("page.html")
        html = page.render(title=self._title, blocks=self._blocks, version=__version__)
        write_text(path, printable(html))
