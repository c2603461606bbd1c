"""All that is estimated of a transfer before it is stated: its size, where to aim, and the first guesses."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import Array
from extremal.models.core.errors import InputError
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import REVOLUTION, Guess
from extremal.models.transfer.guess import along_route
from extremal.models.transfer.guess.drift import with_drift_orbit
from extremal.models.transfer.guess.open_flight import open_flight
from extremal.models.transfer.guess.route import Route, destination, routes, secular_rates
from extremal.models.transfer.ranges import within
from extremal.models.transfer.request import MOST_REVOLUTIONS, Request
from extremal.models.transfer.satellite import satellite_at

# The time of arrival and the target's place then depend on each other, and are worked out in turn this often.
_AIMS = 4


class Plan(NamedTuple):
    """In the model's units. `elements` are the five slow ones on the way. Open ends have no `routes`."""

    request: Request
    span: float
    delta_v: float
    elements: Array
    guesses: Callable[[Engine, MayerPhase], Iterable[Guess]]
    routes: list[Route]


def _aimed(request: Request, time: float) -> Request:
    """The request whose `target` is its arrival as that stands at `time`, with one value for each range."""
    end, mu = request.arrival, request.body.mu
    if end is None:
        return request
    if end.satellite:
        request = replace(request, target=satellite_at(request, end, time), aim_time=time)
        elements = destination(request)[None, :5]
        apse, node = (float(rate[0]) / request.units.time for rate in secular_rates(request, elements))
        motion = np.sqrt(mu / (request.target.a or np.nan) ** 3) + 2 * apse - node
        return replace(request, node_rate=node * request.axes[2, 2], place_rate=motion)
    target = within(end.orbit, end.ranges, mu, *request.origin_state)
    if target.raan is not None:
        target = replace(target, raan=target.raan + end.node_rate * time)
    if not end.meridian:
        return replace(request, target=target, aim_time=time, node_rate=end.node_rate)
    axes, spin, longitude = end.meridian
    angle = spin * time + (np.mean(end.ranges["longitude"]) if longitude is None else longitude)
    x, y, _ = np.array([np.cos(angle), np.sin(angle), 0]) @ axes
    target = replace(target, true_longitude=float(np.arctan2(y, x)))
    return replace(request, target=target, aim_time=time, node_rate=end.node_rate, place_rate=spin)


def _sized(request: Request, delta_v: float) -> Request:
    """For a least thrust, the request with an engine that gives `delta_v` in the duration."""
    if request.goal.minimize != "thrust" or request.goal.duration is None:
        return request
    craft = request.craft
    share = float(craft.burn_time(np.array([delta_v * request.units.speed]))[0]) / request.goal.duration[1]
    return replace(request, craft=replace(craft, acceleration=craft.acceleration * share))


def _refuse_if_too_long(request: Request, span: float) -> None:
    if span > REVOLUTION * MOST_REVOLUTIONS:
        engine = "spacecraft.thrust" if request.craft.mass else "spacecraft.acceleration"
        raise InputError(
            "duration" if request.goal.duration else engine,
            f"makes a transfer of about {span / REVOLUTION:.3g} revolutions; "
            f"the limit is {MOST_REVOLUTIONS:,}",
        )


def _open_plan(request: Request) -> Plan:
    units, duration, flying = request.units, request.goal.duration, request
    if request.goal.minimize in ("thrust", "energy") and duration:
        flying = replace(request, craft=replace(request.craft, acceleration=units.speed / duration[1]))
    # A spiral between a circle and escape sweeps about a quarter of gravity over the thrust, in radians.
    lowest = min(1.0, (request.target.a or np.inf) / units.length)
    slowest = 1 / (duration[1] / units.time) if duration else flying.craft.acceleration / units.acceleration
    _refuse_if_too_long(
        request, 0.25 / lowest**2 / slowest if np.hypot(*request.start[1:3]) < 1 or lowest < 1 else 0
    )
    flight = open_flight(flying)
    request = _sized(request, flight.delta_v[-1])
    return Plan(
        request,
        flight.span,
        float(flight.delta_v[-1]),
        flight.elements[:, :5],
        lambda engine, form: [flight.guess(request, engine, form)],
        [],
    )


def plan_of(request: Request) -> Plan:
    duration = request.goal.duration
    request = _aimed(request, duration[1] if duration else 0.0)
    if request.is_open:
        return _open_plan(request)
    ways = with_drift_orbit(request, routes(request))
    for _ in range(_AIMS if request.arrival and request.arrival.moves and not duration else 0):
        _refuse_if_too_long(request, along_route.likely_span(request, ways[0]))
        request = _aimed(request, float(ways[0].times(request)[-1]) * request.units.time)
        ways = with_drift_orbit(request, routes(request))
    span, delta_v = along_route.likely_span(request, ways[0]), along_route.likely_delta_v(request, ways[0])
    _refuse_if_too_long(request, span)
    request = _sized(request, delta_v)
    return Plan(
        request,
        span,
        delta_v,
        ways[0].elements,
        lambda engine, _: along_route.full_guesses(request, engine, ways),
        ways,
    )
