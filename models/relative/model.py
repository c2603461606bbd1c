"""Relative motion about a circular orbit with freely steered thrust, in one leg or in two stages."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.engine import Engine, flight_time, make_engine
from extremal.models.astro.physics import Setting, State
from extremal.models.astro.spacecraft import Goal, Spacecraft
from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import Box, Throttled
from extremal.models.core.mission import Check, CheckKind, Integral, Mission, View
from extremal.models.core.ocp import CheckModel, Conditions, Constants, Ocp, Phase, Variable, one_phase
from extremal.models.core.trajectory import REVOLUTION, Samples, Trajectory
from extremal.models.inputs.table import Table
from extremal.models.relative import hill
from extremal.models.relative.min_effort import delta_v_bound, least_energy
from extremal.models.relative.plan import Foreseen, Plan, effort_plan, timed_plans
from extremal.models.relative.primer import flips, steering_rates
from extremal.models.relative.reference import two_body_miss
from extremal.models.relative.request import Request, read_request

_INTERVALS_A_REVOLUTION, _LEAST_INTERVALS = 10, 32
# How far the cost may lie from its convex bound, as a share of it: for an extremal, and a collocated path.
_GAP_LIMIT, _DIRECT_GAP_LIMIT = 1e-7, 1e-3
_RATE_SAMPLES_A_REVOLUTION = 400


@dataclass(frozen=True, eq=False)
class _Leg:
    """A plan to be solved, after the paths `before` and ahead of the plans `after`."""

    request: Request
    plan: Plan
    before: Sequence[tuple[Plan, Trajectory]] = ()
    after: Sequence[Plan] = ()

    @property
    def begin(self) -> float:
        return sum(path.span for _, path in self.before)

    @property
    def start(self) -> Array:
        if self.before:
            return np.asarray(self.before[-1][1].ends().states[1, :6])
        return self.request.start

    @property
    def craft(self) -> Spacecraft:
        """As the legs before, which are at full thrust, leave it."""
        craft, left = self.request.craft, 1 - self.request.thruster.flow * self.begin
        if craft.mass is None:
            return craft
        return replace(craft, mass=craft.mass * left, acceleration=craft.acceleration / left)

    @property
    def arrival(self) -> float:
        """When the last leg should end, counted from the start of this one."""
        return [self.plan, *self.after][-1].end - self.begin


def _engine(leg: _Leg, state: ca.SX, constants: Constants) -> Engine:
    """Its acceleration and direction have three components, whichever axes the leg uses."""
    request, plan, units = leg.request, leg.plan, leg.request.units
    goal = request.goal
    if goal.duration:
        goal = Goal(goal.minimize, (plan.window[0] * units.time, plan.window[1] * units.time))
    lateral = plan.part == "lateral"
    delta_v = plan.delta_v * units.speed
    setting = Setting(units, constants, flight_time(leg.craft, goal, units, delta_v))
    place = State(state[:3], state[3:], 1.0, setting.time.symbol)
    engine = make_engine(leg.craft, goal, setting, delta_v, place, axes=1 if lateral else 3)

    def spatial(vector: ca.SX) -> ca.SX:
        return column(0, 0, vector) if lateral else vector * ca.DM([1, 1, plan.part == "whole"])

    def reference(at: State) -> tuple[ca.SX, ca.SX]:
        acceleration, flow = engine.reference(at)
        return spatial(acceleration), flow

    return replace(
        engine,
        control=Box(engine.direction, -1.0, 1.0) if lateral else engine.control,
        acceleration=spatial(engine.acceleration),
        direction=spatial(engine.direction),
        reference=reference,
    )


def _check_model(leg: _Leg, engine: Engine, variables: Sequence[Variable], scale: ca.SX) -> CheckModel:
    """Hill's equations and a clock. Each miss is a share of the scale of its state."""
    request, sizes = leg.request, np.array([variable.scale for variable in variables])
    flown = ca.SX.sym("flown", 8)
    state, state_map = flown * scale, column(*(variable.symbol for variable in variables)) / scale
    push, flow = engine.reference(State(state[:3], state[3:6], engine.mass_share(state[6]), state[7]))

    def arrival(flown: Array) -> float:
        state = flown * sizes
        if leg.after:
            miss = hill.coast(request.target, state[7] - leg.arrival) - state[:6]
            return float(np.abs(miss * leg.plan.held / sizes[:6]).max())
        # An earlier leg's small miss is carried to the end, and keeps the scale that it had.
        earlier = [plan.scales(plan.states(path.ends().states[0, :6])) for plan, path in leg.before]
        return float(np.abs((state[:6] - request.target) / np.max([sizes[:6], *earlier], axis=0)).max())

    rates = column(hill.cartesian_rates(state[:6], push), flow, 1) / scale
    return CheckModel(flown, rates, state_map, ca.norm_inf(flown - state_map), arrival)


def _ocp(leg: _Leg, engine: Engine, state: ca.SX, constants: Constants, sizes: Array) -> Ocp:
    states = [*map(Variable, ca.vertsplit(state), sizes), engine.spent]
    scale = constants("scale", [variable.scale for variable in (*states, engine.time)])
    target = constants("target", leg.request.target)
    if leg.plan.staged:
        early = engine.time.symbol - constants("arrival", leg.arrival)
        target = ca.DM(hill.TO_CARTESIAN) @ hill.drift_expression(ca.DM(hill.TO_OFFSETS) @ target, early)
    held = np.flatnonzero(leg.plan.held).tolist()
    tie_break = None
    if leg.plan.tie_break:
        assert isinstance(engine.control, Throttled)
        weight = constants("tie_break", leg.plan.tie_break)
        tie_break = weight * engine.spent_rate * engine.control.throttle
    phase = Phase(
        time=engine.time,
        states=states,
        rates=column(hill.derived_rates(state, engine.acceleration), engine.spent_rate),
        controls=[engine.control],
        running_cost=tie_break,
        check_model=_check_model(leg, engine, [*states, engine.time], scale),
    )
    return one_phase(
        phase,
        start=Conditions(
            ca.vertsplit(column(state - constants("start", leg.start), engine.spent.symbol) / scale[:7])
        ),
        end=Conditions(
            [*ca.vertsplit(((state - target) / scale[:6])[held]), *engine.end.equalities],
            engine.end.inequalities,
        ),
        cost=engine.cost,
        cost_scale=engine.cost_scale,
        constants=constants,
    )


def _psi(costates: Array, plan: Plan) -> Array:
    """The costates of the offsets that a leg corrects, from those of its phase."""
    return np.asarray(costates[..., :6] @ hill.TO_CARTESIAN * plan.mask)


def _lower_bound(leg: _Leg, path: Trajectory) -> tuple[float, float] | None:
    """The path's cost and a global lower bound on it, in the model's units; None where none is known.

    The bounds on delta-v and energy hold for the duration that the path has.
    """
    request, plan, craft = leg.request, leg.plan, leg.request.craft
    if request.goal.minimize == "time":
        return leg.begin + path.span, plan.end
    ends, gain = path.ends(), request.aim(path.span)
    spent = float(ends.states[1, 6])
    if request.goal.minimize == "energy":
        assert craft.mass is not None and craft.power is not None
        rate = craft.mass * request.units.acceleration**2 * request.units.time / (2 * craft.power)
        return spent, 1 - 1 / (1 + rate * least_energy(gain, path.span).cost)
    if craft.mass is not None:
        return None
    costates = (
        plan.costate if plan.bounding is None else plan.bounding,
        _psi(ends.costates[0], plan),
        np.zeros(6),
    )
    return spent, max(delta_v_bound(psi, gain, path.span, request.thruster.initial) for psi in costates)


def _steering(leg: _Leg, path: Trajectory) -> dict[str, Any]:
    """The flips and the fastest steering of this leg and those before it, while the engine is on."""
    units, begin = leg.request.units, 0.0
    found: list[dict[str, float]] = []
    fastest = {"alpha": 0.0, "beta": 0.0}
    for plan, part in [*leg.before, (leg.plan, path)]:
        if part.span > 0:
            times, rates = flips(_psi(part.ends().costates[0], plan), part.span)
            count = _RATE_SAMPLES_A_REVOLUTION * math.ceil(part.span / REVOLUTION)
            grid = np.union1d(np.linspace(0, part.span, count), np.append(times, part.switches()))
            _, costates, controls = part.sample(grid)
            burning = controls[:, -1] > 1e-3 if leg.request.goal.minimize == "propellant" else grid >= 0
            kept = np.isin(times, grid[burning])
            found += [
                {"time": (begin + time) * units.time, "turn_rate": rate / units.time}
                for time, rate in zip(times[kept], rates[kept], strict=True)
            ]
            for name, values in steering_rates(_psi(costates[burning], plan)).items():
                fastest[name] = max(fastest[name], np.abs(values).max(initial=0) / units.time)
        begin += part.span
    return {"flips": found, **{f"greatest_{name}_rate": rate for name, rate in fastest.items()}}


def _details(leg: _Leg, path: Trajectory) -> dict[str, Any]:
    request, units = leg.request, leg.request.units
    parts = [*leg.before, (leg.plan, path)]
    details: dict[str, Any] = {
        "scheme": "staged" if request.staged else "joint",
        "mean_motion": request.reference.mean_motion,
        "length_unit": units.length,
    }
    if request.staged:
        spans = {plan.part: part.span * units.time for plan, part in parts}
        details["in_plane_duration"] = spans.get("in-plane", 0.0)
        details["lateral_duration"] = spans.get("lateral", 0.0)
    if request.goal.minimize == "propellant":
        details["singular"] = leg.plan.tie_break > 0
    if not np.isfinite(np.hstack(path.ends())).all():
        return details
    if known := _lower_bound(leg, path):
        timed = request.goal.minimize == "time"
        details["lower_bound"] = known[1] * (units.time if timed else request.craft.mass or units.speed)
    details |= _steering(leg, path)
    if not (units.canonical or leg.after):
        details["two_body_miss"] = two_body_miss(
            [p for _, p in parts], request.target, request.reference, units
        )
    return details


def _view(leg: _Leg, engine: Engine, state: ca.SX) -> View:
    units = leg.request.units
    length, angle, per_time = ("", "_rad", "") if units.canonical else ("_m", "_rad", "_rad_s")
    offsets, (radial, along, cross) = ca.DM(hill.TO_OFFSETS) @ state, ca.vertsplit(engine.direction)

    def derived(samples: Samples) -> Mapping[str, Array]:
        rates = steering_rates(_psi(samples.costates, leg.plan))
        return {f"{name}_rate{per_time}": values / units.time for name, values in rates.items()}

    return View(
        position=state[:3] * units.length,
        velocity=state[3:] * units.speed,
        throttle=engine.throttle,
        direction=engine.direction,
        mass=engine.mass,
        # Rounding can leave a coast with a delta-v just below zero.
        delta_v=engine.delta_v if isinstance(engine.delta_v, Integral) else ca.fmax(engine.delta_v, 0),
        revolutions=engine.time.symbol / REVOLUTION,
        columns={
            f"radial_offset{length}": offsets[0] * units.length,
            f"along_track_offset{length}": offsets[1] * units.length,
            f"amplitude{length}": ca.norm_2(offsets[2:4]) * units.length,
            f"lateral_amplitude{length}": ca.norm_2(offsets[4:6]) * units.length,
            f"alpha{angle}": ca.atan2(radial, along),
            f"beta{angle}": ca.atan2(cross, ca.sqrt(radial**2 + along**2)),
        },
        derived=derived,
        inertial=False,
    )


def _mission(leg: _Leg) -> Mission:
    request, plan, constants, state = leg.request, leg.plan, Constants(), hill.state_symbols()
    engine, likely = _engine(leg, state, constants), plan.states(leg.start)

    foreseen = Foreseen(request, plan, engine, leg.start)

    def checks(path: Trajectory) -> list[Check]:
        craft = leg.craft
        found = craft.mass_checks((craft.mass or 0) * (1 - float(path.ends().states[1, 6])))
        if path.span > 0 and (known := _lower_bound(leg, path)):
            gap = abs(known[0] - known[1]) / (known[1] or engine.cost_scale)
            # A bound for the path's own duration says nothing of the others that are allowed.
            ranged = request.goal.duration is not None and request.goal.duration[0] < request.goal.duration[1]
            kind = CheckKind.MODEL if ranged else CheckKind.CERTIFICATE
            found.append(Check("global optimum", gap, _GAP_LIMIT if path.exact else _DIRECT_GAP_LIMIT, kind))
        return found

    then: Callable[[Trajectory], Mission] | None = None
    if leg.after:

        def then(path: Trajectory) -> Mission:
            return _mission(_Leg(request, leg.after[0], [*leg.before, (plan, path)], leg.after[1:]))

    return Mission(
        ocp=_ocp(leg, engine, state, constants, plan.scales(likely)),
        guesses=lambda: [foreseen],
        views=[_view(leg, engine, state)],
        units=request.units,
        states=[*hill.state_quantities(request.units), engine.spent_quantity],
        cost=engine.cost_quantity,
        least_time=None if plan.least_time is None else plan.least_time * request.units.time,
        checks=checks,
        details=lambda path: _details(leg, path),
        then=then,
        mesh=max(_LEAST_INTERVALS, math.ceil(_INTERVALS_A_REVOLUTION * (plan.end - plan.begin) / REVOLUTION)),
    )


def read_mission(problem: Table) -> Mission:
    request = read_request(problem)
    first, *after = [effort_plan(request)] if request.goal.duration else timed_plans(request)
    return _mission(_Leg(request, first, (), after))
