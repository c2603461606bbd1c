"""A three-body flight as phases: one in the rotating frame, and a spiral at any end that needs one.

The phases meet at a fixed share of the duration, or for a long spiral, at a fixed longitude near that share.
Otherwise a small change of the duration would carry the junction far round its orbit. Neither rule binds the
path in any way, so its costates pass smoothly.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.engine import make_engine
from extremal.models.astro.physics import Setting, State
from extremal.models.core.arrays import Array, accumulated, column
from extremal.models.core.controls import Throttled
from extremal.models.core.mission import Check, Integral, Mission, Quantity, Search, View
from extremal.models.core.ocp import (
    Conditions,
    Constants,
    Endpoint,
    Ocp,
    PathConstraint,
    Phase,
    PointCondition,
    Side,
    Variable,
)
from extremal.models.core.trajectory import (
    REVOLUTION,
    Multiphase,
    Path,
    Rewound,
    Tabulated,
    Trajectory,
    interpolate,
)
from extremal.models.inputs.table import Table
from extremal.models.three_body.bundles import DELTA_V, THRUST, TIME
from extremal.models.three_body.check_model import inertial_check_model
from extremal.models.three_body.request import Voyage, read_voyage
from extremal.models.three_body.sketches import Sketch, sketches
from extremal.models.three_body.spiral import Spiral, SpiralPhase
from extremal.models.three_body.system import acceleration, jacobi, sundman, tides

# Guesses in a batch, the batches, and the span of s in an interval of their meshes.
_BATCH, _BATCHES, _SPACING = 20, 3, 0.5
# A batch has about this many revolutions of spirals at most, and no flight may have more than the second.
_BATCH_REVOLUTIONS, _MOST_REVOLUTIONS = 300, 1500
# The three-body part lasts at least this long after a spiral about each body, and a phase has at least this
# share.
_SHORTEST_CORE, _LEAST_SHARE = (1.3, 0.4), 0.03
# With no surface, the NLP keeps this share of a body's own unit of length from it.
_CORE = 0.008
_LONG_SPIRAL = 10 * REVOLUTION
_ORBIT_LIMIT = 1e-8
_ADVICE = "The engine may be too weak for that duration; allow more time, or give a range"


def _shares(voyage: Voyage) -> Array:
    """Of the duration, for the spirals at the start and the target."""
    wanted = voyage.delta_v[[0, 2]] / voyage.delta_v.sum()
    shortest = sum(_SHORTEST_CORE[end.spiral.body] for end in voyage.ends if end.spiral)
    room = np.clip(1 - shortest / voyage.duration, 0, 1 - _LEAST_SHARE)
    if (
        all(end.spiral for end in voyage.ends)
        and len({end.spiral.body for end in voyage.ends if end.spiral}) == 1
    ):
        return np.full(2, (1 - _LEAST_SHARE / 3) / 2)
    shares = np.maximum(wanted * min(1.0, room / max(wanted.sum(), 1e-9)), _LEAST_SHARE)
    return np.where([bool(end.spiral) for end in voyage.ends], shares, 0.0)


def _swept(spiral: Spiral, time: float) -> float:
    """Roughly the angle, if the circular speed changes evenly."""
    inner, outer = spiral.speeds
    return (inner + outer) * (inner**2 + outer**2) / 4 * time


class _Flight:
    """Every phase has the same parameters: the places on periodic ends, and with a spiral, the duration."""

    def __init__(self, voyage: Voyage) -> None:
        self.voyage, system, constants = voyage, voyage.system, Constants()
        time = Variable(ca.SX.sym("time"), voyage.duration)
        self.setting = setting = Setting(system.units, constants, time)
        r, v = (ca.vertcat(*(ca.SX.sym(prefix + axis) for axis in "xyz")) for prefix in ("", "v"))
        delta_v = system.units.speed * min(
            voyage.least_delta_v if voyage.goal.duration else np.inf, voyage.acceleration * voyage.duration
        )
        self.engine = engine = make_engine(
            voyage.craft, voyage.goal, setting, delta_v, State(r, v, 1.0, time.symbol)
        )
        self.mass_ratio, self.motion, self.shares = (
            constants("mass_ratio", system.mass_ratio),
            column(r, v),
            _shares(voyage),
        )
        self.places = {
            side: Variable(ca.SX.sym(f"{side.name.lower()}_phase"), np.pi)
            for side in Side
            if voyage.ends[side].orbit
        }
        self.arrival = [Variable(ca.SX.sym("duration"), time.scale)] * bool(self.shares.any())
        parameters = [*self.places.values(), *self.arrival]
        self.angles = {
            side: _swept(end.spiral, self.shares[side] * voyage.duration)
            for side, end in zip(Side, voyage.ends, strict=True)
            if end.spiral
        }
        self.spirals = {
            side: SpiralPhase(spiral, engine, setting, parameters, self._axes_times(side), angle)
            for side, angle in self.angles.items()
            if (spiral := voyage.ends[side].spiral)
        }
        self.core = Phase(
            time=time,
            states=[*(Variable(symbol, voyage.size) for symbol in self.motion.elements()), engine.spent],
            rates=column(v, acceleration(self.mass_ratio, r, v) + engine.acceleration, engine.spent_rate),
            controls=[engine.control],
            parameters=parameters,
            path_constraints=[self._floor(body, r) for body in (0, 1)],
            sundman=sundman(self.mass_ratio, r),
            check_model=inertial_check_model(system.mass_ratio, engine, setting, self.motion),
        )

    def _aligned(self, side: Side) -> float:
        """The share of the duration at which that spiral's axes are the rotating ones."""
        return float(abs(side - self.shares[side]) if self._spiral(side).turns else side)

    def _axes_times(self, side: Side) -> tuple[ca.SX, ca.SX]:
        duration = self.arrival[0].symbol
        stated = int(side) * duration
        if not self._spiral(side).turns:
            return stated, stated
        return self.setting.constants("aligned", self._aligned(side)) * duration, stated

    def _floor(self, body: int, r: ca.SX) -> PathConstraint:
        voyage, system = self.voyage, self.voyage.system
        nearest = min(
            system.distances(end.orbit.points if end.orbit else end.state[None])[:, body].min()
            for end in voyage.ends
        )
        floor = voyage.floors[body] or min(_CORE * np.cbrt(system.masses[body]), nearest / 2)
        square = ca.sumsqr(r - ca.vertcat(body - self.mass_ratio, 0, 0))
        below = -ca.log(square / self.setting.constants("floor", floor**2)) / 2
        return PathConstraint(
            f"{system.names[body]}'s altitude",
            below,
            None,
            not voyage.floors[body],
            floor * system.units.length,
        )

    def _view(self, motion: ca.SX, direction: ca.SX, revolutions: ca.SX | Integral) -> View:
        engine, units, system = self.engine, self.setting.units, self.voyage.system
        distances = {
            f"{name}_distance{'' if units.canonical else '_m'}": ca.norm_2(motion[:3] - centre) * units.length
            for name, centre in zip(system.names, system.centres, strict=True)
        }
        return View(
            position=motion[:3] * units.length,
            velocity=motion[3:] * units.speed,
            throttle=engine.throttle,
            direction=direction,
            mass=engine.mass,
            delta_v=engine.delta_v,
            revolutions=revolutions,
            columns={"jacobi": jacobi(self.mass_ratio, motion[:3], motion[3:]), **distances},
            inertial=False,
            states=None if motion is self.motion else motion,
        )

    def _angular_rate(self) -> ca.SX:
        """Inertial, about the body with the stronger tide."""
        r, v, rates = self.motion[:3], self.motion[3:], []
        for centre in self.voyage.system.centres:
            away = r - centre
            momentum = ca.cross(away, v + ca.vertcat(-away[1], away[0], 0))
            rates.append(ca.norm_2(momentum) / ca.sumsqr(away))
        first, second = tides(self.mass_ratio, r)
        return ca.if_else(first > second, *rates)

    def _end(self, side: Side) -> Conditions:
        end = self.voyage.ends[side]
        if side in self.spirals:
            return self.spirals[side].end
        wanted = (
            end.orbit.series(self.places[side].symbol)
            if end.orbit
            else self.setting.constants("end", end.state)
        )
        return Conditions(ca.vertsplit(self.motion - wanted))

    def _points(self, phases: list[Phase], motions: list[ca.SX]) -> Iterator[PointCondition]:
        engine, (first, last), time = self.engine, map(self._end, Side), self.engine.time
        fresh = [engine.spent.symbol / engine.spent.scale, time.symbol / time.scale]
        yield PointCondition(
            [Endpoint(0, Side.START)], replace(first, equalities=[*first.equalities, *fresh])
        )
        for index, (outer, spiral) in enumerate(self.spirals.items()):
            ends, values = [], []
            for number, side in ((index, Side.END), (index + 1, Side.START)):
                variables = phases[number].variables
                own, symbols = (
                    column(*(v.symbol for v in variables)),
                    ca.SX.sym(side.name.lower(), len(variables)),
                )
                ends.append(Endpoint(number, side, symbols))
                values.append(
                    ca.substitute(
                        column(motions[number], own[6:] / [v.scale for v in variables[6:]]), own, symbols
                    )
                )
            yield PointCondition(ends, Conditions(ca.vertsplit(values[1] - values[0])))
            if self.angles[outer] > _LONG_SPIRAL:
                yield PointCondition(
                    [Endpoint(index + outer, Side(1 - outer))], Conditions([ca.sin(spiral.longitude)])
                )
                continue
            share = self.setting.constants("share", abs(outer - self.shares[outer]))
            due = time.symbol - share * self.arrival[0].symbol
            yield PointCondition([Endpoint(index, Side.END)], Conditions([due / time.scale]))
        timed = [(time.symbol - duration.symbol) / time.scale for duration in self.arrival]
        arrival = Conditions(
            [*last.equalities, *timed, *engine.end.equalities], [*last.inequalities, *engine.end.inequalities]
        )
        yield PointCondition([Endpoint(len(phases) - 1, Side.END)], arrival, engine.cost)

    @cached_property
    def mission(self) -> Mission:
        voyage, engine, units = self.voyage, self.engine, self.setting.units
        parts = [
            (
                self.core,
                self.motion,
                self._view(self.motion, engine.direction, Integral(self._angular_rate() / REVOLUTION)),
            )
        ]
        for side, spiral in self.spirals.items():
            other = self._floor(1 - self._spiral(side).body, spiral.motion[:3])
            phase = replace(
                spiral.phase,
                path_constraints=[*spiral.phase.path_constraints, *[other] * (not other.safeguard)],
            )
            view = self._view(spiral.motion, spiral.direction, spiral.longitude / REVOLUTION)
            parts.insert(len(parts) * side, (phase, spiral.motion, view))
        phases, motions, views = map(list, zip(*parts, strict=True))
        revolutions = sum(self.angles.values()) / REVOLUTION
        batch = int(np.clip(_BATCH_REVOLUTIONS / max(revolutions, 1) // 2 * 2, 2, _BATCH))
        too_many = (
            f"the spirals would take about {revolutions:,.0f} revolutions, and the limit is "
            f"{_MOST_REVOLUTIONS:,}; solve their inner part as a transfer, and start from its end"
        )
        return Mission(
            ocp=Ocp(phases, list(self._points(phases, motions)), engine.cost_scale, self.setting.constants),
            guesses=lambda: islice(filter(None, map(self._guess, sketches(voyage))), batch * _BATCHES),
            search=Search(batch, _SPACING, self._family, self._neighbours),
            views=views,
            units=units,
            states=[
                *(Quantity(axis, "m", units.length) for axis in "xyz"),
                *(Quantity(f"v{axis}", "m/s", units.speed) for axis in "xyz"),
                engine.spent_quantity,
                *(Quantity(place.symbol.name(), "rad") for place in self.places.values()),
                *[Quantity("duration", "s", units.time)] * len(self.arrival),
            ],
            cost=engine.cost_quantity,
            least_time=0.0 if voyage.goal.duration else None,
            least_cost=0.0,
            checks=self._checks,
            details=self._details,
            warnings=lambda: voyage.warnings,
            obstacle=too_many if revolutions > _MOST_REVOLUTIONS else None,
            advice=_ADVICE if voyage.goal.duration else None,
            optima=2,
        )

    def _spiral(self, side: Side) -> Spiral:
        spiral = self.voyage.ends[side].spiral
        assert spiral is not None
        return spiral

    def _junction(self, side: Side, rows: Array) -> float:
        """The time at which a sketch with those `rows` passes between that spiral and the three-body part."""
        times = rows[:, TIME]
        due = float(times[-1] * abs(side - self.shares[side]))
        if self.angles[side] > _LONG_SPIRAL and (own := (times > due) == bool(side)).any():
            elements = self._spiral(side).elements_of(
                rows[own, :6], times[own] - times[-1] * self._aligned(side)
            )
            halves = np.maximum.accumulate(np.unwrap(elements[:, 5])) / np.pi
            wanted = np.ceil(halves[0]) if side else np.floor(halves[-1])
            if halves[0] < wanted < halves[-1]:
                return float(np.interp(wanted, halves, times[own]))
        return due

    def _guess(self, sketch: Sketch) -> Path | None:
        """Cut into the phases. None if a spiral's part of it does not wind about its body."""
        voyage, engine, rows = self.voyage, self.engine, sketch.rows.copy()
        units, duration = self.setting.units, rows[-1, TIME]
        if voyage.goal.duration:
            rows[:, TIME] *= (
                duration := float(np.clip(duration, *np.divide(voyage.goal.duration, units.time)))
            ) / rows[-1, TIME]
        spent = voyage.craft.spent(voyage.goal, rows[:, DELTA_V] * units.speed) / (
            units.speed if engine.mass is None else 1
        )
        if not voyage.goal.duration:
            spent = rows[:, TIME] * voyage.acceleration * (units.speed / voyage.craft.exhaust_velocity or 1)
        rows[:, DELTA_V] = np.minimum(spent, 0.9 * engine.spent.upper)
        parameters = [*(sketch.phases[side] for side in self.places), *[duration] * len(self.arrival)]
        cuts = np.unique([0, *(self._junction(side, rows) for side in self.spirals), duration])
        sides = [*[Side.START] * (Side.START in self.spirals), None, *[Side.END] * (Side.END in self.spirals)]
        phases = []
        for side, (begin, end) in zip(sides, pairwise(cuts), strict=True):
            times = np.union1d(
                np.linspace(begin, end, 3), rows[(rows[:, TIME] > begin) & (rows[:, TIME] < end), TIME]
            )
            own = interpolate(times, rows[:, TIME], rows)
            states, thrust = own[:, :6], own[:, THRUST]
            levels = np.linalg.norm(thrust, axis=1, keepdims=True)
            thrust = np.where(levels > 1e-9, thrust, states[:, 3:] + 1e-9)
            knots = accumulated(voyage.system.frequency(states), times)
            if side is not None:
                spiral, angles = self._spiral(side), times - duration * self._aligned(side)
                thrust = np.einsum("nai,ni->na", spiral.local_axes(states, angles), thrust)
                states = spiral.elements_of(states, angles)
                states[:, 5] = np.unwrap(states[:, 5])
                longitude = spiral.elements[5] + spiral.request.axes[2, 2] * angles[-side]
                states[:, 5] += REVOLUTION * np.round((longitude - states[-side, 5]) / REVOLUTION)
                if not (
                    np.isfinite(states).all()
                    and np.all(np.diff(knots := states[:, 5] - states[0, 5]) > -1e-3)
                ):
                    return None
                knots = np.maximum.accumulate(knots)
            controls = thrust / np.linalg.norm(thrust, axis=1, keepdims=True)
            if isinstance(engine.control, Throttled):
                controls = np.hstack([controls, np.clip(levels, 0.05, 0.95)])
            columns = [states, own[:, DELTA_V], np.tile(parameters, (len(times), 1)), times]
            phases.append(Tabulated(knots, np.column_stack(columns), controls))
        return Multiphase(phases)

    def _family(self, path: Path) -> Array:
        """The spans, and some places along the three-body part."""
        core = path.phases[int(Side.START in self.spirals)]
        places = core.sample(np.linspace(0, core.span, 7)).states[:, :3] / (0.25 * self.voyage.size)
        return np.append([phase.span / 3 for phase in path.phases], places)

    def _neighbours(self, path: Path, more: int) -> Iterator[Path]:
        for index, (form, own) in enumerate(zip(self.mission.problem.phases, path.phases, strict=True)):
            if form.fast_angle is not None and min(own.span, own.span + REVOLUTION * more) > REVOLUTION:
                yield Multiphase(
                    [*path.phases[:index], Rewound(own, form.fast_angle, more), *path.phases[index + 1 :]]
                )

    def _checks(self, path: Trajectory) -> list[Check]:
        mass, last = self.voyage.craft.mass, path.ends().states[1]
        found = self.voyage.craft.mass_checks(mass * (1 - last[6])) if mass else []
        for number, side in enumerate(self.places):
            orbit, state = self.voyage.ends[side].orbit, path.phases[-side].ends().states[side]
            assert orbit is not None
            limit = _ORBIT_LIMIT if path.phases[0].exact else 100 * _ORBIT_LIMIT
            found.append(Check("periodic orbit", orbit.miss(state[7 + number], state[:6]), limit))
        return found

    def _details(self, path: Trajectory) -> dict[str, Any]:
        system = self.voyage.system
        found: dict[str, Any] = {
            "system": {
                "mass_ratio": system.mass_ratio,
                "length": system.units.length,
                "time": system.units.time,
            },
        }
        for side, name in zip(Side, ("start", "target"), strict=True):
            index = (len(path.phases) - 1) * side
            form, view = self.mission.problem.phases[index], self.mission.views[index]
            motion = self.motion if view.states is None else view.states
            found[f"{name}_state"] = form.measure(motion, path.phases[index].ends().states[side])[0]
            if orbit := self.voyage.ends[side].orbit:
                found[f"{name}_orbit"] = {
                    "state": orbit.state,
                    "period": orbit.period * system.units.time,
                    "jacobi": float(system.jacobi(orbit.state)),
                    "stability": orbit.stability,
                }
        return found


def read_mission(problem: Table) -> Mission:
    return _Flight(read_voyage(problem)).mission
