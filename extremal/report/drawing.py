"""What all figures share: their look, their layout, and lines that stay readable when they oscillate."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from extremal.models.core.arrays import Array
from extremal.models.inputs.table import printable

# From Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#b8bec6"
DARK = "#666666"
WIDTH = 10.0  # inches
FARTHEST = 1e100  # the path of a failed solve may run away; beyond this, squares overflow
ENDS: dict[str, dict[str, Any]] = {
    "start": {"marker": "o", "color": "black", "markerfacecolor": "white", "linestyle": "", "zorder": 5},
    "end": {"marker": "*", "color": RED, "markersize": 10, "linestyle": "", "zorder": 5},
}
_DOTS_AN_INCH = 130
_LABEL_LENGTH = 60
_LEVEL = 1e-7  # relative
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": DARK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e6e8eb",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Figures made within look the same whatever the user's own settings, which are left as they were."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def literal(text: str) -> str:
    """A user's `text` as a label: one short line, in which a dollar sign does not begin mathematics."""
    line = printable(text).replace("\\$", "\\ $")
    return (line if len(line) <= _LABEL_LENGTH else f"{line[:_LABEL_LENGTH]}...").replace("$", r"\$")


def titled(name: str, unit: str) -> str:
    return literal(name) + (f", {literal(unit)}" if unit else "")


def panels(
    rows: int, columns: int, xlabel: str, height: float = 1.5, above: float = 0.0
) -> tuple[Figure, NDArray[Any]]:
    """A grid of axes, each `height` inches tall, with so many inches left free `above` it.

    Margins are fixed, since fitting them doubles the time.
    """
    top, gap, bottom = 0.4 + above, 0.42, 0.55
    total = rows * height + (rows - 1) * gap + top + bottom
    figure = Figure(figsize=(WIDTH, total))
    margins = {"left": 0.085, "right": 0.98, "top": 1 - top / total, "bottom": bottom / total}
    spacing = {"hspace": gap / height, "wspace": 0.1 * columns}
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False, gridspec_kw=margins | spacing)
    for axes in grid.flat:
        axes.locator_params(axis="y", nbins=4)
        # A power of ten or an offset would stand where the title does, so each tick is written in full.
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.9g}".replace("-", "\u2212"))
    for axes in grid[-1]:
        axes.set_xlabel(xlabel)
    return figure, grid


def trace(axes: Axes, x: Array, y: Array, bins: NDArray[np.intp] | None = None, **line: Any) -> None:
    """y against x; or, given the first row of each bin, the band between its extremes and its mean."""
    line.setdefault("color", BLUE)
    y = np.where(np.abs(y) < FARTHEST, y, np.nan)
    if bins is None:
        axes.plot(x, y, **line)
        return
    # Trapezoid weights within each bin, so that rows crowded at a switch or a periapsis count for no more.
    steps, known = np.diff(x, prepend=x[0], append=x[-1]), np.isfinite(y)
    steps[bins], steps[-1] = steps[bins + 1], steps[-2]
    weights = steps[1:] + steps[:-1]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.add.reduceat(np.where(known, y, 0) * weights, bins) / np.add.reduceat(known * weights, bins)
    middles = (x[bins] + x[np.append(bins[1:] - 1, -1)]) / 2
    low, high = np.fmin.reduceat(y, bins), np.fmax.reduceat(y, bins)
    axes.fill_between(middles, low, high, color=line["color"], alpha=0.22, linewidth=0)
    axes.plot(middles, mean, **line)


def settle(figure: Figure) -> None:
    """Show a quantity that is constant but for rounding as a level line, not as magnified noise."""
    for axes in figure.axes:
        low, high = axes.dataLim.intervaly
        if axes.name == "rectilinear" and axes.get_autoscaley_on() and 0 <= high - low < _LEVEL * abs(high):
            axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # users' scripts
        figure.savefig(buffer, format="png", dpi=_DOTS_AN_INCH)
    return buffer.getvalue()
