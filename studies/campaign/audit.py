"""An audit of a transfer from its table of rows, which uses nothing of the solver."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from extremal.models.core.arrays import Array
from extremal.studies.campaign.dynamics import Dynamics, number
from extremal.studies.campaign.orbits import end_faults

_PAIRS, _STEPS = 200, 64
# The thrust between two rows is only known at its ends; this share of it may be unexplained, at most pairs.
# In a coast that is the share of the Sun, the Moon and drag, with the second for round-off in gravity.
_UNEXPLAINED, _ROUND_OFF = 0.05, 1e-8
# The rows beside a switch stand a little way from it.
_DUTY_SLACK = 1e-4


def _unexplained(dynamics: Dynamics, rows: Array, thrust: float) -> list[Array]:
    """The velocity that Newton's law does not account for, over the most that may be.

    There is one array for some pairs of rows with the engine on, and one for some with it off.
    """
    apart = np.flatnonzero(np.diff(rows[:, 0]) > np.median(np.diff(rows[:, 0])) / 100)
    picks = apart[np.linspace(0, len(apart) - 1, _PAIRS).astype(int)]
    first, second = rows[picks], rows[picks + 1]
    pushes = [thrust * row[:, 8:9] / row[:, 7:8] * row[:, 9:12] for row in (first, second)]
    before, after = (dynamics.bodies(row[:, 0]) for row in (first, second))

    def perturbation(y: Array, share: float) -> Array:
        bodies = {name: place + share * (after[name] - place) for name, place in before.items()}
        return dynamics.perturbation(y[:, :3], y[:, 3:], first[:, 7:8], bodies)

    def rate(y: Array, share: float) -> Array:
        push = pushes[0] + share * (pushes[1] - pushes[0])
        return np.hstack([y[:, 3:], dynamics.gravity(y[:, :3]) + perturbation(y, share) + push])

    y, h = first[:, 1:7], (second[:, :1] - first[:, :1]) / _STEPS
    for n in range(_STEPS):
        k = [rate(y, n / _STEPS)]
        for c in (0.5, 0.5, 1.0):
            k.append(rate(y + c * h * k[-1], (n + c) / _STEPS))
        y = y + h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
    small, pull = (np.linalg.norm(each, axis=1) for each in (perturbation(y, 1), dynamics.gravity(y[:, :3])))
    on = first[:, 8] + second[:, 8] > 0
    allowed = np.where(on, _UNEXPLAINED * thrust / first[:, 7], _UNEXPLAINED * small + _ROUND_OFF * pull)
    shares = np.linalg.norm(y[:, 3:] - second[:, 4:7], axis=1) / (allowed * h[:, 0] * _STEPS)
    return [part for part in (shares[on], shares[~on]) if len(part) > _PAIRS / 20]


def _greatest_duty(rows: Array) -> float:
    """Over the whole revolutions, whose ends are found by a cubic in the angle that the craft sweeps."""
    from scipy.interpolate import CubicHermiteSpline

    r, time = rows[:, 1:4], rows[:, 0]
    steps = np.arctan2(np.linalg.norm(np.cross(r[:-1], r[1:]), axis=1), np.sum(r[:-1] * r[1:], axis=1))
    angle, distinct = np.unique(np.append(0, np.cumsum(steps)), return_index=True)
    pace = np.sum(r**2, axis=1) / np.linalg.norm(np.cross(r, rows[:, 4:7]), axis=1)
    ends = CubicHermiteSpline(angle, time[distinct], pace[distinct])(np.arange(0, angle[-1], 2 * np.pi))
    burnt = np.append(0, np.cumsum(np.diff(time) * (rows[1:, 8] + rows[:-1, 8] > 0)))
    return float(np.max(np.diff(np.interp(ends, time, burnt)) / np.diff(ends), initial=0))


def audit(problem: Mapping[str, Any], table: Mapping[str, Array], thrust: float | None = None) -> list[str]:
    """What is wrong with the trajectory: its ends, its duration, its mass, its height or its motion.

    `thrust` is the one that was found, if the problem gives none.
    """
    rows, craft, dynamics = (
        np.column_stack(list(table.values())[:12]),
        problem["spacecraft"],
        Dynamics(problem),
    )
    thrust, speed = thrust or number(craft["thrust"]), 9.80665 * number(craft["isp"])
    faults = [
        *end_faults(dynamics, "first", problem["start"], rows[0]),
        *end_faults(dynamics, "last", problem["target"], rows[-1]),
    ]
    burnt = thrust / speed * np.trapezoid(rows[:, 8], rows[:, 0])
    wrongs = {
        "the duration is not the one asked for": "duration" in problem
        and abs(rows[-1, 0] / (86400 * number(problem["duration"])) - 1) > 1e-8,
        "the mass does not follow from the throttle": abs(rows[0, 7] - rows[-1, 7] - burnt) > 1e-5 * burnt,
        "the thrust exceeds its bound": np.max(rows[:, 8] * np.linalg.norm(rows[:, 9:12], axis=1)) > 1 + 1e-9,
        "the engine runs for too long": "duty_cycle" in craft
        and _greatest_duty(rows) > craft["duty_cycle"] + _DUTY_SLACK,
        "the path goes under the surface": np.linalg.norm(rows[:, 1:4], axis=1).min()
        < dynamics.body.radius * (1 - 1e-9),
        "the rows do not follow Newton's law": any(
            np.percentile(part, 80) > 1 for part in _unexplained(dynamics, rows, thrust)
        ),
    }
    return faults + [fault for fault, found in wrongs.items() if found]
