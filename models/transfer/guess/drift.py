"""Routes by way of a drift orbit, on which a gap in the node or in the phase closes by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.guess.route import Route, destination, drifted, priced, secular_rates
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import has_place, node_of

_STEPS = 32
# The drift orbit's speed differs from an end's by these shares, or lies between the two.
_DETOURS, _BETWEEN = np.geomspace(1e-6, 0.3, 400), 200
# The engine is planned to run for this share of a burn, and shadows take about this share of the time.
_DUTY, _SHADOWED = 0.9, 0.3
# The delta-v of a unit of eccentricity, and of a radian of the plane, in orbital speeds.
_ECCENTRICITY_COST, _PLANE_COST = 0.65, np.pi / 2
# A drift orbit is offered if it costs no more than this share of the best other route.
_WORTH = 0.9


class _Family(NamedTuple):
    """A row for each drift orbit, with its corners: the start, both ends of the wait, and the end."""

    speeds: Array
    times: Array
    delta_v: Array

    def along(self, values: Array) -> Array:
        """Values at the corners, at each step."""
        shares = np.arange(_STEPS) / _STEPS
        steps = values[:, :-1, None] + np.diff(values)[..., None] * shares
        return np.column_stack([steps.reshape(len(values), -1), values[:, -1]])

    def integral(self, power: int) -> Array:
        """Of that power of the speed over time."""
        return np.asarray(np.trapezoid(self.along(self.speeds) ** power, self.along(self.times)))


def _speed(elements: Array) -> float:
    return float(np.sqrt((1 - elements[1] ** 2 - elements[2] ** 2) / elements[0]))


def _family(request: Request, end: Array) -> _Family:
    start, units, duration = request.origin, request.units, request.goal.duration
    first, last = _speed(start), _speed(end)
    low, high = sorted((first, last))
    drift = np.concatenate(
        [low * (1 - _DETOURS[::-1]), np.linspace(low, high, _BETWEEN), high * (1 + _DETOURS)]
    )
    e = np.hypot(*start[1:3]), np.hypot(*end[1:3])
    drift = drift[(drift <= high) | ((1 - max(e)) / drift**2 > 1.01 * request.min_radius / units.length)]
    tilt = 2 * (np.arctan(np.hypot(*end[3:5])) - np.arctan(np.hypot(*start[3:5])))
    other = low * np.hypot(_ECCENTRICITY_COST * (e[1] - e[0]), _PLANE_COST * tilt)
    legs = np.abs(np.column_stack([drift - first, 0 * drift, last - drift])) + np.array([1e-9, 0, 1e-9])
    legs *= np.hypot(1, other / legs.sum(axis=1, keepdims=True))
    delta_v = np.column_stack([0 * drift, np.cumsum(legs, axis=1)])
    times = (
        request.craft.burn_time(delta_v * units.speed) / units.time / (1 - _SHADOWED * bool(request.eclipse))
    )
    if duration:
        wait = duration[1] / units.time - times[:, -1] / _DUTY
        times = times / _DUTY + np.outer(wait, [0, 0, 1, 1])
    speeds = np.column_stack([first + 0 * drift, drift, drift, last + 0 * drift])
    return _Family(*(part[times[:, 2] >= times[:, 1]] for part in (speeds, times, delta_v)))


def _wrapped(angle: Array) -> Array:
    return np.asarray((angle + np.pi) % REVOLUTION - np.pi)


def _route(request: Request, end: Array, family: _Family, row: int) -> Route:
    speed, times, delta_v = (family.along(part[row : row + 1])[0] for part in family)
    kept = np.append(True, np.diff(times) > 0)
    speed, times, share = speed[kept], times[kept], delta_v[kept, None] / delta_v[-1]

    def line(aim: Array) -> Route:
        shape = request.origin[1:5] + share * (aim[1:5] - request.origin[1:5])
        route = priced(np.column_stack([(1 - shape[:, 0] ** 2 - shape[:, 1] ** 2) / speed**2, shape]))
        return replace(route, clock=times)

    return drifted(request, end, line)


def with_drift_orbit(request: Request, routes: list[Route]) -> list[Route]:
    """`routes`, with one by a drift orbit put first if that is much cheaper, or must catch the target."""
    target, end = request.target, destination(request)
    chase = request.place_rate is not None and has_place(target) and not request.goal.duration
    inclined = min(np.hypot(*request.origin[3:5]), np.hypot(*end[3:5])) > 1e-3
    turning = request.oblateness and abs(request.axes[2, 2]) == 1 and inclined and node_of(target) is not None
    if not (chase or turning) or request.goal.minimize not in ("time", "propellant") or request.revision < 2:
        return routes
    if not len((family := _family(request, end)).times):
        return routes
    late, costs = family.times[:, -1] * request.units.time - request.aim_time, family.delta_v[:, -1].copy()
    ends = np.array([request.origin[:5], end[:5]])
    apse, node = (
        np.mean(rate / np.array([*map(_speed, ends)]) ** 7) for rate in secular_rates(request, ends)
    )
    if turning:
        gap = np.arctan2(end[4], end[3]) - np.arctan2(request.origin[4], request.origin[3])
        gap = _wrapped(gap + request.axes[2, 2] * request.node_rate * late - node * family.integral(7))
        costs += _PLANE_COST * _speed(end) * np.sin(2 * np.arctan(np.hypot(*end[3:5]))) * np.abs(gap)
    if chase:
        gap = end[5] - request.origin[5] + (request.place_rate or 0.0) * late
        gap = _wrapped(gap - family.integral(3) - (2 * apse - node) * family.integral(7))
        costs[:-1][~((gap[1:] * gap[:-1] <= 0) & (np.abs(np.diff(gap)) < np.pi))] = costs[-1] = np.inf
    if not np.isfinite(costs.min()):
        return routes
    route = _route(request, end, family, int(np.argmin(costs)))
    return [route, *routes] if chase or route.delta_v[-1] < _WORTH * routes[0].delta_v[-1] else routes
