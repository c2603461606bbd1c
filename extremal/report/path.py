"""The path in space: one view in three dimensions and two flat ones."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from extremal.models.astro.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.core.arrays import Array
from extremal.report.drawing import ENDS, FARTHEST, GREY, WIDTH, literal, titled
from extremal.report.landmarks import Landmark
from extremal.report.scene import Plate, Scene
from extremal.results.sampling import BURNING

_REVOLUTIONS_DRAWN = 30
_POINTS = 7000  # about this many in all, enough for a smooth curve
_THINNEST = 0.25  # no side of the box is shorter than this share of the longest
_SPECK = 0.02  # a body smaller than this share of the path is marked by a dot
_TILT = 32.0  # degrees between the line of sight and the normal of the path's plane
_COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 256)))
_BODY, _ORBIT = "#9db4c8", {"color": "#444444", "linewidth": 0.7, "linestyle": (0, (4, 3))}
_CURVE: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.8}
_PLACE: dict[str, Any] = {"linestyle": "", "markeredgecolor": "white", "markersize": 7, "zorder": 6}


def _pieces(scene: Scene) -> tuple[Array, Array, Array]:
    """Short straight pieces of the path, with the time and throttle of each.

    Between two rows the path is the cubic that has their positions and velocities (Hermite's).
    """
    sample, first = scene.sample, np.arange(len(scene.turns) - 1)
    if scene.many:
        begins = np.append(scene.spread(_REVOLUTIONS_DRAWN)[:-1], scene.turns[-1] - 1)
        ends = np.searchsorted(scene.turns, [begins, begins + 1])
        first = np.concatenate([first[a:b] for a, b in ends.T])
    step = (sample.time[first + 1] - sample.time[first])[:, None, None]
    u = np.linspace(0, 1, int(np.clip(_POINTS // len(first), 1, 8)) + 1)[None, :, None]
    r0, r1, v0, v1 = (v[first + n, None] for v in (sample.position, sample.velocity) for n in (0, 1))
    points = r0 + (r1 - r0) * u * u * (3 - 2 * u) + step * u * (1 - u) * (v0 * (1 - u) - v1 * u)
    pieces = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3)
    time, throttle = (np.repeat(values[first], u.size - 1) for values in (sample.time, sample.throttle))
    passed = (np.abs(pieces) < FARTHEST).all(axis=(1, 2))
    return pieces[passed], time[passed], throttle[passed]


def _orbits(scene: Scene, reach: float) -> list[Array]:
    """The first and last osculating orbits, where closed and not far larger than the path."""
    ends = cartesian_to_classical(scene.mu, scene.sample.position[[0, -1]], scene.sample.velocity[[0, -1]])
    half = np.linspace(0, np.pi, 181)
    return [
        classical_to_cartesian(
            scene.mu,
            a,
            e,
            i,
            raan,
            argp,
            2 * np.arctan2((1 + e) ** 0.5 * np.sin(half), (1 - e) ** 0.5 * np.cos(half)),
        )[0]
        for a, e, i, raan, argp, _ in zip(*ends, strict=True)
        if e < 1 and 0 < a * (1 + e) < 3 * reach
    ]


def _view(points: Array) -> tuple[float, float]:
    """Elevation and azimuth, in degrees, from which the plane of the points is seen well open."""
    normal = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][-1]
    x, y, z = normal * (1 if normal[2] >= 0 else -1)
    elevation = float(np.degrees(np.arcsin(min(z, 1.0))))
    if elevation > 60:
        return _TILT, -60.0
    return max(elevation - _TILT, 18.0), float(np.degrees(np.arctan2(y, x))) + _TILT


def _spatial(axes: Any, points: Array, radius: float, labels: list[str], to_scale: bool) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    if radius:
        around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
        ball = radius * np.array([np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)])
        axes.plot_surface(*ball, color=_BODY, alpha=0.7, linewidth=0, zorder=1)
        low, high = np.minimum(low, -radius), np.maximum(high, radius)
    sides = high - low
    sides = (
        np.maximum(sides, _THINNEST * sides.max())
        if to_scale
        else np.where(sides > 1e-9 * sides.max(), sides, sides.max())
    )
    sides = np.where(sides > 0, sides, 1.0)
    aspect = sides if to_scale else np.array([1.5, 1, 0.8])
    for name, middle, side, label, share in zip(
        "xyz", (low + high) / 2, sides, labels, aspect / aspect.max(), strict=True
    ):
        axes.set(**{f"{name}lim": (middle - side / 2, middle + side / 2), f"{name}label": label})
        axes.locator_params(axis=name, nbins=max(1, round(5 * share)), min_n_ticks=1)
        getattr(axes, f"{name}axis").set_pane_color((0.975, 0.98, 0.985))
    axes.set_box_aspect(aspect, zoom=1.08 - 0.25 * aspect[2] / aspect.max())
    axes.view_init(*(_view(points) if to_scale else (24, -60)))


def _flat(axes: Axes, pair: list[int], radius: float, labels: list[str], to_scale: bool) -> None:
    if radius:
        axes.add_patch(Circle((0, 0), radius, color=_BODY, alpha=0.7, linewidth=0))
    axes.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    axes.locator_params(nbins=5)
    axes.autoscale_view()
    if to_scale:
        axes.set_aspect("equal", adjustable="datalim")


def _caption(scene: Scene) -> str:
    if scene.synodic:
        return "In the frame that turns with the two bodies, about their barycentre, to scale."
    if not scene.mission.view.inertial:
        return (
            "In the turning frame of the passive craft, which is at the cross. Each axis has its own scale."
        )
    text = "In the body-centred inertial frame, to scale."
    if scene.result.summary.get("events"):
        text = "About the Sun, in the axes of the ecliptic and equinox of J2000, to scale."
    if scene.many:
        count = len(scene.spread(_REVOLUTIONS_DRAWN))
        text += f" Of {scene.turns[-1]:,.0f} revolutions, {count} are drawn, evenly spread in time."
    if "mass_positions" in scene.result.details:
        text += " The ball encloses the body, and the dots are its point masses at the start."
    return text


def path_plate(scene: Scene, landmarks: Sequence[Landmark] = ()) -> Plate | None:
    pieces, time, throttle = _pieces(scene)
    if len(pieces) < 2:
        return None
    inertial, burning = scene.mission.view.inertial, np.abs(throttle) > BURNING
    unit, size = scene.unit("m", pieces)
    # Along-track distance is the long one in relative motion, so it goes across the page.
    to_scale = inertial or scene.synodic
    order, names = ([0, 1, 2], "xyz") if to_scale else ([1, 0, 2], ("along-track", "radial", "cross-track"))
    labels, radius = [titled(name, unit) for name in names], scene.radius / size if inertial else 0.0
    orbits = _orbits(scene, np.linalg.norm(pieces, axis=2).max()) if inertial and not landmarks else []
    marks: list[tuple[Array, dict[str, Any]]] = [(orbit / size, _ORBIT) for orbit in orbits]
    pieces = pieces[..., order] / size
    centres = np.array(scene.result.details.get("mass_positions", [[0, 0, 0]]), dtype=float) / size
    if not scene.synodic and (centres.any() or radius < _SPECK * np.abs(pieces).max()):
        marks.append((centres, {"marker": "." if inertial else "+", "color": "#33475b", "linestyle": ""}))
    shapes = cycle("osD^vP")
    named = {
        literal(each.name): {"color": each.colour}
        | (_CURVE if each.is_curve else _PLACE | {"marker": next(shapes)})
        for each in landmarks
    }
    marks += [(each.points / size, named[literal(each.name)]) for each in landmarks]
    ends = {} if scene.result.summary.get("events") else ENDS
    marks += list(zip((pieces[:1, 0], pieces[-1:, 1]), ends.values(), strict=False))

    shades = ScalarMappable(Normalize(*np.sort(scene.clock(time[[0, -1]]))), _COLOURS)
    colours = np.where(burning[:, None], shades.to_rgba(scene.clock(time)), to_rgba(GREY))
    thickness = 2.0 if scene.turns[-1] <= 8 else 0.6 if scene.synodic and scene.turns[-1] > 30 else 1.1
    style: dict[str, Any] = {"colors": colours, "capstyle": "round", "zorder": 3}
    style["linewidths"] = np.where(burning, thickness, 0.55 * thickness)

    figure = Figure(figsize=(WIDTH, 6.2))
    space: Any = figure.add_axes(
        (0.0, 0.13, 0.575, 0.87 - 0.08 * bool(landmarks)),
        projection="3d",
        proj_type="ortho",
        computed_zorder=False,
    )
    space.add_collection(Line3DCollection(pieces, **style), autolim=False)
    for points, mark in marks:
        space.plot(*points.T, **mark)
    _spatial(space, np.vstack([pieces[:, 0], *(points for points, _ in marks)]), radius, labels, to_scale)
    for bottom, pair in ((0.585, [0, 1]), (0.09, [0, 2])):
        axes = figure.add_axes((0.695, bottom, 0.29, 0.39))
        axes.add_collection(LineCollection(list(pieces[..., pair]), **style))
        for points, mark in marks:
            axes.plot(*points[:, pair].T, **mark)
        _flat(axes, pair, radius, labels, to_scale)
    bar = figure.add_axes((0.04, 0.08, 0.28, 0.018))
    figure.colorbar(shades, bar, orientation="horizontal", label=scene.time_label)
    keys = {**ends, **named, **({} if burning.all() else {"coasting": {"color": GREY}})}
    keys |= {"first and last orbit": _ORBIT} if orbits else {}
    handles = [Line2D([], [], label=name, **mark) for name, mark in keys.items()]
    place = {"loc": "upper left"} if landmarks else {"loc": "lower left", "bbox_to_anchor": (0.335, 0.02)}
    figure.legend(handles=handles, ncols=2 + bool(landmarks), columnspacing=1, **place)
    return Plate("Path", _caption(scene), figure)
