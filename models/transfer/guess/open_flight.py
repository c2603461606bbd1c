"""The first guess of an escape or a capture, which no averaging can follow: thrust along the velocity."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.engine import Engine
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import Array, compiled
from extremal.models.core.trajectory import REVOLUTION, Guess
from extremal.models.transfer.request import Request

# A flight gives up after this many times the delta-v of stopping and of reaching the target's speed.
_MOST_DELTA_V = 3.0
_SAMPLES_A_STEP = 6
# The mesh also shares out the time and the delta-v among this many parts, for the slow turn far out.
_PARTS = 12


@dataclass(frozen=True, eq=False)
class GradedGuess(Guess):
    marks: Array

    def breaks(self) -> Array:
        return self.marks


@dataclass(frozen=True, eq=False)
class OpenFlight:
    """Rows of the six elements, the time and the delta-v, in the model's units. `sense` is -1 to brake."""

    elements: Array
    times: Array
    delta_v: Array
    sense: float

    @property
    def span(self) -> float:
        return float(self.elements[-1, 5] - self.elements[0, 5])

    def guess(self, request: Request, engine: Engine) -> Guess:
        def steer(states: Array) -> Array:
            f, g, cos, sin = states[:, 1], states[:, 2], np.cos(states[:, 5]), np.sin(states[:, 5])
            along = np.column_stack([f * sin - g * cos, 1 + f * cos + g * sin, 0 * f])
            return engine.controls(self.sense * along / np.linalg.norm(along, axis=1, keepdims=True))

        spent = request.craft.spent(request.goal, self.delta_v * request.units.speed)
        spent = spent / request.units.speed if request.craft.mass is None else spent
        knots = self.elements[:, 5] - self.elements[0, 5]
        marks = np.interp(np.linspace(0, self.times[-1], _PARTS + 1), self.times, knots)
        marks = marks[1:-1][np.minimum(np.diff(marks)[1:], np.diff(marks)[:-1]) < REVOLUTION]
        return GradedGuess(
            knots, np.column_stack([self.elements, engine.states(spent, self.times)]), steer, marks
        )


def _wanted_c3(request: Request) -> float:
    """That of the target, with what it leaves free as at the start."""
    target, units, (p, f, g, *_) = request.target, request.units, request.start
    if target.c3 is not None:
        return target.c3 / units.speed**2
    if target.a is not None:
        return -units.length / target.a
    if target.apoapsis is not None:
        return float(-2 / (target.apoapsis / units.length + p / (1 + np.hypot(f, g))))
    e = np.hypot(f, g) if target.e is None else target.e
    return float((e**2 - 1) / (p if target.p is None else target.p / units.length))


def _fly(request: Request, share: float) -> OpenFlight:
    """With that share of the thrust, until the energy is the target's."""
    from scipy.integrate import solve_ivp

    orbit, gained, craft, units = Orbit(), ca.SX.sym("delta_v"), request.craft, request.units
    c3 = (orbit.f**2 + orbit.g**2 - 1) / orbit.p
    first, wanted = float((np.sum(request.start[1:3] ** 2) - 1) / request.start[0]), _wanted_c3(request)
    sense = 1.0 if wanted >= first else -1.0
    wanted = first + sense * max(abs(wanted - first), 1e-2 * (abs(first) + 1e-2))
    push = (
        share
        * craft.acceleration
        / units.acceleration
        * ca.exp(gained * units.speed / craft.exhaust_velocity)
    )
    rates = orbit.rates(sense * push * orbit.local_velocity / ca.norm_2(orbit.local_velocity))
    stops = ca.fmin(sense * (wanted - c3), orbit.p - 0.03)
    function = compiled("flight", [ca.vertcat(orbit.elements, gained)], [ca.vertcat(rates, push, stops)])

    def values(_: float, y: Array) -> Array:
        return np.asarray(function(y).nonzeros())

    event: Any = lambda t, y: values(t, y)[7]  # noqa: E731
    event.terminal = True
    most = np.array([_MOST_DELTA_V * (1 + np.sqrt(abs(first)) + np.sqrt(abs(wanted))) * units.speed])
    longest = 0.999 * float(craft.burn_time(most)[0]) / share / units.time
    flown = solve_ivp(
        lambda t, y: values(t, y)[:7],
        (0, longest),
        np.append(request.start, 0.0),
        "DOP853",
        events=event,
        dense_output=True,
        rtol=1e-7,
        atol=1e-9,
    )
    assert flown.sol is not None
    steps = np.arange(len(flown.t))
    times = np.interp(np.linspace(0, steps[-1], _SAMPLES_A_STEP * steps[-1] + 100), steps, flown.t)
    rows = flown.sol(times).T
    return OpenFlight(rows[:, :6], times, rows[:, 6], sense)


def open_flight(request: Request) -> OpenFlight:
    """At full thrust, or with as much as fills the request's longest duration."""
    flight, share = _fly(request, 1.0), 1.0
    for _ in range(3 if request.goal.duration else 0):
        assert request.goal.duration is not None
        share *= flight.times[-1] * request.units.time / request.goal.duration[1]
        flight = _fly(request, share)
    return flight
