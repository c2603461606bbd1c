"""Intercept by an impulse and a constant acceleration along one axis: two parameters, and no control."""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.errors import InputError
from extremal.models.core.mission import Check, CheckKind, Mission, Quantity, Units, View
from extremal.models.core.ocp import CheckModel, Conditions, Constants, Ocp, Phase, Variable, one_phase
from extremal.models.core.trajectory import REVOLUTION, Guess, Trajectory
from extremal.models.inputs.table import Table
from extremal.models.relative import hill
from extremal.models.relative.fixed_axis_solution import AXES, Intercept, grid, responses, singular_durations
from extremal.models.relative.reference import Reference, read_reference, read_state, span_text, two_body_miss

# The search of a range takes time in proportion to the square of its revolutions.
MOST_REVOLUTIONS = 100
# Below this many radians the two controls act so alike that rounding cannot tell them apart.
_LEAST_DURATION = 1e-3
_INTERVALS_A_REVOLUTION, _LEAST_INTERVALS = 24, 16
# A cross-track miss below this share of the offsets is within what the flight check allows.
_CROSS_TRACK_TOLERANCE = 1e-8
# Departures from the closed form, as shares of the delta-v: for an extremal, and for a collocated path.
_CLOSED_FORM_LIMIT, _DIRECT_CLOSED_FORM_LIMIT = 1e-8, 1e-4
# A delta-v below this share of the whole, or of the offsets, is that of a coast.
_IDLE = 1e-9
# Durations are offered in place of a singular one if they are this many radians clear of it.
_CLEARANCE = 0.3


@dataclass(frozen=True, eq=False)
class _Request:
    """In the model's units. The cheapest duration is `best`, and it is sought within `window`."""

    intercept: Intercept
    reference: Reference
    units: Units
    best: float
    window: tuple[float, float]

    @property
    def cost(self) -> float:
        return float(self.intercept.cost(np.array([self.best]))[0])

    @property
    def cost_scale(self) -> float:
        """The cost; or a small share of the offsets over the time, if a coast all but hits the target."""
        return max(self.cost, 1e-3 / max(self.best, 1))


def _singular(intercept: Intercept, duration: float, units: Units) -> InputError:
    singular = singular_durations(intercept.axis, duration - REVOLUTION, duration + REVOLUTION)
    times = grid(duration - 4 * _CLEARANCE, duration + 4 * _CLEARANCE)
    times = times[np.abs(times[:, None] - singular).min(axis=1) > _CLEARANCE]
    offers = np.array([times[times < duration].max(), times[times > duration].min()])
    speed = "" if units.canonical else " m/s"
    usable = " and ".join(
        f"{time * units.time:.6g}{'' if units.canonical else ' s'} (delta-v {cost * units.speed:.3g}{speed})"
        for time, cost in zip(offers, intercept.cost(offers), strict=True)
    )
    return InputError(
        "duration",
        f"{span_text(duration, units)} is singular for the {intercept.axis} axis: the impulse and the "
        f"acceleration then move the craft along one line. Usable durations near it are {usable}; "
        "or give a range, and the cheapest is chosen",
    )


def _cross_track(intercept: Intercept, duration: float, units: Units) -> InputError:
    passes = intercept.cross_track_times(max(duration - REVOLUTION, _LEAST_DURATION), duration + REVOLUTION)
    nearest = np.sort(passes[np.argsort(np.abs(passes - duration))[:2]])
    miss = abs(intercept.miss(np.array([duration]))[2, 0]) * units.length
    chance = f", or arrive at {' or '.join(span_text(t, units) for t in nearest)}" if len(nearest) else ""
    return InputError(
        "start" if intercept.start[[2, 5]].any() else "target.position",
        f"the {intercept.axis} axis lies in the orbit's plane and cannot correct a cross-track offset, which "
        f"would be {miss:.6g}{'' if units.canonical else ' m'} on arrival. Set the cross-track components "
        f'to zero{chance}, or use model = "relative-motion"',
    )


def _durations(
    intercept: Intercept, shortest: float, longest: float, units: Units
) -> tuple[float, float, float]:
    """The cheapest duration, and the range about it in which the solver may move."""
    offset = max(np.abs(intercept.start[[2, 5]]).max(), abs(intercept.target[2])) > _CROSS_TRACK_TOLERANCE / 3
    if shortest < longest and not offset:
        if not (found := intercept.cheapest(shortest, longest)):
            raise _singular(intercept, longest, units)
        free = intercept.cost(np.array(found[:1]))[0] < _IDLE
        return (found[0], found[0], found[0]) if free else found
    times = np.append([shortest, longest], intercept.cross_track_times(shortest, longest))
    times = times[np.abs(intercept.miss(times)[2]) <= _CROSS_TRACK_TOLERANCE]
    if not len(times):
        raise _cross_track(intercept, longest, units)
    if not len(usable := intercept.usable(times)):
        raise _singular(intercept, float(times[0]), units)
    best = float(usable[np.argmin(intercept.cost(usable))])
    return best, best, best


def _read_request(problem: Table) -> _Request:
    problem.allow(
        "name", "model", "units", "minimize", "axis", "duration", "body", "reference", "start", "target"
    )
    problem.choice("minimize", ("propellant",), "propellant")
    axis = problem.choice("axis", AXES)
    reference = read_reference(problem)
    shortest, longest = (time * reference.mean_motion for time in problem.interval("duration", "time"))
    start = read_state(problem.table("start", required=True), reference)
    table = problem.table("target")
    if table.has("velocity"):
        raise table.error("velocity", 'is free in an intercept; remove it, or use model = "relative-motion"')
    table.allow("position")
    target = read_state(table, reference)[:3]
    length = float(np.abs([*start, *target]).max()) or 1.0
    units = Units(length, 1 / reference.mean_motion, problem.canonical)
    if longest > REVOLUTION * MOST_REVOLUTIONS:
        raise problem.error(
            "duration", f"is {longest / REVOLUTION:.4g} revolutions; the limit is {MOST_REVOLUTIONS}"
        )
    if longest < _LEAST_DURATION:
        raise problem.error(
            "duration",
            f"is so short that the orbit cannot bend the path off the axis; give at least "
            f"{span_text(_LEAST_DURATION, units)}",
        )
    intercept = Intercept(axis, start / length, target / length)
    best, after, before = _durations(intercept, max(shortest, _LEAST_DURATION), longest, units)
    return _Request(intercept, reference, units, best, (after, before))


def _axis(name: str, time: ca.SX | float) -> ca.SX:
    """In the Hill frame, against which an inertial axis turns backwards."""
    return column(ca.sin(time), ca.cos(time), 0) if name == "inertial" else column(*AXES[name], 0)


def _guess(request: _Request) -> Guess:
    """The closed form's path, for the scales and the first guess."""
    intercept = request.intercept
    impulse, steady = intercept.controls(np.array([request.best]))[:, 0]
    times = np.linspace(0, request.best, 100 * math.ceil(request.best / REVOLUTION))
    states = hill.coast(intercept.start, times)
    impulsive, push = responses(intercept.axis, times)
    forced = (impulse * impulsive + steady * push).T
    states[:, [0, 1, 3, 4]] += np.hstack([forced, np.gradient(forced, times, axis=0, edge_order=2)])
    parameters = np.tile([impulse, steady, abs(impulse), abs(steady)], (len(times), 1))
    rows = np.column_stack([states, parameters, times])
    return Guess(times, rows, lambda states: states[:, :0])


def _check_model(request: _Request, stated: ca.SX, time: ca.SX, steady: ca.SX) -> CheckModel:
    """Hill's Cartesian equations, with the axis as a state. Misses are shares of the offsets given."""
    intercept = request.intercept
    state, axis = ca.SX.sym("state", 6), ca.SX.sym("axis", 3)
    turning = -ca.cross(ca.DM([0, 0, 1]), axis) * (intercept.axis == "inertial")
    state_map = column(stated, _axis(intercept.axis, time))
    return CheckModel(
        states=column(state, axis),
        rates=column(hill.cartesian_rates(state, steady * axis), turning),
        state_map=state_map,
        miss=ca.norm_inf(state - state_map[:6]) / ca.fmax(1, ca.norm_inf(state)),
        arrival=lambda flown: float(np.abs(flown[:3] - intercept.target).max()),
    )


def _ocp(request: _Request, state: ca.SX, guess: Guess) -> Ocp:
    """The cost |dv| + |u| T has kinks, so bounds on |dv| and |u| are parameters too, and are minimised."""
    intercept, constants = request.intercept, Constants()
    time = Variable(ca.SX.sym("time"), request.best)
    sizes = [request.cost_scale, request.cost_scale / request.best] * 2
    names = ("impulse", "acceleration", "impulse_size", "acceleration_size")
    parameters = [Variable(ca.SX.sym(name), size) for name, size in zip(names, sizes, strict=True)]
    impulse, steady, impulse_size, steady_size = (parameter.symbol for parameter in parameters)
    states = list(map(Variable, ca.vertsplit(state), np.abs(guess.states[:, :6]).max(axis=0, initial=1.0)))
    scale = constants("scale", [variable.scale for variable in (*states, *parameters)])
    start = constants("start", intercept.start) + column(0, 0, 0, impulse * _axis(intercept.axis, 0.0))
    equalities = ca.vertsplit((state[:2] - constants("target", intercept.target[:2])) / scale[:2])
    signed, bounds = column(impulse, steady) / scale[6:8], column(impulse_size, steady_size) / scale[8:]
    shortest, longest = ca.vertsplit(constants("duration", request.window))
    inequalities = []
    if request.window[0] == request.window[1]:
        # The target then fixes both parameters, so their signs are known and a kink would only be degenerate.
        signs = constants("signs", np.where(guess.states[0, 6:8] < 0, -1, 1))
        equalities += [*ca.vertsplit(signs * signed - bounds), time.symbol / longest - 1]
    else:
        inequalities = ca.vertsplit(column(signed - bounds, -signed - bounds, time.symbol / longest - 1))
        inequalities.append((shortest - time.symbol) / longest)
    phase = Phase(
        time=time,
        states=states,
        rates=hill.derived_rates(state, steady * _axis(intercept.axis, time.symbol)),
        controls=[],
        parameters=parameters,
        check_model=_check_model(request, state, time.symbol, steady),
    )
    return one_phase(
        phase,
        start=Conditions(ca.vertsplit((state - start) / scale[:6])),
        end=Conditions(equalities, inequalities),
        cost=impulse_size + steady_size * time.symbol,
        cost_scale=request.cost_scale,
        constants=constants,
    )


def _controls(path: Trajectory) -> Array:
    """dv and u."""
    return np.asarray(path.ends().states[1, 6:8])


def _checks(request: _Request, path: Trajectory) -> list[Check]:
    """The parameters against the closed form at the path's duration, and the cost against its least."""
    limit = _CLOSED_FORM_LIMIT if path.exact else _DIRECT_CLOSED_FORM_LIMIT
    found, weights = _controls(path), np.array([1, path.span])
    apart = np.abs(found - request.intercept.controls(np.array([path.span]))[:, 0]) @ weights
    excess = np.abs(found) @ weights - request.cost
    return [
        Check("closed form", float(apart) / request.cost_scale, limit),
        Check("global optimum", float(abs(excess)) / request.cost_scale, limit, CheckKind.CERTIFICATE),
    ]


def _details(request: _Request, path: Trajectory) -> dict[str, Any]:
    intercept, units = request.intercept, request.units
    impulse, steady = _controls(path)
    final = path.ends().states[1, :6]
    details: dict[str, Any] = {
        "axis": intercept.axis,
        "mean_motion": request.reference.mean_motion,
        "impulse": impulse * units.speed,
        "acceleration": steady * units.acceleration,
        "arrival_velocity": final[3:] * units.speed,
        "singular_durations": singular_durations(intercept.axis, 0, request.best + REVOLUTION) * units.time,
    }
    if not units.canonical:
        details["two_body_miss"] = two_body_miss(
            [path], np.append(intercept.target, final[3:]), request.reference, units
        )
    return details


def read_mission(problem: Table) -> Mission:
    request, state = _read_request(problem), hill.state_symbols()
    units, guess = request.units, _guess(request)
    ocp = _ocp(request, state, guess)
    (phase,) = ocp.phases
    time, (impulse, steady) = phase.time.symbol, (p.symbol for p in phase.parameters[:2])
    burning = ca.fabs(steady) * request.best > _IDLE * request.cost_scale
    speed, acceleration = ("m/s", units.speed), ("m/s^2", units.acceleration)
    return Mission(
        ocp=ocp,
        guesses=lambda: [guess],
        views=[
            View(
                position=state[:3] * units.length,
                velocity=state[3:] * units.speed,
                throttle=burning,
                direction=ca.if_else(burning * steady < 0, -1, 1) * _axis(request.intercept.axis, time),
                delta_v=(ca.fabs(impulse) + ca.fabs(steady) * time) * units.speed,
                revolutions=time / REVOLUTION,
                inertial=False,
            )
        ],
        units=units,
        states=[
            *hill.state_quantities(units),
            *(
                Quantity(parameter.symbol.name(), *unit)
                for parameter, unit in zip(phase.parameters, [speed, acceleration] * 2, strict=True)
            ),
        ],
        cost=Quantity("delta_v", *speed),
        checks=lambda path: _checks(request, path),
        details=lambda path: _details(request, path),
        mesh=max(_LEAST_INTERVALS, math.ceil(_INTERVALS_A_REVOLUTION * request.best / REVOLUTION)),
    )
