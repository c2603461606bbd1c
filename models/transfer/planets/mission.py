"""A flight by date as phases in equinoctial elements: one for each leg, and one for each stay.

The time counts from the launch, whose date is a parameter. The bodies enter only the point conditions.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import casadi as ca
import numpy as np

from extremal.models.astro.elements import cartesian_to_classical
from extremal.models.astro.engine import make_engine
from extremal.models.astro.gauss import Orbit, equinoctial_of
from extremal.models.astro.physics import Setting, State, total
from extremal.models.core.arrays import Array, column
from extremal.models.core.mission import Check, Integral, Mission, Quantity, Search, View
from extremal.models.core.ocp import Constants, Ocp, Phase, Variable
from extremal.models.core.trajectory import REVOLUTION, Path, Trajectory
from extremal.models.transfer.check_model import cartesian_check_model
from extremal.models.transfer.ends import Ends
from extremal.models.transfer.equinoctial import columns_of, element_quantities, orbit_limits
from extremal.models.transfer.guess.blend import orbit_change
from extremal.models.transfer.planets.conditions import Stating
from extremal.models.transfer.planets.encounters import (
    Encounter,
    Passage,
    date_text,
    encounter_checks,
    event_of,
)
from extremal.models.transfer.planets.guess import guess_along
from extremal.models.transfer.planets.itinerary import PADDING, Itinerary, Kind
from extremal.models.transfer.planets.search import Survey

# Guesses in a batch for each leg, the batches, and the radians of longitude in an interval of their meshes.
_BATCH, _BATCHES, _SPACING = 12, 2, 0.55
# Optima are one opportunity unless a date differs by this many radians of an orbit, or an angle by twice
# that.
_OPPORTUNITY = 0.8
_LEAST_DELTA_V = 0.03
# A coast beside a body is remarked on from this share of a leg.
_IDLE, _IDLE_SAMPLES = 0.03, 401
_ADVICE = "The engine may be too weak for these dates: widen the window, or allow more time or excess speed"


def _delta_v(itinerary: Itinerary) -> float:
    """Roughly, in SI, for the scales."""
    request, stops = itinerary.request, itinerary.stops
    change = sum(float(orbit_change(*pair)) for pair in pairwise(map(itinerary.elements, stops)))
    left = change - (stops[0].excess + stops[-1].excess) / request.units.speed
    wanted = max(left, change / 4, _LEAST_DELTA_V) * request.units.speed
    if request.goal.minimize in ("energy", "thrust"):
        return wanted
    return min(wanted, request.craft.acceleration * itinerary.duration[1])


class _Flight:
    def __init__(self, itinerary: Itinerary) -> None:
        delta_v, request, longest = _delta_v(itinerary), itinerary.request, itinerary.duration[1]
        if request.goal.minimize == "thrust":
            request = replace(request, craft=replace(request.craft, acceleration=1.5 * delta_v / longest))
        self.itinerary = itinerary = replace(itinerary, request=request)
        units, self.orbit, constants = request.units, Orbit(), Constants()
        orbit, padding = self.orbit, PADDING / units.time
        scale = longest / units.time / (1 if request.goal.duration else 3)
        time = Variable(ca.SX.sym("time"), scale, -padding, longest / units.time + padding)
        margin = (itinerary.window + longest + 2 * PADDING) / (scale * units.time)
        self.setting = setting = Setting(units, constants, time, margin)
        launch = Variable(ca.SX.sym("launch"), scale, -padding, itinerary.window / units.time + padding)
        axes = ca.SX.eye(3) if np.array_equal(request.axes, np.eye(3)) else constants("axes", request.axes)
        place = State(
            orbit.local_position, orbit.local_velocity, 1.0, launch.symbol + time.symbol, (axes, orbit.local)
        )
        self.engine = engine = make_engine(request.craft, request.goal, setting, delta_v, place)
        self.stating = Stating(itinerary, orbit, axes, engine, setting, launch.symbol)
        self.motion = column(axes @ orbit.position, axes @ orbit.velocity)
        sizes = np.array([itinerary.elements(stop)[0] for stop in itinerary.stops])
        perturbation = total(force.acceleration(engine.at, setting) for force in request.forces)
        self.ends = None if itinerary.stops[-1].orbiter else Ends(request, orbit, axes, setting, REVOLUTION)
        self.leg = Phase(
            time=time,
            states=[
                Variable(orbit.p, float(np.sqrt(sizes.max() * sizes.min())), lower=0.02 * sizes.min()),
                *(Variable(symbol, 0.5) for symbol in (orbit.f, orbit.g, orbit.h, orbit.k)),
                Variable(orbit.longitude, REVOLUTION),
                engine.spent,
            ],
            rates=column(orbit.rates(engine.acceleration + perturbation), engine.spent_rate),
            controls=[engine.control],
            parameters=[*engine.parameters, launch],
            path_constraints=orbit_limits(request, orbit, constants),
            sundman=orbit.sundman,
            check_model=cartesian_check_model(request, engine, setting, self.motion, None, launch.symbol),
            discontinuities=engine.discontinuities,
        )
        self.survey = Survey(itinerary)

    def _leg_view(self) -> View:
        engine, units, orbit = self.engine, self.setting.units, self.orbit
        return View(
            position=self.motion[:3] * units.length,
            velocity=self.motion[3:] * units.speed,
            throttle=engine.throttle,
            direction=self.stating.axes @ orbit.local @ engine.direction,
            mass=engine.mass,
            delta_v=engine.delta_v,
            revolutions=orbit.longitude / REVOLUTION,
            columns=columns_of(
                self.itinerary.request, orbit.elements, engine.at, self.setting, engine.throttle
            ),
        )

    def _stay_view(self, position: ca.SX, velocity: ca.SX) -> View:
        """The craft goes with the body, and its own elements stand still."""
        units, axes, engine = self.setting.units, self.stating.axes, self.engine
        at, elements = (
            engine.at._replace(position=position),
            equinoctial_of(axes.T @ position, axes.T @ velocity),
        )
        columns = columns_of(self.itinerary.request, elements, at, self.setting, ca.SX(0))
        thruster = self.itinerary.request.craft.thruster
        jumps = thruster.discontinuities(at, self.setting) if thruster else []
        sides, signs = column(*(jump.side for jump in jumps)), column(*(jump.event > 0 for jump in jumps))
        return View(
            position=position * units.length,
            velocity=velocity * units.speed,
            throttle=ca.SX(0),
            direction=ca.SX.zeros(3),
            mass=engine.mass,
            delta_v=ca.SX(0),
            revolutions=Integral(ca.norm_2(ca.cross(position, velocity)) / ca.sumsqr(position) / REVOLUTION),
            columns={name: ca.substitute(value, sides, signs) for name, value in columns.items()},
        )

    @cached_property
    def mission(self) -> Mission:
        itinerary, engine, leg, view = self.itinerary, self.engine, self.leg, self._leg_view()
        request, phases, views = itinerary.request, [leg], [view]
        for stop in itinerary.stops[1:-1]:
            if stop.kind == Kind.STAY:
                phases.append(
                    Phase(leg.time, leg.states, ca.SX.zeros(len(leg.states)), parameters=leg.parameters)
                )
                views.append(self._stay_view(*self.stating.body(stop)))
            phases.append(leg)
            views.append(view)
        points = list(self.stating.points(phases, self.ends.target() if self.ends else None))
        batch = _BATCH * min(len(itinerary.stops) - 1, 3)
        return Mission(
            ocp=Ocp(phases, points, engine.cost_scale, self.setting.constants),
            guesses=lambda: islice(self.guesses(), batch * _BATCHES),
            search=Search(batch, _SPACING, self.family, alternatives=True),
            views=views,
            units=request.units,
            states=[
                *element_quantities(request.units),
                engine.spent_quantity,
                *[engine.cost_quantity] * len(engine.parameters),
                Quantity("launch", "s", request.units.time),
            ],
            cost=engine.cost_quantity,
            least_time=0.0 if request.goal.minimize == "propellant" else None,
            least_cost=0.0,
            checks=self.checks,
            details=self.details,
            events=self.events,
            notes=lambda path: {"events": self.events(path)},
            warnings=lambda: request.warnings,
            remarks=self.remarks,
            advice=_ADVICE,
            revision=request.revision,
            all_controls=[engine.control] if len(phases) >= len(itinerary.stops) else (),
        )

    def guesses(self) -> Iterator[Path]:
        return (guess_along(self.survey, self.engine, legs) for legs in self.survey.chains())

    def _legs(self, path: Path) -> list[Trajectory]:
        return [
            own for own, phase in zip(path.phases, self.mission.ocp.phases, strict=True) if phase is self.leg
        ]

    def family(self, path: Path) -> Array:
        marks = []
        for leg, motions in zip(self._legs(path), pairwise(self.survey.motions), strict=True):
            marks += [*leg.ends().states[:, -2:].sum(axis=1) * motions, leg.span / 2]
        return np.divide(marks, _OPPORTUNITY)

    def _encounters(self, path: Path) -> list[Encounter]:
        form, units, craft = self.mission.form, self.setting.units, self.itinerary.request.craft
        gradient, passages = ca.jacobian(self.motion, self.orbit.elements), []
        for leg in self._legs(path):
            states, costates, _ = leg.ends()
            motions, gradients = (
                form.measure(self.motion, states),
                form.measure(gradient, states).reshape(2, 6, 6),
            )
            for state, costate, motion, matrix in zip(states, costates, motions, gradients, strict=True):
                finite = np.isfinite(matrix).all() and np.isfinite(costate).all()
                primer = np.linalg.lstsq(matrix.T, costate[:6])[0][3:] if finite else np.full(3, np.nan)
                date, time = (state[-2] + state[-1]) * units.time, state[-1] * units.time
                mass = craft.mass and craft.mass * (1 - state[6])
                passages.append(
                    Passage(date, time, motion[:3] * units.length, motion[3:] * units.speed, mass, primer)
                )
        return [
            Encounter(stop, passages[max(2 * n - 1, 0) : 2 * n + 1])
            for n, stop in enumerate(self.itinerary.stops)
        ]

    def events(self, path: Trajectory) -> list[dict[str, Any]]:
        return [event_of(self.itinerary, encounter) for encounter in self._encounters(path)]

    def remarks(self, path: Trajectory) -> list[str]:
        """A date is all but arbitrary if the craft has the body's own speed there, and its engine is off."""
        found, form, stops = [], self.mission.form, self.itinerary.stops
        for leg, pair in zip(self._legs(path), pairwise(stops), strict=True):
            states, _, controls = leg.sample(np.linspace(0, leg.span, _IDLE_SAMPLES))
            burning = states[form.measure(self.engine.throttle, states, controls)[:, 0] > 0.01]
            for side, stop in zip((0, -1), pair if len(burning) else (), strict=False):
                idle = abs(burning[side, -1] - states[side, -1])
                if (
                    stop.orbiter
                    and stop.kind != Kind.FLYBY
                    and not stop.excess
                    and idle > _IDLE * np.ptp(states[:, -1])
                ):
                    date = date_text(self.itinerary, burning[side, -2:].sum() * self.setting.units.time)[:10]
                    found.append(
                        f"{'From' if side else 'Until'} about {date} the craft has the orbit of "
                        f"{stop.orbiter.name} and only coasts beside it, so the date of "
                        f"{'reaching' if side else 'leaving'} it matters little."
                    )
        return found

    def checks(self, path: Trajectory) -> list[Check]:
        request, encounters = self.itinerary.request, self._encounters(path)
        last, exact = encounters[-1].passages[0], path.phases[0].exact
        found = list(encounter_checks(encounters, self.engine.cost_scale if exact else None))
        found += request.craft.mass_checks(last.mass or 0.0)
        found += [
            c for force in request.forces for c in force.checks(last.date / request.units.time, self.setting)
        ]
        if self.ends:
            found.append(
                Check(
                    "target", self.ends.miss(last.position, last.velocity, last.time), 1e-7 if exact else 1e-5
                )
            )
        return found

    def details(self, path: Trajectory) -> dict[str, Any]:
        itinerary, encounters = self.itinerary, self._encounters(path)
        first, last = encounters[0].passages[0], encounters[-1].passages[0]
        orbit = cartesian_to_classical(itinerary.request.body.mu, last.position, last.velocity)
        found = {
            "body": "sun",
            "departure": date_text(itinerary, first.date, exact=True),
            "arrival": date_text(itinerary, last.date, exact=True),
            "ephemeris": itinerary.source,
            "final_orbit": {name: float(value) for name, value in orbit._asdict().items()},
            "element_axes": itinerary.request.axes.T.tolist(),
        }
        if self.engine.parameters:
            found["thrust"] = path.ends().states[1, -3] * self.engine.cost_quantity.factor
        return found


def interplanetary_mission(itinerary: Itinerary) -> Mission:
    return _Flight(itinerary).mission
