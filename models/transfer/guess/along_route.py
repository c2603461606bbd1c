"""First guesses for a transfer, laid along a route."""

from collections.abc import Iterator

import numpy as np

from extremal.models.astro.elements import equinoctial_to_cartesian
from extremal.models.astro.ends.mean_elements import to_osculating
from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import Array, accumulated
from extremal.models.core.trajectory import REVOLUTION, Guess, interpolate
from extremal.models.transfer.guess.route import Route, gauss, last_part
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import has_place

# Knots for each revolution of a guess that follows the time within revolutions.
_KNOTS_A_REVOLUTION = 24
# A rendezvous tries this many counts of revolutions around the estimated one.
_COUNTS = 5
# Beyond this many revolutions a guess only follows the mean time.
_FEW_REVOLUTIONS = 100


def _osculating(request: Request, elements: Array) -> Array:
    """Rows of five slow elements, from rows of six mean ones."""
    r, v = equinoctial_to_cartesian(1.0, *elements.T)
    state = r @ request.axes.T * request.units.length, v @ request.axes.T * request.units.speed
    return request.elements(*to_osculating(request.body.mu, request.scene.zonal, *state))[:, :5]


def route_guess(request: Request, engine: Engine, route: Route, span: float, mean: bool = False) -> Guess:
    """The route flown within `span` of longitude; `mean` leaves out the time's short-period term."""
    transfer_angles = route.transfer_angles(request)
    transfer_angles *= span / transfer_angles[-1]
    mean = mean or span > _FEW_REVOLUTIONS * REVOLUTION
    knots = (
        transfer_angles
        if mean
        else np.linspace(0, span, max(len(transfer_angles), int(_KNOTS_A_REVOLUTION * span / REVOLUTION)))
    )

    elements = np.column_stack(
        [interpolate(knots, transfer_angles, route.elements), request.start[5] + knots]
    )
    times = accumulated(1 / route.motion if mean else gauss(elements)[1], knots)
    if request.from_mean and not mean:
        elements[:, :5] = _osculating(request, elements)
    if request.goal.duration:
        times *= request.goal.duration[1] / request.units.time / times[-1]
    spent = request.craft.spent(request.goal, route.delta_v * request.units.speed)
    spent = np.interp(
        knots, transfer_angles, spent / request.units.speed if request.craft.mass is None else spent
    )

    def steer(states: Array) -> Array:
        pulls = interpolate(np.interp(states[:, -1], times, knots), transfer_angles, route.pulls)
        thrust = np.einsum("ni,nia->na", pulls, gauss(states[:, :6])[0]) + np.array([0, 1e-300, 0])
        largest = np.abs(thrust).max(axis=1, keepdims=True)
        length = np.linalg.norm(thrust / largest, axis=1, keepdims=True)
        controls = engine.controls(thrust / largest / length)
        if route.clock is not None and engine.control.symbols.numel() > 3:
            push = (
                np.gradient(route.delta_v, route.clock)
                * request.units.acceleration
                / request.craft.acceleration
            )
            controls[:, 3] = np.clip(np.interp(states[:, -1], route.clock, push), 0.01, 0.95)
        return controls

    return Guess(knots, np.column_stack([elements, engine.states(spent, times)]), steer)


def likely_span(request: Request, route: Route) -> float:
    if request.revolutions is not None:
        return REVOLUTION * (request.revolutions + 0.5)
    return float(route.transfer_angles(request)[-1])


def likely_delta_v(request: Request, route: Route) -> float:
    """The route's delta-v, or what it takes to be at the target's place in time if that is more."""
    units, span, motion = request.units, likely_span(request, route), float(route.motion.mean())
    needed = 0.0
    if has_place(request.target) or request.revolutions is not None:
        angle = _spans(request, route)[0]
        if request.goal.duration is None:
            needed = min(request.craft.acceleration / units.acceleration * angle / motion, np.cbrt(motion))
        else:
            # Out to a drift orbit and back: the mean motion changes by three times the relative delta-v.
            natural = float(route.transfer_angles(request)[-1])
            needed = min(2 / 3 * abs(angle - natural) / max(span, 1.0), 1.0) * np.cbrt(motion)
    return float(max(route.delta_v[-1], needed))


def _within_reach(request: Request, route: Route, span: float) -> bool:
    """Whether the engine could pay for the detour to a mean motion that sweeps `span` in the duration."""
    if request.goal.minimize != "propellant" or request.goal.duration is None:
        return True
    shortest, longest = np.array(request.goal.duration) / request.units.time
    # An eccentric orbit runs ahead of its mean motion, or behind it, by up to about this many radians.
    slowest, fastest = max(span - 2, 0) / longest, (span + 2) / shortest
    speeds = np.cbrt(route.motion)
    detour = 2 * max(np.cbrt(slowest) - speeds.max(), speeds.min() - np.cbrt(fastest), 0)
    return bool(
        request.craft.burn_time(np.array([detour * request.units.speed]))[0] < request.goal.duration[1]
    )


def _spans(request: Request, route: Route) -> list[float]:
    """Sweeps to start from: one for each likely count of turns to a given place, or else several a turn."""
    likely, revolutions = likely_span(request, route), request.revolutions
    if has_place(request.target):
        part = last_part(request)
        nearest = int(likely // REVOLUTION)
        counts = range(max(0, nearest - _COUNTS), nearest + _COUNTS) if revolutions is None else [revolutions]
        spans = sorted(
            (part + REVOLUTION * n for n in counts if part + REVOLUTION * n > 1e-6),
            key=lambda s: abs(s - likely),
        )
        return spans[:1] + [span for span in spans[1:_COUNTS] if _within_reach(request, route, span)]
    if revolutions is not None:
        return [REVOLUTION * (revolutions + share) for share in (0.5, 0.15, 0.85)]
    # Within one revolution the orbit responds less than the averages promise, so larger angles are likelier.
    spans = [likely + REVOLUTION * share for share in (0.0, 0.25, -0.25, 0.5, 0.75, -0.5, 1.0)]
    return [span for span in spans if span > 0.05] + ([0.5] if likely < 0.3 else [])


def full_guesses(request: Request, engine: Engine, routes: list[Route]) -> Iterator[Guess]:
    for span in _spans(request, routes[0]):
        yield route_guess(request, engine, routes[0], span)


def mean_guesses(request: Request, engine: Engine, routes: list[Route]) -> Iterator[Guess]:
    for route in routes[:4]:
        yield route_guess(request, engine, route, likely_span(request, route), mean=True)
