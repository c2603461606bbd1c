"""Rough routes through the space of orbits: the estimates and first guesses of a transfer.

With A the matrix of Gauss's equations and M the time average of A A^T, a small change dx of the orbit costs
about sqrt(dx . M^-1 dx) of delta-v, by thrusting along A^T M^-1 dx. That is exact for an engine of constant
power, and close enough for any other to lay out a guess.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical, classical_to_cartesian
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import Array, accumulated, compiled, evaluate
from extremal.models.core.trajectory import REVOLUTION, around_revolution
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import has_place, node_of

_STEPS = 96
_LONGITUDES = np.arange(24) * (REVOLUTION / 24)
# Detours that can make a large turn cheaper: lower orbital speed, and more eccentricity, at mid-route.
_SLOWDOWNS = (0.0, 0.15, 0.3, 0.5)
_STRETCHES = (0.0, 0.3, 0.6)
# A guess with a symmetry can hold IPOPT on a saddle; this share of the change is added to the eccentricity.
_NUDGE = 0.03
_WHOLE_TURN = 1e-6
_MOST_ECCENTRIC = 0.95
# Even a transfer to the start itself needs scales: its delta-v counts as this share of the orbital speed.
_LEAST_DELTA_V = 1e-7


@cache
def _gauss() -> ca.Function:
    orbit, thrust = Orbit(), ca.SX.sym("thrust", 3)
    matrix = ca.jacobian(orbit.change(thrust)[:5], thrust) / orbit.sundman
    return compiled("gauss", [orbit.elements], [matrix, orbit.sundman])


def gauss(elements: Array) -> tuple[Array, Array]:
    """A (5 by 3) and dt/dL for each row of six elements."""
    matrix, sundman = evaluate(_gauss(), elements)
    return matrix.reshape(-1, 5, 3), sundman[:, 0]


@dataclass(frozen=True, eq=False)
class Route:
    """Five slow elements at each step, the direction M^-1 dx there, and the delta-v so far; model units.

    A route by a drift orbit has a `clock`: the time at each step.
    """

    elements: Array
    pulls: Array
    delta_v: Array
    clock: Array | None = None

    @property
    def motion(self) -> Array:
        """The mean motion at each step."""
        p, f, g = self.elements.T[:3]
        return np.asarray(((1 - f**2 - g**2) / p) ** 1.5)

    @property
    def climb(self) -> float:
        """The change in the logarithm of the mean orbital speed."""
        return float(abs(np.log(self.motion[-1] / self.motion[0])) / 3)

    def times(self, request: Request) -> Array:
        """The time at each step: at full thrust, or stretched to the request's longest duration."""
        if self.clock is not None:
            return self.clock
        units, craft, duration = request.units, request.craft, request.goal.duration
        spent = (
            self.delta_v if request.goal.minimize == "energy" else craft.burn_time(self.delta_v * units.speed)
        )
        return np.asarray(spent * (duration[1] / spent[-1] if duration else 1) / units.time)

    def transfer_angles(self, request: Request) -> Array:
        """The transfer angle up to each step."""
        return accumulated(self.motion, self.times(request))


def last_part(request: Request) -> float:
    """From the start to the target's place, within one turn. A turn that is whole but for rounding is 0."""
    return float((destination(request)[5] - request.start[5] + _WHOLE_TURN) % (2 * np.pi) - _WHOLE_TURN)


def ends_on_whole_turn(request: Request) -> bool:
    """A count of revolutions cannot then have its bound at the arrival."""
    fixed = has_place(request.target) and not (request.arrival and request.arrival.moves)
    return fixed and last_part(request) < 100 * _WHOLE_TURN


def destination(request: Request) -> Array:
    """Six elements that meet the target, with what it leaves free kept near the start's values."""
    mu, target = request.body.mu, request.target
    start = cartesian_to_classical(mu, *request.origin_state)
    normal = np.cross(*request.origin_state)
    if target.position is not None:
        place = np.array(target.position)
        heading = np.cross(normal, place) + 1e-9 * np.linalg.norm(place) ** 2 * request.velocity
        return request.elements(
            place, heading / np.linalg.norm(heading) * np.sqrt(mu / np.linalg.norm(place))
        )
    sense = 1.0 if start.i <= np.pi / 2 else -1.0
    apse = start.raan + sense * (start.argp if start.e > 1e-3 else start.argp + start.true_anomaly)
    i, raan = start.i if target.i is None else target.i, node_of(target)
    if raan is None:
        # From an equatorial orbit the plane can turn about any line; the apse line is the cheapest.
        raan = start.raan if np.sin(start.i) > 1e-3 else apse - sense * (target.argp or 0.0)
    elif target.i is None:
        i = float(np.clip(i, 0.01, np.pi - 0.01))
    if target.h is not None or target.k is not None:
        h, k = np.tan(i / 2) * np.cos(raan), np.tan(i / 2) * np.sin(raan)
        h, k = h if target.h is None else target.h, k if target.k is None else target.k
        i, raan = 2 * np.arctan(np.hypot(h, k)), np.arctan2(k, h)
    e, argp = start.e if target.e is None else target.e, target.argp
    if argp is None:
        hinge = np.cross(
            normal / np.linalg.norm(normal), [np.sin(i) * np.sin(raan), -np.sin(i) * np.cos(raan), np.cos(i)]
        )
        periapsis = classical_to_cartesian(
            mu, start.a, 0, start.i, start.raan, sense * (apse - start.raan), 0
        )[0]
        line = hinge if start.e <= 1e-3 and np.linalg.norm(hinge) > 1e-3 else periapsis
        node, beyond = (classical_to_cartesian(mu, start.a, 0, i, raan, 0, u)[0] for u in (0, np.pi / 2))
        argp = float(np.arctan2(line @ beyond, line @ node))
    elif target.e is None:
        # Enough to give the periapsis a direction, but small beside the climb.
        least = np.clip(abs(np.log(_size(request, start.a, e) / start.a)) / 10, 1e-4, 0.01)
        e = max(e, float(least) if request.revision > 1 else 0.01)
    if target.f is not None or target.g is not None:
        f, g = e * np.cos(raan + argp), e * np.sin(raan + argp)
        f, g = f if target.f is None else target.f, g if target.g is None else target.g
        e, argp = min(np.hypot(f, g), _MOST_ECCENTRIC), np.arctan2(g, f) - raan
    a = _size(request, start.a, e)
    if target.e is None and a * (1 - e) < request.min_radius:
        e = max(0.0, 1 - request.min_radius / a)
    anomaly = target.true_anomaly or 0.0
    if target.true_longitude is not None:
        anomaly = target.true_longitude - raan - argp
    elif target.e == 0 and target.argp is None:
        argp = 0.0
    return request.elements(*classical_to_cartesian(mu, a, e, i, raan, argp, anomaly))


def _size(request: Request, a: float, e: float) -> float:
    target = request.target
    given = [(target.a, 1), (target.p, 1 - e**2), (target.periapsis, 1 - e), (target.apoapsis, 1 + e)]
    return next(
        (size / ratio for size, ratio in given if size is not None),
        max(a, 1.02 * request.min_radius / (1 - e)),
    )


def priced(elements: Array) -> Route:
    matrices, sundman = gauss(
        around_revolution(np.column_stack([elements, np.zeros(len(elements))]), 5, _LONGITUDES)
    )
    matrices, sundman = matrices.reshape(len(elements), -1, 5, 3), sundman.reshape(len(elements), -1)
    weighted = matrices * np.sqrt(sundman / sundman.sum(axis=1, keepdims=True))[..., None, None]
    weighted = weighted.swapaxes(1, 2).reshape(len(elements), 5, -1)
    metric = weighted @ weighted.swapaxes(1, 2)
    steps = np.gradient(elements, axis=0)
    pulls = np.linalg.solve(metric, steps[..., None])[..., 0]
    costs = np.sqrt(np.sum(pulls * steps, axis=1)) + _LEAST_DELTA_V / _STEPS
    return Route(elements, pulls, accumulated(costs, np.arange(len(costs), dtype=float)))


def _line(request: Request, end: Array, slowdown: float, stretch: float) -> Array:
    """Elements from the start to `end`: straight in orbital speed, eccentricity and plane, with a detour."""
    start, share = request.origin, np.linspace(0, 1, _STEPS + 1)
    hump = 4 * share * (1 - share)
    speeds = [np.sqrt((1 - x[1] ** 2 - x[2] ** 2) / x[0]) for x in (start, end)]
    speed = np.interp(share, [0, 1], speeds) * (1 - slowdown * hump)
    (e0, n0), (e1, n1) = ((complex(*x[1:3]), complex(*x[3:5])) for x in (start, end))
    apse = next((line for line in (e0 + e1, n1 - n0) if abs(line) > 1e-2), np.exp(1j * start[5]))
    change = min(1.0, abs(np.log(speeds[1] / speeds[0])) + abs(e1 - e0) + abs(n1 - n0))
    e = e0 + (e1 - e0) * share
    e = e + hump * (stretch * (1 - np.abs(e)) + _NUDGE * change * np.exp(0.5j)) * apse / abs(apse)
    # Keep mid-route periapses above the floor, and never more eccentric than the ends or the usual bound.
    most = np.minimum(
        1 - request.min_radius / request.units.length * speed**2, max(abs(e0), abs(e1), _MOST_ECCENTRIC)
    )
    e[1:-1] *= np.minimum(1, np.maximum(most, 0) / np.maximum(np.abs(e), 1e-300))[1:-1]
    n = n0 + (n1 - n0) * share
    return np.column_stack([(1 - np.abs(e) ** 2) / speed**2, e.real, e.imag, n.real, n.imag])


def secular_rates(request: Request, elements: Array) -> tuple[Array, Array]:
    """How fast J2 turns the apse line and the node, for rows of five slow elements."""
    p, f, g, h, k = elements.T
    cos = (1 - h**2 - k**2) / (1 + h**2 + k**2)
    rate = 1.5 * request.oblateness / p**2 * ((1 - f**2 - g**2) / p) ** 1.5
    return rate * ((5 * cos**2 - 1) / 2 - cos), -rate * cos


def turned(elements: Array, apse: Array, node: Array) -> Array:
    """Elements with the eccentricity vector turned by `apse`, and the node by `node`."""
    moved = elements.copy()
    for first, angle in ((1, apse), (3, node)):
        vector = (elements[..., first] + 1j * elements[..., first + 1]) * np.exp(1j * angle)
        moved[..., first], moved[..., first + 1] = vector.real, vector.imag
    return moved


def _route(request: Request, end: Array, slowdown: float, stretch: float) -> Route:
    return drifted(request, end, lambda aim: priced(_line(request, aim, slowdown, stretch)))


def drifted(request: Request, end: Array, line: Callable[[Array], Route]) -> Route:
    """The route to `end` under J2. `line` lays out one to any elements as if there were none."""
    if not request.oblateness or abs(request.axes[2, 2]) < 1:
        return line(end)
    # A node that moves is aimed at where it stands when the route arrives.
    node_rate = request.node_rate * request.axes[2, 2]
    route = line(turned(end, *[np.array(-node_rate * request.aim_time)] * 2) if node_rate else end)
    # Lay the line out in axes that drift with the orbit, aiming at where the target stands in those axes.
    target = request.target
    for _ in range(3):
        apse, node = (
            accumulated(rate, route.times(request)) for rate in secular_rates(request, route.elements)
        )
        late = route.times(request)[-1] * request.units.time - request.aim_time
        node_back = (
            node_rate * late - node[-1] if node_of(target) is not None or target.h is not None else 0.0
        )
        apse_back = node_back
        if target.argp is not None or target.f is not None or target.g is not None:
            apse_back = -apse[-1] if target.i == 0 or node_back else node[-1] - apse[-1]
        elif np.hypot(*end[3:5]) < 1e-9:
            apse_back = 0.0
        aim = turned(end, np.array(apse_back), np.array(node_back))
        route = line(aim)
    return replace(route, elements=turned(route.elements, apse, node), pulls=turned(route.pulls, apse, node))


def routes(request: Request) -> list[Route]:
    """Routes with and without detours, the cheapest first."""
    end = destination(request)
    found = [_route(request, end, slowdown, stretch) for slowdown in _SLOWDOWNS for stretch in _STRETCHES]
    return sorted(found, key=lambda route: route.delta_v[-1])
