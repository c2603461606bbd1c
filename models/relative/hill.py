"""Linear motion relative to a circular orbit, in units where its mean motion is 1.

A Cartesian state is (x, y, z, vx, vy, vz): radial, along-track and cross-track, with rates in the rotating
frame. The offsets (dr, dL, lx, ly, xz, yz) part the same state into a mean drift and two oscillations (Chou,
Ishkov and Filippov, "Optimal control of spacecraft relative motion by the response rate criterion on
near-circular orbits").
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array
from extremal.models.core.mission import Quantity, Units

_NAMES = ("x", "y", "z", "vx", "vy", "vz")
TO_OFFSETS: Array = np.array(
    [
        [4.0, 0, 0, 0, 2, 0],
        [0, 1, 0, -2, 0, 0],
        [3, 0, 0, 0, 2, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0, 1],
        [0, 0, 1, 0, 0, 0],
    ]
)
TO_CARTESIAN: Array = np.linalg.inv(TO_OFFSETS).round(12)
# Halvings that take any bracket of a root down to rounding.
_BISECTIONS = 52


def offset_rates(offsets: ca.SX, acceleration: ca.SX) -> ca.SX:
    """The paper's eq. 5."""
    dr, _, lx, ly, xz, yz = ca.vertsplit(offsets)
    radial, along, cross = ca.vertsplit(acceleration)
    return ca.vertcat(2 * along, -1.5 * dr - 2 * radial, 2 * along - ly, radial + lx, cross - yz, xz)


def derived_rates(state: ca.SX, acceleration: ca.SX) -> ca.SX:
    """The paper's equations, carried over to the Cartesian state.

    The phases use that state because, in a short manoeuvre, the position is a small difference of offsets.
    """
    inputs = ca.SX.sym("inputs", 9)
    rates = ca.DM(TO_CARTESIAN) @ offset_rates(ca.DM(TO_OFFSETS) @ inputs[:6], inputs[6:])
    return ca.sparsify(ca.evalf(ca.jacobian(rates, inputs))) @ ca.vertcat(state, acceleration)


def cartesian_rates(state: ca.SX, acceleration: ca.SX) -> ca.SX:
    """Hill's equations as the textbooks have them, for the flight check."""
    x, _, z, vx, vy, _ = ca.vertsplit(state)
    return ca.vertcat(state[3:], ca.vertcat(3 * x + 2 * vy, -2 * vx, -z) + acceleration)


def drift(offsets: Array, time: ArrayLike) -> Array:
    """Offsets (along the last axis) after coasting for `time`, which may be negative or an array."""
    dr, along, lx, ly, xz, yz = np.moveaxis(offsets, -1, 0)
    t = np.asarray(time, dtype=float)
    s, c = np.sin(t), np.cos(t)
    parts = dr, along - 1.5 * dr * t, lx * c - ly * s, lx * s + ly * c, xz * c - yz * s, xz * s + yz * c
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def drift_expression(offsets: ca.SX, time: ca.SX) -> ca.SX:
    """`drift`, for symbols."""
    turn = ca.blockcat([[ca.cos(time), -ca.sin(time)], [ca.sin(time), ca.cos(time)]])
    mean = ca.vertcat(offsets[0], offsets[1] - 1.5 * offsets[0] * time)
    return ca.vertcat(mean, turn @ offsets[2:4], turn @ offsets[4:6])


def coast(state: Array, time: ArrayLike) -> Array:
    """A Cartesian state after coasting for `time`: the solution of Clohessy and Wiltshire."""
    x, y, z, vx, vy, vz = state
    t = np.asarray(time, dtype=float)
    s, c, versine = np.sin(t), np.cos(t), 2 * np.sin(t / 2) ** 2
    parts = (
        (1 + 3 * versine) * x + s * vx + 2 * versine * vy,
        y + 6 * (s - t) * x - 2 * versine * vx + (4 * s - 3 * t) * vy,
        c * z + s * vz,
        3 * s * x + c * vx + 2 * s * vy,
        -6 * versine * x - 2 * s * vx + (1 - 4 * versine) * vy,
        c * vz - s * z,
    )
    return np.stack(parts, axis=-1)


def state_symbols() -> ca.SX:
    return ca.vertcat(*map(ca.SX.sym, _NAMES))


def state_quantities(units: Units) -> list[Quantity]:
    positions = [Quantity(name, "m", units.length) for name in _NAMES[:3]]
    return positions + [Quantity(name, "m/s", units.speed) for name in _NAMES[3:]]


def roots(function: Callable[[Array], Array], grid: Array, rising: bool = False) -> Array:
    """Where `function` changes sign between points of `grid` (upwards only, if `rising`), by bisection."""
    positive = function(grid) > 0
    found = np.flatnonzero((positive[1:] != positive[:-1]) & (positive[1:] | (not rising)))
    low, high = grid[found], grid[found + 1]
    for _ in range(_BISECTIONS if len(found) else 0):
        middle = (low + high) / 2
        beyond = (function(middle) > 0) == positive[found + 1]
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return np.asarray((low + high) / 2)
