"""The Lyapunov, halo and distant retrograde families, by pseudo-arclength continuation.

Each orbit crosses the x-z plane twice, at right angles. Its unknowns are x, z and vy at the crossing that is
further from the smaller body, and the span of s to the other.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.three_body.periodic import FINE_STEP, ROUGH_STEP, PeriodicOrbit, coast, linearised
from extremal.models.three_body.system import POINTS, System

FAMILIES = ("lyapunov", "halo", "dro")
_OWN, _CROSSING = [0, 2, 4], [1, 3, 5]
# Steps along a family, in units of its size.
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP, _MOST_MEMBERS = 0.01, 1e-4, 0.12, 400
# With no surface, a family ends this share of a body's own unit of length from it.
_CORE = 0.01

# An equation in the unknowns and the half period, with its gradient in those five.
Condition = Callable[[Array, float], tuple[float, Array]]


class Member(NamedTuple):
    """`gradient` is that of the three crossing conditions."""

    unknowns: Array
    period: float
    gradient: Array

    @property
    def state(self) -> Array:
        return _state(self.unknowns)


def _state(unknowns: Array) -> Array:
    return np.array([unknowns[0], 0, unknowns[1], 0, unknowns[2], 0])


def _corrected(
    system: System, unknowns: Array, condition: Condition, fine: bool = False
) -> tuple[Member, int] | None:
    """And the count of Newton's steps. A planar orbit stays so."""
    kept = [0, 1, 2, 3] if unknowns[1] else [0, 2, 3]
    rows = [0, 1, 2, 3] if unknowns[1] else [0, 1, 3]
    for count in range(8):
        last, matrix = linearised(system, _state(unknowns), unknowns[3], FINE_STEP if fine else ROUGH_STEP)
        matrix, (value, slopes) = matrix[:, [*_OWN, 6]], condition(unknowns, last[6])
        jacobian = np.vstack([matrix[_CROSSING], slopes[:4] + slopes[4] * matrix[6]])
        if not (np.isfinite(jacobian).all() and 0 < unknowns[3] < 100):
            return None
        step = np.zeros(4)
        step[kept] = np.linalg.lstsq(jacobian[np.ix_(rows, kept)], np.append(last[_CROSSING], value)[rows])[0]
        unknowns = unknowns - step
        if np.abs(step).max() < (1e-10 if fine else 1e-5 * system.hill):
            return Member(unknowns, 2 * float(last[6] - matrix[6] @ step), jacobian[:3]), count
    return None


def _clear(system: System, member: Member) -> bool:
    floors = np.where(np.array(system.radii) > 0, system.radii, _CORE * np.cbrt(system.masses))
    return bool(
        np.all(system.distances(coast(system, member.state, member.unknowns[3], ROUGH_STEP)) > floors)
    )


def _continued(system: System, unknowns: Array, tangent: Array, size: float) -> Iterator[Member]:
    """From an estimate of the first member, until the family meets a body, or the plane that it left."""
    step, trusted = _FIRST_STEP / 10, np.inf
    for _ in range(_MOST_MEMBERS):
        weights = np.array([1 / size, 1 / size, 0.3 / size, 0.2])
        tangent = tangent / np.linalg.norm(tangent * weights)
        aim, normal = unknowns + step * tangent, tangent * weights**2
        member, count = _corrected(system, aim, partial(_across, aim, normal)) or (None, 0)
        if (
            member is None
            or np.linalg.norm((member.unknowns - aim) * weights) > max(step, trusted) / 3
            or member.unknowns[1] * unknowns[1] < 0
            or not _clear(system, member)
        ):
            if (step := step / 3) < _SHORTEST_STEP:
                return
            continue
        yield member
        gradient = member.gradient if aim[1] else np.vstack([member.gradient[:2], [0, 1, 0, 0]])
        along = np.linalg.svd(gradient)[2][-1] * [1, bool(aim[1]), 1, 1]
        unknowns, tangent, trusted = member.unknowns, along * np.sign(along @ normal), _FIRST_STEP
        size = max(size, float(system.distances(member.state)[1]) / 2)
        step = min(step * (2 if count < 3 else 1), _LONGEST_STEP)


def _across(aim: Array, normal: Array, unknowns: Array, _: float) -> tuple[float, Array]:
    return float(normal @ (unknowns - aim)), np.append(normal, 0)


def _lyapunov(system: System, point: str) -> Iterator[Member]:
    """From the linear oscillation (Szebehely, "Theory of Orbits")."""
    place = system.libration_points[POINTS.index(point)]
    tide, side = float(system.frequency(place)) ** 2 - 1, np.sign(place[0] - system.centres[1, 0])
    frequency = np.sqrt((2 - tide + np.sqrt(9 * tide**2 - 8 * tide)) / 2)
    tangent = side * np.array([1, 0, -(frequency**2 + 1 + 2 * tide) / 2, 0])
    first = np.array([place[0], 0, 0, np.pi * np.sqrt(1 + tide) / frequency])
    return _continued(system, first, tangent, float(system.distances(place).min()))


def _halo(system: System, point: str) -> Iterator[Member]:
    """The northern branch. It starts where a small z at one crossing gives no vz at the other."""
    for before, after in pairwise(_lyapunov(system, point)):
        if (early := before.gradient[2, 1]) * (late := after.gradient[2, 1]) < 0:
            first = before.unknowns + early / (early - late) * (after.unknowns - before.unknowns)
            size = float(system.distances(system.libration_points[POINTS.index(point)]).min())
            return _continued(system, first, np.array([0, 1.0, 0, 0]), size)
    return iter(())


def _retrograde(system: System) -> Iterator[Member]:
    """From a small circle about the smaller body, on the side of the larger."""
    radius = max(1.02 * system.radii[1], 0.03 * system.hill)
    speed = np.sqrt(system.mass_ratio / radius)
    first = np.array([system.centres[1, 0] - radius, 0, speed + radius, np.pi])
    return _continued(system, first, np.array([-radius, 0, -speed / 2, 0]), system.hill)


class OutOfRange(Exception):
    """The family has no such orbit. Its own values run from `low` to `high`."""

    def __init__(self, low: float, high: float) -> None:
        super().__init__()
        self.low, self.high = low, high


def orbit_of(system: System, family: str, point: str, south: bool, key: str, wanted: float) -> PeriodicOrbit:
    """The first, from the family's small end, whose `key` (period or jacobi) has the value `wanted`."""
    members = (
        _retrograde(system) if family == "dro" else (_halo if family == "halo" else _lyapunov)(system, point)
    )

    def condition(unknowns: Array, half_period: float) -> tuple[float, Array]:
        if key == "period":
            return 2 * half_period - wanted, np.array([0, 0, 0, 0, 2.0])
        slopes = [
            system.jacobi(_state(unknowns + h)) - system.jacobi(_state(unknowns - h))
            for h in 1e-7 * np.eye(4)
        ]
        return float(system.jacobi(_state(unknowns))) - wanted, np.append(slopes, 0) / 2e-7

    values, before = list[float](), None
    for member in members:
        values.append(member.period if key == "period" else float(system.jacobi(member.state)))
        if before is not None and (values[-2] - wanted) * (values[-1] - wanted) <= 0:
            share = (wanted - values[-2]) / (values[-1] - values[-2])
            found = _corrected(
                system, before.unknowns + share * (member.unknowns - before.unknowns), condition, True
            )
            if found is not None:
                state = found[0].state * [1, 1, -1 if south else 1, 1, 1, 1]
                return PeriodicOrbit(system, state + 0.0, 2 * float(found[0].unknowns[3]))
        before = member
    raise OutOfRange(min(values, default=np.nan), max(values, default=np.nan))
