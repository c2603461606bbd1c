"""The least value of a quantity along a path, and how near the path comes to the body."""

from collections.abc import Callable
from typing import Any

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.mission import Mission
from extremal.models.core.trajectory import Samples, Trajectory

# The independent variable advances by about one for each radian of an orbit.
_POINTS_A_RADIAN, _LEAST_POINTS = 8, 801
_ZOOMS, _ZOOM_POINTS = 2, 33
# A path within this share of the radius touches the surface, as the check on limits allows.
_TOUCHING = 1e-9


def grid(path: Trajectory) -> Array:
    """Values of the independent variable that resolve each revolution."""
    return np.linspace(0, path.span, max(_LEAST_POINTS, int(_POINTS_A_RADIAN * path.span)))


def least(path: Trajectory, quantity: Callable[[Samples], Array], samples: Samples) -> float:
    """The least value of `quantity`, by zooming in on the lowest of `samples`, which are on `grid`."""
    s, values = grid(path), quantity(samples)
    for _ in range(_ZOOMS):
        lowest = int(np.argmin(values))
        s = np.linspace(s[max(lowest - 1, 0)], s[min(lowest + 1, len(s) - 1)], _ZOOM_POINTS)
        values = quantity(path.sample(s))
    return float(values.min())


def clearance(mission: Mission, path: Trajectory, samples: Samples, radius: float) -> dict[str, Any]:
    """The least distance from the centre, and whether that is within `radius`; None if there is no radius."""

    def distance(at: Samples) -> Array:
        return np.asarray(np.linalg.norm(mission.form.measure(mission.view.position, at.states), axis=1))

    lowest = least(path, distance, samples)
    return {"lowest_radius": lowest, "under_surface": lowest < radius * (1 - _TOUCHING) if radius else None}
