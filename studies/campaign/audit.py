"""An audit of a transfer about the Earth from its table of rows, which uses nothing of the solver."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from extremal.models.astro.bodies import BODIES
from extremal.models.core.arrays import Array

_EARTH = BODIES["earth"]
_PAIRS, _STEPS = 200, 64
# The thrust between two rows is only known at its ends; this share of it may be unexplained, at most pairs.
_UNEXPLAINED = 0.05


def _number(value: str | float) -> float:
    """A value of the campaign's problems, in km, degrees, newtons, seconds or days as written."""
    return float(value.split()[0]) if isinstance(value, str) else value


def _elements(r: Array, v: Array) -> dict[str, float]:
    h = np.cross(r, v)
    e, node = np.cross(v, h) / _EARTH.mu - r / np.linalg.norm(r), np.array([-h[1], h[0], 0])
    return {
        "a": float(1e-3 / (2 / np.linalg.norm(r) - v @ v / _EARTH.mu)),
        "e": float(np.linalg.norm(e)),
        "i": np.degrees(np.arctan2(np.linalg.norm(node), h[2])),
        "raan": np.degrees(np.arctan2(node[1], node[0])),
        "argp": np.degrees(np.arctan2(np.cross(node, e) @ h / np.linalg.norm(h), node @ e)),
    }


def _end_faults(which: str, wanted: Mapping[str, Any], r: Array, v: Array) -> list[str]:
    found, tilt = _elements(r, v), np.sin(np.radians(_elements(r, v)["i"]))
    tilt *= tilt > 1e-6
    weights = {"a": 1 / found["a"], "e": 1.0, "i": 1 / 57, "raan": tilt / 57, "argp": tilt * found["e"] / 57}
    gaps = {key: found[key] - _number(wanted[key]) for key in found if key in wanted}
    gaps |= {key: (gaps[key] + 180) % 360 - 180 for key in ("raan", "argp") if key in gaps}
    return [f"the {which} row misses {key}" for key, gap in gaps.items() if abs(gap) * weights[key] > 1e-6]


def _gravity(r: Array, degree: int) -> Array:
    """Minus the gradient of the potential with its zonal terms, by the complex-step method."""
    shifted = r[:, None, :] + 1e-20j * np.eye(3)
    radius = np.sqrt(np.sum(shifted**2, axis=2))
    series = [0, 0, *_EARTH.zonal][: degree + 1]
    terms = sum(
        j * (_EARTH.zonal_radius / radius) ** n * np.polynomial.Legendre.basis(n)(shifted[..., 2] / radius)
        for n, j in enumerate(series)
    )
    return np.asarray(np.imag(_EARTH.mu / radius * (1 - terms)) * 1e20)


def _unexplained(rows: Array, thrust: float, degree: int) -> Array:
    """For some pairs of rows, the velocity that Newton's law does not account for, over the thrust's."""
    apart = np.flatnonzero(np.diff(rows[:, 0]) > np.median(np.diff(rows[:, 0])) / 100)
    picks = apart[np.linspace(0, len(apart) - 1, _PAIRS).astype(int)]
    first, second = rows[picks], rows[picks + 1]
    pushes = [thrust * row[:, 8:9] / row[:, 7:8] * row[:, 9:12] for row in (first, second)]

    def rate(y: Array, share: float) -> Array:
        return np.hstack([y[:, 3:], _gravity(y[:, :3], degree) + pushes[0] + share * (pushes[1] - pushes[0])])

    y, h = first[:, 1:7], (second[:, :1] - first[:, :1]) / _STEPS
    for n in range(_STEPS):
        k = [rate(y, n / _STEPS)]
        for c in (0.5, 0.5, 1.0):
            k.append(rate(y + c * h * k[-1], (n + c) / _STEPS))
        y = y + h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
    return np.asarray(
        np.linalg.norm(y[:, 3:] - second[:, 4:7], axis=1) / (thrust / first[:, 7] * h[:, 0] * _STEPS)
    )


def audit(problem: Mapping[str, Any], table: Mapping[str, Array]) -> list[str]:
    """What is wrong with the trajectory: its ends, its duration, its mass, its height or its motion."""
    rows, craft = np.column_stack(list(table.values())[:12]), problem["spacecraft"]
    thrust, speed = _number(craft["thrust"]), 9.80665 * _number(craft["isp"])
    faults = _end_faults("first", problem["start"], rows[0, 1:4], rows[0, 4:7])
    faults += _end_faults("last", problem["target"], rows[-1, 1:4], rows[-1, 4:7])
    burnt = thrust / speed * np.trapezoid(rows[:, 8], rows[:, 0])
    degree = problem.get("forces", {}).get("zonal_degree", 0)
    wrongs = {
        "the duration is not the one asked for": "duration" in problem
        and abs(rows[-1, 0] / (86400 * _number(problem["duration"])) - 1) > 1e-8,
        "the mass does not follow from the throttle": abs(rows[0, 7] - rows[-1, 7] - burnt) > 1e-5 * burnt,
        "the thrust exceeds its bound": np.max(rows[:, 8] * np.linalg.norm(rows[:, 9:12], axis=1)) > 1 + 1e-9,
        "the path goes under the surface": np.linalg.norm(rows[:, 1:4], axis=1).min() < _EARTH.radius,
        "the rows do not follow Newton's law": np.percentile(_unexplained(rows, thrust, degree), 80)
        > _UNEXPLAINED,
    }
    return faults + [fault for fault, found in wrongs.items() if found]
