"""Sections, and the page that they make."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from botorch_hetgp.tables.frames import shown
from botorch_hetgp.tables.writing import write_whole

# Sharp in print, at about 60 kB for a figure.
_DPI = 130

# A longer table would make the page slow to open, and is better exported.
_MOST_ROWS = 2000

_PLAIN_TEXT: Any = dict.fromkeys(
    ["text.parse_math", "text.usetex", "axes.formatter.use_mathtext"], False
)


@dataclass
class Section:
    """A heading, and then paragraphs, figures and tables in the order in which they are added."""

    title: str
    parts: list[tuple[str, Any]] = field(default_factory=list)

    def say(self, *paragraphs: str) -> "Section":
        """Add text."""
        self.parts += [("text", each) for each in paragraphs if each]
        return self

    def draw(
        self, caption: str, plot: Callable[..., Any], *given: Any, **options: Any
    ) -> "Section":
        """Add the figure of a function of `plots`. A dollar sign in a name starts no formula."""
        image = io.BytesIO()
        with (
            plt.ioff(),
            plt.rc_context(_PLAIN_TEXT),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = np.ravel(plot(*given, **options))[0].figure
            try:
                figure.savefig(image, format="png", dpi=_DPI)
            finally:
                plt.close(figure)
        encoded, width = base64.b64encode(image.getvalue()).decode(), figure.get_size_inches()[0]
        self.parts.append(
            ("figure", {"caption": caption, "png": encoded, "inches": f"{width:.1f}"})
        )
        return self

    def tabulate(self, table: pd.DataFrame) -> "Section":
        """Add a table."""
        rows = [
            ["" if pd.isna(cell) else shown(cell) for cell in row]
            for row in table.head(_MOST_ROWS).astype(object).itertuples(index=False)
        ]
        self.parts.append(("table", {"header": [*table.columns], "rows": rows}))
        more = len(table) - _MOST_ROWS
        return self.say(f"{more} further rows are not shown." * (more > 0))


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    """All text is escaped."""
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = template.render(title=title, sections=sections, day=date.today().isoformat())
    write_whole(path, page.encode(errors="replace"))
