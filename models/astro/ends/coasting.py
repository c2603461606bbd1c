"""An orbit under gravity alone, carried from one time to another.

The steps are of fixed length in true longitude, so that every machine gets the same state but for rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_equinoctial, equinoctial_to_cartesian
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.physics import Force, Setting, State, total
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Units
from extremal.models.core.ocp import Constants, Variable
from extremal.models.core.trajectory import REVOLUTION

_STEPS_A_REVOLUTION, _MOST_STEPS = 32, 2_000_000
_NEWTON_STEPS = 8


class Coast(NamedTuple):
    """Inertial states at times from the first to the last, in the problem's units."""

    times: Array
    positions: Array
    velocities: Array


def _step(forces: Sequence[Force], setting: Setting, axes: Array) -> ca.Function:
    """(elements and time, length) -> the same after one step of Dormand and Prince's eighth-order method."""
    from scipy.integrate import DOP853

    orbit, time, length = Orbit(), setting.time.symbol, ca.SX.sym("length")
    at = State(orbit.local_position, orbit.local_velocity, 1.0, time, (ca.SX(axes), orbit.local))
    rates = ca.vertcat(orbit.rates(total(force.acceleration(at, setting) for force in forces)), 1)
    rates = ca.substitute(rates * orbit.sundman, setting.constants.symbols, ca.SX(setting.constants.values))
    y = ca.vertcat(orbit.elements, time)
    slope, stages = ca.Function("slope", [y], [rates]), ca.SX(7, 0)
    for row in DOP853.A:
        stages = ca.horzcat(stages, slope(y + length * (stages @ ca.SX(row[: stages.size2(), None]))))
    return ca.Function("step", [y, length], [y + length * (stages @ ca.SX(DOP853.B))])


def coast(
    mu: float, forces: Sequence[Force], r: Array, v: Array, begin: float, end: float, key: str
) -> Coast:
    """From the state at the time `begin`. One of the times is 0, the epoch. An error names `key`."""
    if begin == end:
        return Coast(np.array([end]), r[None], v[None])
    momentum = np.cross(r, v)
    length = float(momentum @ momentum / mu)
    units, axes = Units(length, np.sqrt(length**3 / mu)), np.diag([1.0, *[np.copysign(1, momentum[2])] * 2])
    first = cartesian_to_equinoctial(1.0, r @ axes / length, v @ axes / units.speed)
    e, last = float(np.hypot(*first[1:3])), end / units.time
    if e >= 1:
        raise InputError(
            key, "is on an open orbit, which is not carried to another date; give it at the epoch"
        )
    count = int(_STEPS_A_REVOLUTION / min(1.0, np.arccosh(1 / max(e, 0.1))))
    steps = int(count * (2 + 1.1 * abs(end - begin) / units.time * (1 - e**2) ** 1.5 / REVOLUTION))
    if steps > _MOST_STEPS:
        raise InputError(key, f"would be carried through {steps // count:,} revolutions; use a nearer epoch")
    setting = Setting(units, Constants(), Variable(ca.SX.sym("time"), (begin + end) / units.time), margin=1.0)
    step, size = _step(forces, setting, axes), np.copysign(REVOLUTION / count, end - begin)
    first = np.append(first, begin / units.time)
    rows = np.vstack([first, step.mapaccum(steps)(first, size).full().T])
    beyond = np.flatnonzero((rows[:, 6] - last) * size >= 0)
    if not len(beyond):
        raise InputError(key, "leaves its orbit under these forces before the date that it is wanted for")
    rows, share = rows[: beyond[0] + 1], 0.5
    for _ in range(_NEWTON_STEPS):
        p, f, g, _, _, longitude, time = rows[-1] = step(rows[-2], share * size).full()[:, 0]
        share -= (time - last) * (1 + f * np.cos(longitude) + g * np.sin(longitude)) ** 2 / p**1.5 / size
    positions, velocities = equinoctial_to_cartesian(1.0, *rows.T[:6])
    return Coast(rows[:, 6] * units.time, positions @ axes * length, velocities @ axes * units.speed)
