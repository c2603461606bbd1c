"""A flight by date in the figures: the bodies that it meets, and its power and thrust."""

from typing import Any, NamedTuple

import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, conic_to_cartesian
from extremal.models.core.arrays import Array
from extremal.report.drawing import BLUE, DARK, GREEN, ORANGE, RED, panels
from extremal.report.scene import Plate, Scene
from extremal.results.text import body_name

_COLOURS = (BLUE, RED, ORANGE, GREEN, "#cc79a7", "#56b4e9")


class Landmark(NamedTuple):
    """A curve or some places to be drawn beside the path, in the problem's units."""

    name: str
    points: Array
    colour: str
    is_curve: bool


def conic(mu: float, position: Array, velocity: Array, reach: float) -> Array:
    """Points of the osculating orbit, as far out as `reach`."""
    _, e, *angles, _ = cartesian_to_classical(mu, position, velocity)
    p = np.sum(np.cross(position, velocity) ** 2) / mu
    anomalies = np.linspace(-1, 1, 241) * np.arccos(np.clip((p / reach - 1) / max(e, 1e-9), -1, 1))
    return conic_to_cartesian(mu, p, e, *angles, anomalies)[0]


def event_landmarks(scene: Scene) -> list[Landmark]:
    """The orbit of each body as it is at its first event, and the place of each event."""
    events: list[dict[str, Any]] = [
        e for e in scene.result.summary.get("events", ()) if None not in e["position"]
    ]
    reach, colours, found = 2 * np.nanmax(np.linalg.norm(scene.sample.position, axis=1)), dict[str, str](), []
    for event in events:
        body, place = event["body"], np.array(event["position"])
        if body and body not in colours:
            colours[body] = _COLOURS[len(colours) % len(_COLOURS)]
            orbit = conic(scene.mu, place, np.array(event["body_velocity"], dtype=float), reach)
            found.append(Landmark(f"orbit of {body_name(body)}", orbit, colours[body], True))
        name = f"{body_name(body)} {event['kind']}" if body else event["kind"]
        found.append(Landmark(f"{name}, {event['date'][:10]}", place[None], colours.get(body, DARK), False))
    return found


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
