"""The plot of a sweep: its figures against the first key, with a line for each combination of the others."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from extremal.files.atomic import write_whole
from extremal.report.drawing import BLUE, RED, WIDTH, literal, panels, png, styled, titled
from extremal.report.units import time_unit
from extremal.sweeping.grid import Axis, Grid, Point, value_text
from extremal.sweeping.store import Entry
from extremal.sweeping.table import figures_of

_MOST_NAMED_LINES = 8
_CONSTANT = 1e-9  # a figure whose relative range is below this was fixed by the problem


def _abscissas(axis: Axis) -> tuple[Any, str]:
    if axis.dates:
        return np.array([date.replace(tzinfo=None) for date in axis.dates]), f"{literal(axis.key)}, UTC"
    if axis.measured:
        return axis.measured.numbers / axis.measured.size, titled(axis.key, axis.measured.unit)
    return np.arange(len(axis.values)), literal(axis.key)


def _quantities(grid: Grid, done: Mapping[Point, Entry]) -> dict[str, Any]:
    """The figures worth a panel, by title, each as an array over the grid."""
    shape = [len(axis.values) for axis in grid.axes]
    each = [figures_of(done[point]) if point in done else {} for point in grid.points]
    values = {
        name: np.array([figures.get(name) for figures in each], dtype=float).reshape(shape)
        for name in ("cost", "duration", "propellant", "delta_v")
    }
    known = [name for name, array in values.items() if np.isfinite(array).any()]
    if "delta_v" in known:
        known = [name for name in known if name != "cost"]  # The cost is then one of the others.
    changing = [
        n
        for n in known
        if np.nanmax(values[n]) - np.nanmin(values[n]) > _CONSTANT * np.nanmax(abs(values[n]))
    ]
    names = [name for name in changing if name != grid.axes[0].key] or known or ["cost"]
    units = {}
    if any(entry.summary.get("units") == "SI" for entry in done.values()):
        longest = float(np.nan_to_num(values["duration"]).max())
        units = {"duration": time_unit(longest), "propellant": ("kg", 1.0), "delta_v": ("m/s", 1.0)}
    return {
        titled(name.replace("_", "-"), unit): values[name] / size
        for name in names
        for unit, size in [units.get(name, ("", 1.0))]
    }


def _is_launch_window(grid: Grid) -> bool:
    axes = {axis.key: axis for axis in grid.axes if len(axis.values) > 1}
    return (
        len(grid.axes) == 2
        and axes.keys() == {"epoch", "duration"}
        and bool(axes["epoch"].dates and axes["duration"].measured)
    )


def _contours(grid: Grid, done: Mapping[Point, Entry]) -> Figure:
    """The final mass, or else the delta-v, over the launch date and the duration: the pork-chop plot."""
    each = [figures_of(done[point]) if point in done else {} for point in grid.points]
    name = "final_mass" if any(figures.get("final_mass") for figures in each) else "delta_v"
    values = np.array([figures.get(name) for figures in each], dtype=float).reshape(
        len(grid.axes[0].values), -1
    )
    values = values[np.ix_(*(np.argsort(axis.ranks) for axis in grid.axes))]
    launch, duration = sorted(grid.axes, key=lambda axis: axis.key != "epoch")
    (x, _), (y, label) = map(_abscissas, (launch, duration))
    (x, y), values = np.meshgrid(np.sort(x), np.sort(y)), values.T if launch is grid.axes[0] else values
    figure, known = Figure(figsize=(WIDTH, 6.0), layout="constrained"), np.isfinite(values)
    axes = figure.subplots()
    axes.set(
        xlabel="launch date, UTC",
        ylabel=label,
        title="final mass, kg" if name == "final_mass" else "delta-v, m/s",
    )
    if known.any() and np.ptp(values[known]) > 0:
        bands = axes.contourf(x, y, values, 12, cmap="viridis" if name == "final_mass" else "viridis_r")
        axes.clabel(axes.contour(x, y, values, bands.levels, colors="black", linewidths=0.4), fontsize=7)
        figure.colorbar(bands, ax=axes)
        best = np.nanargmax(values if name == "final_mass" else -values)
        look: dict[str, Any] = {
            "color": "white",
            "markeredgecolor": "black",
            "markersize": 13,
            "clip_on": False,
        }
        axes.plot(x.flat[best], y.flat[best], "*", label=f"best, {values.flat[best]:.6g}", zorder=4, **look)
    axes.plot(x[known], y[known], ".", color="black", markersize=2, label="solved", clip_on=False)
    if not known.all():
        axes.plot(x[~known], y[~known], "x", color=RED, label="no solution", clip_on=False)
    figure.legend(loc="outside upper right", ncols=3)
    return figure


def sweep_figure(grid: Grid, done: Mapping[Point, Entry]) -> Figure:
    if _is_launch_window(grid):
        with styled():
            return _contours(grid, done)
    first, others = grid.axes[0], grid.axes[1:]
    (x, label), quantities, order = _abscissas(first), _quantities(grid, done), np.argsort(first.ranks)
    lines = sorted({point[1:] for point in grid.points}, key=lambda rest: grid.place((0, *rest)))
    colours: Any = matplotlib.colormaps["viridis"](np.linspace(0.1, 0.75, len(lines))) if others else [BLUE]
    named = set(np.linspace(0, len(lines) - 1, _MOST_NAMED_LINES).round()) if others else set()
    missed = sorted({point[0] for point, entry in done.items() if figures_of(entry)["duration"] is None})
    with styled():
        figure, grid_of_axes = panels(len(quantities), 1, label, height=4.5 / max(len(quantities), 1.3))
        for axes, (title, values) in zip(grid_of_axes[:, 0], quantities.items(), strict=True):
            axes.set_title(title)
            for number, (rest, colour) in enumerate(zip(lines, colours, strict=True)):
                name = ", ".join(value_text(axis.values[i]) for axis, i in zip(others, rest, strict=True))
                # The space keeps a name that begins with an underscore from being left out of the legend.
                name = f" {literal(name)}" if number in named else ""
                axes.plot(x[order], values[(order, *rest)], "o-", color=colour, markersize=4, label=name)
            if missed:
                mark = {"color": RED, "transform": axes.get_xaxis_transform(), "clip_on": False}
                axes.plot(x[missed], np.zeros(len(missed)), "x", label=" failed or refused", **mark)
        if others or missed:
            grid_of_axes[0, 0].legend(title=", ".join(literal(axis.key) for axis in others))
        if not (first.dates or first.measured):
            axes.set_xticks(x, [literal(value_text(value)) for value in first.values])
    return figure


def write_plot(path: Path, grid: Grid, done: Mapping[Point, Entry]) -> None:
    write_whole(path, png(sweep_figure(grid, done)))
