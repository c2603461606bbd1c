"""Boundary and singular arcs in the figures: their shading, and the multipliers of the path limits."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from extremal.models.core.arrays import Array
from extremal.report.drawing import BLUE, DARK, GREEN, RED, panels, titled
from extremal.report.scene import Plate, Scene
from extremal.results.arcs import boundary_multipliers, touch_points

_SHADES = {"boundary": RED, "singular": GREEN}
_OPACITY = 0.13
# A multiplier below this share of the cost, for each unit of time, is zero but for rounding.
_NEGLIGIBLE = 1e-8


def shade(scene: Scene, figures: Iterable[Figure]) -> None:
    """Mark those arcs, and the junctions of phases, in each figure that runs along the time."""
    phases = scene.result.summary.get("arcs", ())
    marked = [arc for phase in phases for arc in phase if arc["mode"] in _SHADES]
    junctions = np.cumsum([rows.figures.duration for rows in scene.rows])[:-1]
    for figure in figures:
        # A path's colour bar is labelled with the time too, but is no panel of a grid.
        grid = [axes for axes in figure.axes if axes.get_subplotspec()]
        if not any(axes.get_xlabel() == scene.time_label for axes in grid):
            continue
        for axes in grid:
            for arc in marked:
                axes.axvspan(
                    *scene.clock(np.array([arc["start"], arc["end"]])),
                    color=_SHADES[arc["mode"]],
                    alpha=_OPACITY,
                    linewidth=0,
                )
            for time in scene.clock(junctions):
                axes.axvline(time, color=DARK, linewidth=0.7, linestyle=":")
        if modes := dict.fromkeys(arc["mode"] for arc in marked):
            keys = [
                Patch(color=_SHADES[mode], alpha=2 * _OPACITY, linewidth=0, label=f"{mode} arc")
                for mode in modes
            ]
            figure.legend(handles=keys, loc="lower right", ncols=2, borderaxespad=0.2)


def limits_plate(scene: Scene) -> Plate | None:
    series: dict[tuple[str, bool], list[tuple[Array, Array]]] = {}
    leg = scene.result._legs[0]
    for arc in leg.extremal.arcs if leg.extremal and scene.result.status != "failed" else ():
        for along, found in (
            (True, boundary_multipliers(leg.mission, arc)),
            (False, touch_points(leg.mission, arc)),
        ):
            for name, values in found.items():
                series.setdefault((name, along), []).append(values)
    if not series:
        return None
    noise = _NEGLIGIBLE * abs(leg.mission.ocp.cost_scale * leg.mission.cost.factor) / scene.sample.time[-1]
    figure, grid = panels(len(series), 1, scene.time_label)
    for axes, ((name, along), parts) in zip(grid.flat, series.items(), strict=True):
        axes.set_title(titled(f"{name}: multiplier {'along its arcs' if along else 'at single points'}", ""))
        axes.axhline(0, color=DARK, linewidth=0.7)
        for times, multipliers in parts:
            if along:
                axes.plot(scene.clock(times), multipliers * (np.abs(multipliers).max() > noise), color=BLUE)
            else:
                axes.vlines(scene.clock(times), 0, multipliers, color=BLUE, linewidth=0.8)
                axes.plot(scene.clock(times), multipliers, ".", color=BLUE)
    grid[0, 0].set_xlim(*scene.clock(scene.sample.time[[0, -1]]))
    caption = (
        "What it would save of the cost to ease a limit by one of its units: at a single point, or for one "
        "unit of time along an arc. A costate may also jump where such an arc starts or ends."
    )
    return Plate("Path limits", caption, figure)
