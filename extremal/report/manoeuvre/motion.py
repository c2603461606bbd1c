"""Figures in which a small manoeuvre can be seen: relative to a coast or a target, and over the Earth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from extremal.models.astro.elements import cartesian_to_classical, local_axes
from extremal.models.astro.frames import EARTH_SPIN, earth_fixed
from extremal.models.core.arrays import Array
from extremal.models.transfer.request import Request
from extremal.report.drawing import BLUE, DARK, ENDS, GREY, ORANGE, panels, titled, trace
from extremal.report.manoeuvre.reference import States
from extremal.report.scene import Plate, Scene
from extremal.results.sampling import BURNING

# An orbit is near the geostationary one if it stays within this share of its radius from that ring.
_NEAR_RING = 0.3
# The drift in longitude, in radians for each of the Earth's, beyond which a craft is over no one place.
_FASTEST_DRIFT = 0.05


def offsets(position: Array, reference: States, met: bool) -> Array:
    """Columns of the radial, along-track and cross-track offsets from `reference`.

    The last two are arcs at the reference's radius, so that a lead along a circle is no change of height.
    Whole revolutions of lead are counted from the start, or from the end if the reference is `met`.
    """
    x, y, z = np.einsum("nij,nj->in", local_axes(*reference), position)
    radius, lead = np.linalg.norm(reference.position, axis=1), np.unwrap(np.arctan2(y, x))
    lead -= 2 * np.pi * np.round(lead[-1 if met else 0] / (2 * np.pi))
    height = np.linalg.norm(position, axis=1) - radius
    # What is left at this level is the error of the reference, which a figure would magnify.
    found = np.column_stack([height, radius * lead, radius * np.arctan2(z, np.hypot(x, y))])
    return np.asarray(found * (np.abs(found).max(axis=0) > 1e-9 * radius.max()))


def _sheet(scene: Scene, rows: int, planes: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """So many `planes` side by side, above so many `rows` of panels along the time."""
    figure, grid = panels(rows, 1, scene.time_label, height=1.25, above=4.0)
    height = figure.get_figheight()
    width = (0.895 - 0.1 * (planes - 1)) / planes
    boxes = [(0.085 + n * (width + 0.1), 1 - 3.5 / height, width, 3.1 / height) for n in range(planes)]
    return figure, list(grid.flat), [figure.add_axes(box) for box in boxes]


def _track(scene: Scene, axes: Axes, x: Array, y: Array) -> None:
    """A curve in a plane, with its burns and its ends. With many revolutions, their means go over it."""
    on = scene.sample.throttle > BURNING
    for name, rows, colour, width in (("coasting", ~on, BLUE, 1.0), ("burning", on, ORANGE, 2.4)):
        if rows.any():
            look: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6} if scene.many else {"linewidth": width}
            axes.plot(
                x, np.where(rows | np.append(False, rows[:-1]), y, np.nan), color=colour, label=name, **look
            )
    if (bins := scene.bins) is not None:
        weights = np.gradient(scene.sample.time)
        means = (np.add.reduceat(each * weights, bins) / np.add.reduceat(weights, bins) for each in (x, y))
        axes.plot(*means, color="black", linewidth=1.2, label="mean of each revolution")
    for row, (name, mark) in zip((0, -1), ENDS.items(), strict=True):
        axes.plot(x[row], y[row], label=name, **mark)
    axes.locator_params(nbins=6)


def _legend(figure: Figure, axes: Axes) -> None:
    handles = axes.get_legend_handles_labels()[0]
    for line in figure.legend(handles=handles, loc="upper right", ncols=6, columnspacing=1.2).get_lines():
        line.set(alpha=1, linewidth=max(line.get_linewidth(), 1.2))


def relative_plate(scene: Scene, reference: States, met: bool) -> Plate:
    """`met` says that `reference` is the target, and not the coast."""
    found = offsets(scene.sample.position, reference, met).T
    figure, rows, (plane,) = _sheet(scene, 3, 1)
    for axes, name, values in zip(rows, ("radial", "along-track", "cross-track"), found, strict=True):
        scene.draw(axes, name, "m", values)
    (high, tall), (far, long) = (scene.unit("m", values) for values in found[:2])
    _track(scene, plane, found[1] / long, found[0] / tall)
    plane.set(xlabel=titled("along-track", far), ylabel=titled("radial", high))
    _legend(figure, plane)
    origin = "the target" if met else "where it would be with no burn, under the same forces"
    caption = (
        f"The craft as seen from {origin}. Distances along and across the track follow the orbit's curve."
    )
    return Plate(f"Relative to the {'target' if met else 'coast'}", caption + scene.band_note, figure)


def _is_geostationary(scene: Scene, request: Request) -> bool:
    if request.body.name != "earth" or request.canonical:
        return False
    sample, ring = scene.sample, (scene.mu / EARTH_SPIN**2) ** (1 / 3)
    orbit, (x, y, z) = cartesian_to_classical(scene.mu, sample.position, sample.velocity), sample.position.T
    return bool(
        np.hypot(np.hypot(x, y) - ring, z).max() < _NEAR_RING * ring
        and np.abs((ring / orbit.a) ** 1.5 - 1).max() < _FASTEST_DRIFT
        and orbit.i.max() < np.pi / 2
    )


def _over_the_earth(scene: Scene, request: Request, states: States) -> Array:
    """Rows of the longitude, the latitude, and the vectors of 10,000 e and of i. Angles are in degrees."""
    dated = request.epoch is not None
    axes = earth_fixed(request.body, request.epoch) if request.epoch else np.eye(3)
    x, y, z = axes @ states.position.T
    longitude = np.unwrap(np.arctan2(y, x) - EARTH_SPIN * scene.sample.time)
    longitude -= 0 if dated else longitude[0]
    _, e, i, raan, argp, _ = cartesian_to_classical(scene.mu, *states)
    shape, tilt = 1e4 * e * np.exp(1j * (raan + argp)), np.degrees(i) * np.exp(1j * raan)
    angles = np.degrees([longitude, np.arctan2(z, np.hypot(x, y))])
    return np.array([*angles, shape.real, shape.imag, tilt.real, tilt.imag]).round(11)


def geostationary_plate(scene: Scene, request: Request, coast: States | None) -> Plate | None:
    if not _is_geostationary(scene, request):
        return None
    figure, rows, planes = _sheet(scene, 2, 2)
    flown = _over_the_earth(scene, request, States(scene.sample.position, scene.sample.velocity))
    time = scene.clock(scene.sample.time)
    if coast is not None:
        idle = _over_the_earth(scene, request, coast)
        for axes, values in zip(rows, idle, strict=False):
            trace(axes, time, values, scene.bins, color=GREY, linewidth=1.0)
        for axes, pair in zip(planes, (idle[2:4], idle[4:]), strict=True):
            axes.plot(*pair, color=GREY, linewidth=1.0, label="with no burn")
    east = "longitude, east" if request.epoch else "longitude, east of the start"
    for axes, name, values in zip(rows, (east, "latitude"), flown, strict=False):
        scene.draw(axes, name, "deg", values)
    labels = (
        ("10\u2074 e cos(\u03a9 + \u03c9)", "10\u2074 e sin(\u03a9 + \u03c9)"),
        ("i cos \u03a9, deg", "i sin \u03a9, deg"),
    )
    for axes, (x, y), pair in zip(planes, labels, (flown[2:4], flown[4:]), strict=True):
        _track(scene, axes, *pair)
        axes.plot(0, 0, "+", color=DARK, zorder=1, scalex=False, scaley=False)
        axes.set(xlabel=x, ylabel=y)
        axes.set_aspect("equal", adjustable="datalim")
        axes.ticklabel_format(style="plain")
    _legend(figure, planes[0])
    caption = (
        "The osculating eccentricity vector and inclination vector, in the problem's axes, and the point "
        "under the craft."
    )
    return Plate("Near the geostationary orbit", caption + scene.band_note, figure)
