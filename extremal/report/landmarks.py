"""What is drawn beside a path: the bodies that a flight by date meets, or those of a three-body system."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from extremal.models.astro.elements import cartesian_to_classical, conic_to_cartesian
from extremal.models.catalogue import problem_table
from extremal.models.core.arrays import Array
from extremal.models.three_body.request import read_voyage
from extremal.report.drawing import BLUE, DARK, FARTHEST, GREEN, ORANGE, RED, WIDTH, titled
from extremal.report.scene import Plate, Scene
from extremal.results.text import body_name

# A place is drawn with the path if it lies within this share of the path's extent from it.
_ROOM = 0.3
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


def system_landmarks(scene: Scene) -> list[Landmark]:
    """Both bodies, the libration points, and any periodic orbit at an end."""
    voyage = read_voyage(problem_table(scene.result.problem))
    system, length = voyage.system, voyage.system.units.length
    found = [
        Landmark(f"{name} orbit", end.orbit.points * length, colour, True)
        for name, end, colour in zip(("first", "last"), voyage.ends, (BLUE, RED), strict=True)
        if end.orbit
    ]
    for name, centre, colour in zip(system.names, system.centres, (_COLOURS[5], DARK), strict=True):
        found.append(Landmark(body_name(name), centre[None] * length, colour, False))
    points = enumerate(system.libration_points, start=1)
    found += [Landmark(f"L{number}", point[None] * length, ORANGE, False) for number, point in points]
    return [landmark._replace(points=landmark.points[:, :3]) for landmark in found]


def landmarks_near(scene: Scene) -> list[Landmark]:
    """Those that fit in a figure of the path without dwarfing it."""
    if not scene.synodic:
        return event_landmarks(scene)
    low, high = np.nanmin(scene.sample.position, axis=0), np.nanmax(scene.sample.position, axis=0)
    room = _ROOM * np.max(high - low)
    return [
        each
        for each in system_landmarks(scene)
        if each.is_curve or np.all((each.points > low - room) & (each.points < high + room))
    ]


def system_plate(scene: Scene) -> Plate:
    figure, (unit, size) = (
        Figure(figsize=(WIDTH, 6.0), layout="constrained"),
        scene.unit("m", scene.mission.units.length),
    )
    axes, path = figure.subplots(), scene.sample.position[:, :2] / size
    axes.plot(*np.where(np.abs(path) < FARTHEST, path, np.nan).T, color="black", linewidth=0.6, label="path")
    for name, points, colour, is_curve in system_landmarks(scene):
        axes.plot(
            *points[:, :2].T / size,
            "-" if is_curve else "o",
            color=colour,
            markersize=5,
            label=name * is_curve,
        )
        if not is_curve:
            axes.annotate(
                name,
                tuple(points[0, :2] / size),
                (0, 6 if name[0] == "L" else -14),
                textcoords="offset points",
                ha="center",
            )
    axes.set(xlabel=titled("x", unit), ylabel=titled("y", unit))
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend()
    return Plate(
        "The system", "The rotating frame from above, with both bodies and the libration points.", figure
    )
