"""The first guess of an escape or a capture: a flight under feedback."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.engine import Engine
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import Array, compiled, evaluate
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import REVOLUTION, Guess, around_revolution, interpolate
from extremal.models.transfer.request import Request

# A flight gives up after this many times the delta-v of stopping and of reaching the target's speed.
_MOST_DELTA_V = 3.0
_SAMPLES_A_STEP, _MOST_STEPS = 8, 30_000
# Where the feedback is this much weaker than usual the thrust fades, since it would otherwise chatter.
_FADING = 0.03
# In a capture, the weight of the eccentricity beside the energy, and how near the flight comes to both.
_SHAPE_WEIGHT, _NEAR = 3.0, 0.03
# The mesh also shares out the time and the delta-v among this many parts, for the slow turn far out.
_PARTS = 12
# A revolution can be averaged if the next takes as long, within this share.
_STEADY = 0.08


@dataclass(frozen=True, eq=False)
class GradedGuess(Guess):
    marks: Array
    steady: tuple[float, float] = (0.0, 1.0)

    def breaks(self) -> Array:
        return self.marks

    def around(self, s: Array, fast_angle: int, angles: Array) -> tuple[Array, Array]:
        """Its states oscillate, so they are averaged over a revolution where there is room for one."""
        reach = np.minimum(np.pi, np.minimum(s, self.span - s))
        near = s[:, None] + reach[:, None] * np.linspace(-15 / 16, 15 / 16, 16)
        states = interpolate(near.ravel(), self.knots, self.states).reshape(*near.shape, -1).mean(axis=1)
        controls = self.steer(around_revolution(states, fast_angle, angles))
        return states, controls.reshape(len(s), len(angles), -1)


def _steady(knots: Array, times: Array) -> tuple[float, float]:
    """The whole revolutions around the quickest one whose periods change slowly, as fractions of the span."""
    periods = np.diff(np.interp(turns := np.arange(0, knots[-1], REVOLUTION), knots, times))
    if len(periods) < 3:
        return 0.0, 0.0
    abrupt = np.flatnonzero(np.abs(np.diff(np.log(periods))) > _STEADY)
    before, after = abrupt[abrupt < np.argmin(periods)], abrupt[abrupt >= np.argmin(periods)]
    first = turns[before[-1] + 2] / knots[-1] if len(before) else 0.0
    last = turns[after[0]] / knots[-1] if len(after) else 1.0
    return float(first), float(max(first, last))


@dataclass(frozen=True, eq=False)
class OpenFlight:
    """Rows of the six elements, the time and the delta-v, in the model's units, under the thrust alone.

    `steering` and `going` are functions of the elements. The flight ends where the second is zero.
    """

    elements: Array
    times: Array
    delta_v: Array
    steering: ca.Function
    going: ca.Function

    @property
    def span(self) -> float:
        return float(self.elements[-1, 5] - self.elements[0, 5])

    def _perturbed(self, start: Array, engine: Engine, form: MayerPhase) -> Array:
        """The same feedback in the problem's own equations, by Runge-Kutta steps that shorten far out."""
        elements, idle = form.y[:6], engine.controls(np.zeros((1, 3)))[0]
        controls = ca.DM((engine.controls(np.eye(3)) - idle).T) @ self.steering(elements) + idle
        w = 1 + elements[1] * ca.cos(elements[5]) + elements[2] * ca.sin(elements[5])
        rates = form.explicit(ca.substitute(form.rates, form.u, controls)) * w / ca.sqrt(w + 0.1)
        slope = compiled("slope", [form.y], [ca.substitute(rates, form.constants, ca.SX(form.values())) / 12])
        stages = [slope(form.y)]
        for share in (0.5, 0.5, 1):
            stages.append(slope(form.y + share * stages[-1]))
        after = form.y + ca.horzcat(*stages) @ ca.DM([1, 2, 2, 1]) / 6
        advance, rows = compiled("advance", [form.y], [after]).mapaccum(500), [start[None]]
        while rows[-1][-1, form.time_index] < 4 * self.times[-1]:
            more = np.vstack([rows[-1][-1], np.array(advance(rows[-1][-1])).T])
            left = evaluate(self.going, more[:, :6])[0][:, 0]
            if (ended := np.flatnonzero(~(left > 0))).size:
                if (last := ended[0]) and np.isfinite(left[last]):
                    more[last] += (more[last - 1] - more[last]) * left[last] / (left[last] - left[last - 1])
                    last += 1
                return np.vstack([*rows, more[1:last]])
            rows.append(more[1:])
        return np.vstack(rows)

    def guess(self, request: Request, engine: Engine, form: MayerPhase) -> Guess:
        def steer(states: Array) -> Array:
            directions = evaluate(self.steering, states[:, :6])[0]
            return engine.controls(directions / np.linalg.norm(directions, axis=1, keepdims=True))

        spent = request.craft.spent(request.goal, self.delta_v * request.units.speed)
        spent = spent / request.units.speed if request.craft.mass is None else spent
        states = np.column_stack([self.elements, engine.states(spent, self.times)])
        if request.forces or request.eclipse:
            states = rows if len(rows := self._perturbed(states[0], engine, form)) > _PARTS else states
        knots, times = states[:, 5] - states[0, 5], states[:, form.time_index]
        marks = np.interp(np.linspace(0, times[-1], _PARTS + 1), times, knots)
        marks = marks[1:-1][np.minimum(np.diff(marks)[1:], np.diff(marks)[:-1]) < REVOLUTION]
        steady = _steady(knots, times) if request.revolutions is None else (0.0, 0.0)
        return GradedGuess(knots, states, steer, marks, steady)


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
    """With that share of the thrust, along the velocity until the energy is the target's."""
    from scipy.integrate import DOP853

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
    direction, left, floor = sense * orbit.local_velocity, sense * (wanted - c3), 0.0
    if wanted < 0 and request.target.e is not None:
        # Braking along the velocity alone would leave the orbit eccentric.
        e, velocity = ca.sqrt(orbit.f**2 + orbit.g**2 + 1e-8), orbit.local_velocity
        errors, astray = ca.vertcat(c3 / wanted - 1, e - request.target.e), velocity * ca.sqrt(orbit.radius)
        direction = ca.tanh(errors[0] / _NEAR / 3) * velocity / ca.norm_2(velocity)
        direction -= _SHAPE_WEIGHT * errors[1] / e * (astray - ca.DM([0, 1, 0]))
        left, floor = ca.sumsqr(errors) - _NEAR**2, _FADING**2 * ca.sumsqr(errors)
        if request.revision < 3:
            # Saved results have their scales, and the span of their ephemerides, from Lyapunov's law.
            thrust, error = (
                ca.SX.sym("thrust", 3),
                errors[0] ** 2 + (orbit.f**2 + orbit.g**2 - request.target.e**2) ** 2,
            )
            direction = -ca.gradient(ca.jtimes(error, orbit.elements, orbit.change(thrust)), thrust)
            left, floor = error - _NEAR**2, _FADING**2 * error * orbit.p * orbit.sundman**2
    direction /= ca.sqrt(ca.sumsqr(direction) + floor)
    rates = ca.vertcat(orbit.rates(push * direction), push)
    state = ca.vertcat(orbit.elements, gained)
    motion, going = (
        compiled("motion", [state], [rates]),
        compiled("going", [orbit.elements], [ca.fmin(left, orbit.p - 0.03)]),
    )
    most = np.array([_MOST_DELTA_V * (1 + np.sqrt(abs(first)) + np.sqrt(abs(wanted))) * units.speed])
    longest = 0.999 * float(craft.burn_time(most)[0]) / share / units.time
    rows = [np.append(request.start, [0.0, 0.0])[None]]
    solver: Any = DOP853(
        lambda _, y: np.array(motion(y).nonzeros(), dtype=np.float64),
        0,
        np.append(request.start, 0.0),
        longest,
        rtol=1e-7,
        atol=1e-9,
    )
    while solver.status == "running" and len(rows) < _MOST_STEPS and not solver.step():
        path, times = solver.dense_output(), np.linspace(rows[-1][-1, 7], solver.t, _SAMPLES_A_STEP + 1)
        if arrived := bool(going(solver.y[:6]) < 0):
            fine = np.linspace(times[0], times[-1], 200)
            last = fine[max(1, int(np.argmax(evaluate(going, path(fine).T[:, :6])[0] < 0)))]
            times = np.linspace(times[0], last, _SAMPLES_A_STEP + 1)
        rows.append(np.column_stack([path(times[1:]).T, times[1:]]))
        if arrived:
            break
    flown, steering = (
        np.vstack(rows),
        compiled("steering", [orbit.elements], [direction]),
    )
    return OpenFlight(flown[:, :6], flown[:, 7], flown[:, 6], steering, going)


def open_flight(request: Request) -> OpenFlight:
    """At full thrust, or with as much as fills the request's longest duration."""
    flight, share = _fly(request, 1.0), 1.0
    for _ in range(3 if request.goal.duration else 0):
        assert request.goal.duration is not None
        share *= flight.times[-1] * request.units.time / request.goal.duration[1]
        flight = _fly(request, share)
    return flight
