"""Figures of one stage against time: elements, a model's own variables, steering and throttle."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm, CenteredNorm, Normalize
from matplotlib.figure import Figure

from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.core.arrays import Array
from extremal.report.drawing import BLUE, DARK, GREY, WIDTH, panels
from extremal.report.scene import Plate, Scene
from extremal.results.sampling import BURNING

Panel = tuple[str, str, Array]  # a name, an SI unit and a value for each row

_USUAL_COLUMNS = 12
_ENDINGS = {"_rad_s": "rad/s", "_m2_s": "m^2/s", "_m_s": "m/s", "_rad": "rad", "_kg": "kg", "_m": "m"}
# Below this eccentricity or sine of inclination, the direction of the periapsis or the node says nothing.
_UNDEFINED = 1e-4
_DECIMALS = 9  # of an angle in degrees; the rest is rounding error, which a plot would magnify
_MAP_COLUMNS, _MAP_ROWS = 1100, 240  # about one for each pixel
_COAST = "#eceef1"


def _sheet(scene: Scene, shown: Sequence[Panel], columns: int) -> Figure:
    figure, grid = panels(math.ceil(len(shown) / columns), columns, scene.time_label)
    for axes, panel in zip(grid.flat, shown, strict=False):
        scene.draw(axes, *panel)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
        grid[-2, -1].tick_params(labelbottom=True)
    return figure


def _unwrapped(angle: Array, defined: Array) -> Array:
    """Degrees without jumps, mostly between -45 and 315."""
    degrees = np.full_like(angle, np.nan)
    known = (defined > _UNDEFINED) & np.isfinite(angle)
    if known.any():
        degrees[known] = np.degrees(np.unwrap(angle[known]))
        degrees -= 360 * np.floor((np.median(degrees[known]) + 45) / 360)
    return degrees.round(_DECIMALS)


def _is_steady(periapsis: Array, anomaly: Array) -> Array:
    """1 on the revolutions in which it keeps a direction. J2 spins that of a nearly round orbit."""
    revolutions = np.unique(
        np.unwrap(np.nan_to_num(periapsis + anomaly)) // (2 * np.pi), return_inverse=True
    )[1]
    x, y = (np.bincount(revolutions, np.nan_to_num(part(periapsis))) for part in (np.cos, np.sin))
    return np.asarray(np.hypot(x, y) > np.bincount(revolutions) / 2, float)[revolutions]


def elements_plate(scene: Scene) -> Plate:
    sample = scene.sample
    a, e, i, raan, argp, anomaly = cartesian_to_classical(scene.mu, sample.position, sample.velocity)
    distance = np.linalg.norm(sample.position, axis=1)
    # Near escape the semi-major axis passes through infinity, which would flatten the rest of its curve.
    a = np.where((a > 0) & (a < 20 * np.nanmax(distance)), a, np.nan)
    flat = bool(np.nanmax(np.sin(i), initial=0.0) <= _UNDEFINED)
    angle, defined = (argp + raan * np.cos(i), e) if flat else (argp, np.minimum(e, np.sin(i)))
    periapsis = _unwrapped(angle, defined * _is_steady(angle, anomaly))
    shown = [
        ("semi-major axis", "m", a),
        ("distance from the centre", "m", distance),
        ("eccentricity", "", e),
        (f"{'longitude' if flat else 'argument'} of periapsis", "deg", periapsis),
        ("inclination", "deg", np.degrees(i).round(_DECIMALS)),
        ("ascending node", "deg", _unwrapped(raan, np.sin(i))),
    ]
    caption = (
        "Osculating elements. A gap marks where one is undefined, as the node of an equatorial orbit is."
    )
    return Plate("Orbital elements", caption + scene.band_note, _sheet(scene, shown[: 4 if flat else 6], 2))


def variables_plate(scene: Scene) -> Plate | None:
    """The columns that the model adds to trajectory.csv, unless they are merely its states."""
    shown = []
    for name, values in list(scene.result.table().items())[_USUAL_COLUMNS:]:
        if name.endswith(("_W", "_N")):  # Power and thrust have a figure of their own.
            continue
        ending = next((ending for ending in _ENDINGS if name.endswith(ending)), "")
        shown.append((name.removesuffix(ending).replace("_", " "), _ENDINGS.get(ending, ""), values))
    if {name for name, _, _ in shown} <= {state.name.replace("_", " ") for state in scene.mission.states}:
        return None
    caption = "The variables of this model, as in the further columns of trajectory.csv." + scene.band_note
    return Plate("The model's variables", caption, _sheet(scene, shown, min(len(shown), 2)))


def power_plate(scene: Scene) -> Plate | None:
    if "power_W" not in scene.mission.view.columns:
        return None
    table, (figure, grid) = scene.result.table(), panels(2, 1, scene.time_label)
    scene.draw(grid[0, 0], "power for the thrusters", "kW", table["power_W"] / 1e3)
    scene.draw(axes := grid[1, 0], "thrust", "mN", table["thrust_N"] * 1e3)
    axes.plot(
        scene.clock(table["time_s"]), table["full_thrust_N"] * 1e3, color=DARK, linewidth=0.9, linestyle="--"
    )
    caption = "What the array gives, less the bus. The dashed line is the full thrust at that power."
    return Plate("Power and thrust", caption, figure)


def _angles(direction: Array, throttle: Array) -> list[Array]:
    """Degrees from along-track towards radial, and out of the plane; none while coasting."""
    radial, along, cross = np.moveaxis(direction, -1, 0)
    level, burning = np.hypot(radial, along), np.abs(throttle) > BURNING
    return [
        np.where(burning & (level > _UNDEFINED), np.degrees(np.arctan2(radial, along)), np.nan),
        np.where(burning, np.degrees(np.arctan2(cross, level)).round(_DECIMALS), np.nan),
    ]


def _on_map(scene: Scene, values: Array) -> Array:
    """`values` at each longitude (rows) of each revolution (columns); not a number outside the flight."""
    turns = scene.turns + scene.sample.state.get("true_longitude", [0.0])[0] / (2 * np.pi) % 1
    count = math.ceil(turns[-1])
    columns = np.linspace(0, count - 1, min(count, _MAP_COLUMNS)).round()
    places = columns + (np.arange(_MAP_ROWS)[:, None] + 0.5) / _MAP_ROWS
    return np.asarray(np.interp(places, turns, values, left=np.nan, right=np.nan))


def _maps(scene: Scene, count: int) -> tuple[Figure, list[Axes]]:
    figure, grid = panels(count, 1, "revolution", height=2.3)
    angle = "true longitude" if "true_longitude" in scene.sample.state else "angle from the start"
    for axes in grid.flat:
        box = axes.get_position()
        axes.set_position((box.x0, box.y0, box.width - 0.7 / WIDTH, box.height))
        axes.set(ylabel=f"{angle}, deg", yticks=range(0, 361, 90), facecolor=_COAST)
        axes.grid(False)
    return figure, list(grid.flat)


def _paint(scene: Scene, axes: Axes, title: str, values: Array, colours: Any, norm: Normalize) -> Colorbar:
    extent = (0, scene.turns[-1], 0, 360)
    image = axes.imshow(values, colours, norm, aspect="auto", origin="lower", extent=extent)
    image.set(interpolation="nearest")
    axes.set_title(title)
    return axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.016, 1)))


def steering_plate(scene: Scene) -> Plate | None:
    direction, throttle = scene.local_components(scene.sample), scene.sample.throttle
    if not np.any(np.abs(throttle) > BURNING):
        return None
    titles = ["in the orbit's plane, from along-track towards radial, deg", "out of the plane, deg"]
    caption = "The direction of thrust in the local frame of the orbit."
    if scene.synodic:
        titles[0], caption = (
            "in the x-y plane, clockwise from the velocity, deg",
            "The direction of thrust in the rotating frame.",
        )
    if scene.many:
        mapped = np.stack([_on_map(scene, component) for component in direction.T], axis=-1)
        within, out = _angles(mapped, _on_map(scene, throttle))
        figure, (upper, lower) = _maps(scene, 2)
        for axes in (upper, lower):
            axes.set_facecolor(GREY)
        # The scale is stretched about zero, since most thrust lies within some degrees of the motion.
        bar = _paint(scene, upper, titles[0], within, "twilight_shifted", AsinhNorm(15, -180, 180))
        bar.set_ticks(
            [-180, -60, -20, 0, 20, 60, 180],
            labels=["\u2212180", "\u221260", "\u221220", "0", "20", "60", "180"],
        )
        _paint(
            scene, lower, titles[1], out, "RdBu_r", CenteredNorm(halfrange=np.nanmax(np.abs(out), initial=1))
        )
        return Plate("Steering", f"{caption} Each column is one revolution; grey is coasting.", figure)
    figure, grid = panels(2, 1, scene.time_label)
    within, out = _angles(direction, throttle)
    if np.nanmedian(np.abs(within)) > 90:  # Braking is then one curve about 180 degrees.
        within %= 360
    for axes, title, angle in zip(grid.flat, titles, (within, out), strict=True):
        angle[1:][np.abs(np.diff(angle)) > 270] = np.nan  # no line across the wrap
        scene.draw(axes, title, "", angle)
    grid[0, 0].set_xlim(*np.sort(scene.clock(scene.sample.time[[0, -1]])))
    return Plate("Steering", caption + " It is not drawn while coasting." * bool(np.isnan(out).any()), figure)


def throttle_plate(scene: Scene) -> Plate | None:
    sample, view = scene.sample, scene.mission.view
    switching = [column for column in sample.switching.T if np.isfinite(column).any()]
    if len(scene.rows) > 1:  # A phase with no bounded control has zeros there.
        switching = [np.where(column == 0, np.nan, column) for column in switching]
    names = [f"switching function {n}" for n in range(1, len(switching) + 1)]
    names = ["switching function"] if len(names) == 1 else names
    shown: list[Panel] = [] if scene.own else [("throttle", "", sample.throttle)]
    shown += [(name, "", values) for name, values in zip(names, switching, strict=True)]
    if not (shown and scene.mission.controls):
        return None
    title, caption = (
        "Switching" if scene.own else "Throttle",
        "" if scene.own else "The share of full thrust. ",
    )
    caption += "Where a switching function is positive, the upper bound of its control is best." * bool(names)
    if scene.many and not scene.own and np.ptp(sample.throttle) > BURNING:
        figure, maps = _maps(scene, len(shown))
        for axes, (name, _, values) in zip(maps, shown, strict=True):
            grid = _on_map(scene, values)
            size = np.nanpercentile(np.abs(grid), 100 if name == "throttle" else 98)
            look = (
                ("Blues", Normalize(0, max(size, 1)))
                if name == "throttle"
                else ("RdBu", CenteredNorm(0, size))
            )
            _paint(scene, axes, name, grid, *look)
        return Plate(title, f"{caption.strip()} Each column is one revolution.", figure)
    mass = [] if view.mass is None or scene.own else [("mass", "kg", sample.mass)]
    figure = _sheet(scene, [*shown, *mass], 1)
    for axes, (name, _, values) in zip(figure.axes, shown, strict=False):
        axes.axhline(0, color=DARK, linewidth=0.7)
        if name == "throttle" and not scene.many:
            axes.fill_between(scene.clock(sample.time), values, color=BLUE, alpha=0.15, linewidth=0)
    return Plate(title, caption.strip() + scene.band_note, figure)
