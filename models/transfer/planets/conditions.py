"""The point conditions of a flight by date: the launch, each flyby or stay, and the arrival."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from extremal.models.astro.engine import Engine
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.physics import Setting
from extremal.models.core.arrays import column
from extremal.models.core.ocp import Conditions, Endpoint, Phase, PointCondition, Side
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.planets.itinerary import Itinerary, Kind, Stop

# A usual excess speed, in circular speeds, by which a flyby's conditions are scaled.
_USUAL_EXCESS = 0.2
_REVOLUTION_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Stating:
    """`launch` is the symbol of the launch date. `axes` take those of the elements to the inertial ones."""

    itinerary: Itinerary
    orbit: Orbit
    axes: ca.SX
    engine: Engine
    setting: Setting
    launch: ca.SX

    @property
    def date(self) -> ca.SX:
        return self.launch + self.setting.time.symbol

    @cache  # noqa: B019
    def body(self, stop: Stop) -> tuple[ca.SX, ca.SX]:
        """Its inertial position and velocity at the date."""
        units = self.setting.units
        position, velocity = stop.series.with_rate(self.date * units.time)
        return position / units.length, velocity / units.speed

    def _excess(self, stop: Stop) -> ca.SX:
        return self.axes @ self.orbit.velocity - self.body(stop)[1]

    def _within(self, name: str, value: ca.SX, seconds: tuple[float, float] | None) -> Conditions:
        if seconds is None:
            return Conditions()
        low, high = ca.vertsplit(self.setting.constants(name, np.array(seconds) / self.setting.units.time))
        return (
            Conditions([value - low])
            if seconds[0] == seconds[1]
            else Conditions((), [low - value, value - high])
        )

    def _meeting(self, stop: Stop) -> Conditions:
        """At the body, and unless it is a flyby, no faster than the excess speed."""
        distance = (
            np.linalg.norm(stop.series.at(np.array(stop.dates)), axis=1).mean() / self.setting.units.length
        )
        equalities = ca.vertsplit((self.axes @ self.orbit.position - self.body(stop)[0]) / distance)
        if stop.kind == Kind.FLYBY:
            return Conditions(equalities)
        if not stop.excess:
            return Conditions([*equalities, *ca.vertsplit(self._excess(stop))])
        speed = self.setting.constants("excess", stop.excess / self.setting.units.speed)
        return Conditions(equalities, [(ca.sumsqr(self._excess(stop)) - speed**2) / (2 * speed)])

    def _turn(self, stop: Stop, before: ca.SX, beyond: ca.SX) -> Conditions:
        """Half the change of velocity is v sin(turn / 2) = v / (1 + periapsis v^2 / mu)."""
        assert stop.orbiter is not None
        if not stop.orbiter.mu:
            return Conditions(ca.vertsplit(beyond - before))
        closest = (stop.orbiter.radius + stop.min_altitude) * self.setting.units.speed**2 / stop.orbiter.mu
        square = ca.sumsqr(before)
        eccentricity = 1 + self.setting.constants("closest", closest) * square
        too_sharp = (ca.sumsqr(beyond - before) * eccentricity**2 / 4 - square) / _USUAL_EXCESS**2
        return Conditions([(ca.sumsqr(beyond) - square) / (2 * _USUAL_EXCESS)], [too_sharp])

    def points(self, phases: Sequence[Phase], target: Conditions | None) -> Iterator[PointCondition]:
        """`target` is that of a flight that ends on an orbit. The arrival comes last."""
        stops, engine, variables = self.itinerary.stops, self.engine, phases[0].variables
        own, scales = column(*(v.symbol for v in variables)), np.array([v.scale for v in variables])
        ends = [
            [Endpoint(n, side, ca.SX.sym(side.name.lower(), own.numel())) for side in Side]
            for n in range(len(phases))
        ]

        def at(end: Endpoint, expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, own, end.symbols)

        def point(index: int, side: Side, *parts: Conditions) -> PointCondition:
            return PointCondition([Endpoint(index, side)], _joined(*parts))

        def junction(index: int, kept: slice, *parts: Conditions) -> PointCondition:
            pair = ends[index][Side.END], ends[index + 1][Side.START]
            same = Conditions(ca.vertsplit(((at(pair[1], own) - at(pair[0], own)) / scales)[kept]))
            return PointCondition(pair, _joined(same, *parts))

        fresh = Conditions([engine.spent.symbol / engine.spent.scale, engine.time.symbol / engine.time.scale])
        yield point(
            0,
            Side.START,
            self._meeting(stops[0]),
            fresh,
            self._within("window", self.launch, stops[0].window),
        )
        index, legs, carried = 0, [0], slice(6, None)
        for stop in stops[1:-1]:
            yield point(index, Side.END, self._meeting(stop), self._within("date", self.date, stop.window))
            if stop.kind == Kind.STAY:
                yield junction(index, slice(None))
                index += 1
                first, last = (at(end, engine.time.symbol) for end in ends[index])
                yield PointCondition(ends[index], self._within("stay", last - first, stop.stay))
                yield junction(index, carried)
                yield point(index + 1, Side.START, self._meeting(stop))
            else:
                pair, state = (ends[index][Side.END], ends[index + 1][Side.START]), self.orbit
                jump = at(pair[1], column(state.position, state.velocity)) - at(
                    pair[0], column(state.position, state.velocity)
                )
                before = at(pair[0], self._excess(stop))
                turn = self._turn(stop, before, before + self.axes @ jump[3:])
                yield junction(index, carried, Conditions(ca.vertsplit(jump[:3])), turn)
            legs.append(index := index + 1)
        if (count := self.itinerary.request.revolutions) is not None:
            angle = sum(
                at(ends[n][1], self.orbit.longitude) - at(ends[n][0], self.orbit.longitude) for n in legs
            )
            beyond = angle / REVOLUTION - self.setting.constants("revolutions", count)
            limits = Conditions((), [_REVOLUTION_MARGIN - beyond, beyond - 1 + _REVOLUTION_MARGIN])
            yield PointCondition([end for n in legs for end in ends[n]], limits)
        arrival = _joined(target or self._meeting(stops[-1]), engine.end)
        yield PointCondition([Endpoint(index, Side.END)], arrival, engine.cost)


def _joined(*parts: Conditions) -> Conditions:
    return Conditions(
        [c for part in parts for c in part.equalities], [c for part in parts for c in part.inequalities]
    )
