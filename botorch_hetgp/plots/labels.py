"""Make long names fit, and keep them text."""

import re
from typing import Any
from weakref import WeakKeyDictionary

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FixedLocator

# A panel takes up about this share of its place, and a character is this share of its font's size.
PANEL_SHARE, _CHARACTER = 0.8, 0.56

# The name of a level is wrapped at this many characters, and names that would touch are slanted.
LEVEL_WIDTH = 16

# The figures that were made here, and not by the user.
_FIRST_SIZES: WeakKeyDictionary[Any, np.ndarray] = WeakKeyDictionary()

# In inches, a line of a label is this high and a character this wide.
_LINE, _LETTER = 0.17, 0.075

# A formula stands apart from other words and starts with a letter or a command, as no price does.
_FORMULA = re.compile(r"(?<![^\s(\[])\$(?=[A-Za-z\\])[^$\n]*[^\s$(\[]\$(?![^\s)\],])")


def new_axes(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """The axes of a new figure, which `wrap_labels` may enlarge from this size in inches."""
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)
    _FIRST_SIZES[figure] = np.array(size)
    return axes


def room(ax: Axes, axis: int) -> int:
    """About how many characters fit along the horizontal (0) or the vertical (1) of a panel."""
    inches = _FIRST_SIZES.get(ax.figure, np.array(ax.figure.bbox.size) / ax.figure.dpi)
    spec, points = ax.get_subplotspec(), 72 * inches[axis]
    share = ax.get_position().size[axis]
    if spec is not None:
        grid = spec.get_gridspec()
        ratios = np.array(grid.get_height_ratios() if axis else grid.get_width_ratios())
        share = PANEL_SHARE * ratios[spec.rowspan if axis else spec.colspan].sum() / ratios.sum()
    return max(
        LEVEL_WIDTH, int(share * points / (_CHARACTER * float(ax.xaxis.label.get_fontsize())))
    )


def wrapped(text: str, width: int, longest_word: int | None = None) -> str:
    """`text` in lines of `width` characters. A name may also break after an underscore."""
    lines, most = [], longest_word or width
    for paragraph in text.split("\n"):
        lines.append("")
        for word in re.findall(rf"[^ _]{{0,{most - 1}}}[ _]|[^ _]{{1,{most}}}", paragraph):
            if lines[-1] and len(lines[-1] + word.rstrip()) > width:
                lines.append("")
            lines[-1] += word
    return "\n".join(line.rstrip() for line in lines)


def text_style(*texts: str) -> dict[str, Any]:
    """Options that show dollar signs as they are, unless all of them enclose valid formulas."""
    text = "\n".join(texts)
    try:
        for formula in _FORMULA.findall(text):
            MathTextParser("path").parse(formula)
    except ValueError:
        return {"parse_math": False}
    return {"parse_math": plt.rcParams["text.parse_math"] and "$" not in _FORMULA.sub("", text)}


def wrap_labels(ax: Axes) -> None:
    """Break the names of the axes, so that each fits. A figure of our own grows to hold them."""
    for k, axis in enumerate((ax.xaxis, ax.yaxis)):
        text = wrapped(axis.get_label_text(), room(ax, k))
        axis.set_label_text(text, **text_style(text))
    figure: Any = ax.figure
    if figure in _FIRST_SIZES:
        slanted = [tick for tick in ax.get_xticklabels() if tick.get_rotation()]
        levels = (
            ax.get_yticklabels() if isinstance(ax.yaxis.get_major_locator(), FixedLocator) else []
        )
        across, up = (
            max((len(line) for tick in ticks for line in tick.get_text().splitlines()), default=0)
            for ticks in (levels, slanted)
        )
        columns = len(
            {each.get_subplotspec().colspan for each in figure.axes if each.get_subplotspec()}
        )
        extra = columns * _LETTER * across, _LETTER * up + _LINE * ax.get_xlabel().count("\n")
        figure.set_size_inches(np.maximum(figure.get_size_inches(), _FIRST_SIZES[figure] + extra))
