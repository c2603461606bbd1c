"""A first guess along a chain of legs: each leaves its first orbit, follows its conic, and joins its last."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from extremal.models.astro.elements import cartesian_to_equinoctial
from extremal.models.astro.engine import Engine
from extremal.models.core.arrays import Array
from extremal.models.core.controls import Throttled
from extremal.models.core.trajectory import REVOLUTION, Multiphase, Tabulated
from extremal.models.transfer.guess.blend import along_blend, orbit_change
from extremal.models.transfer.planets.itinerary import Kind
from extremal.models.transfer.planets.search import Leg, Survey
from extremal.models.transfer.target import has_place

_KNOTS, _KNOTS_A_RADIAN = 48, 8
# A flyby with no excess speed has no direction to turn.
_SLOWEST = 0.02
# The shares of a leg in which a change of orbit may be made.
_RAMPS = 0.15, 0.5


def _resized(vector: Array, length: float) -> Array:
    return np.asarray((vector + 1e-9) * length / np.linalg.norm(vector + 1e-9))


def _admissible(survey: Survey, legs: Sequence[Leg]) -> list[Array]:
    """The excess velocities at both ends of each leg, with the speeds that the stops allow."""
    stops = survey.itinerary.stops
    first, last = (
        _resized(vector, min(float(np.linalg.norm(vector)), survey.excess(stop)))
        for vector, stop in ((legs[0].leaving, stops[0]), (legs[-1].arriving, stops[-1]))
    )
    inner = []
    for stop, (before, after) in zip(stops[1:-1], pairwise(legs), strict=True):
        both = before.arriving, after.leaving
        speed = max(float(np.linalg.norm(both, axis=1).mean()), _SLOWEST) * (stop.kind == Kind.FLYBY)
        inner += [_resized(vector, speed) for vector in both]
    return [first, *inner, last]


def _elements(state: Array, excess: Array) -> Array:
    return cartesian_to_equinoctial(1.0, state[:3], state[3:] + excess)


def _along(leg: Leg, leaving: Array, arriving: Array, placed: bool) -> tuple[Array, float]:
    """Rows of elements, evenly spaced in longitude, and the delta-v of their change."""
    first, last = _elements(leg.first, leaving), _elements(leg.last, arriving)
    middle = (first + last) / 2 if leg.spiral else _elements(leg.first, leg.leaving)
    angle = leg.angle + placed * ((last[5] - first[5] - leg.angle + np.pi) % REVOLUTION - np.pi)
    changes = np.array([orbit_change(first, middle), orbit_change(middle, last)])
    early, late = np.clip(2 * changes / leg.capacity + leg.spiral, *_RAMPS)
    shares = np.linspace(0, 1, _KNOTS + int(_KNOTS_A_RADIAN * abs(angle)))[:, None]
    rows = (
        middle
        + (first - middle) * np.maximum(1 - shares / early, 0)
        + (last - middle) * np.maximum(1 - (1 - shares) / late, 0)
    )
    rows[:, 5] = first[5] + max(angle, 0.05) * shares[:, 0]
    # A blend of two conics can be open where neither is.
    bend = rows[:, 1] * np.cos(rows[:, 5]) + rows[:, 2] * np.sin(rows[:, 5])
    rows[:, 1:3] *= (0.97 / np.maximum(-bend, 0.97))[:, None]
    return rows, float(changes.sum())


def guess_along(survey: Survey, engine: Engine, legs: Sequence[Leg]) -> Multiphase:
    """The states are the elements, what is spent, the engine's parameters, the launch date and the time."""
    itinerary = survey.itinerary
    request, excesses, launch = itinerary.request, _admissible(survey, legs), legs[0].times[0]
    phases, spent = list[Tabulated](), 0.0
    for number, (leg, stop) in enumerate(zip(legs, itinerary.stops[1:], strict=True)):
        placed = stop.orbiter is not None or has_place(request.target)
        rows, delta_v = _along(leg, excesses[2 * number], excesses[2 * number + 1], placed)
        if phases:
            rows[:, 5] += REVOLUTION * np.round((phases[-1].states[-1, 5] - rows[0, 5]) / REVOLUTION)
        elapsed, directions = along_blend(rows)
        dates = leg.times[0] + (leg.times[1] - leg.times[0]) * elapsed / elapsed[-1]
        controls = engine.controls(directions)
        if isinstance(engine.control, Throttled):
            controls[:, -1] = np.clip(delta_v / leg.capacity, 0.1, 0.9)
        gained = min(delta_v, leg.capacity) if request.goal.minimize != "time" else leg.capacity
        used = request.craft.spent(request.goal, np.linspace(0, gained * request.units.speed, len(rows)))
        used = np.minimum(
            spent + used / (request.units.speed if engine.mass is None else 1), 0.9 * engine.spent.upper
        )
        states = np.column_stack([rows, engine.states(used, dates - launch)])
        states, spent = np.insert(states, -1, launch, axis=1), used[-1]
        phases.append(Tabulated(rows[:, 5] - rows[0, 5], states, controls))
        if stop.kind == Kind.STAY:
            stay = max(legs[number + 1].times[0] - leg.times[1], stop.stay[0] / request.units.time)
            waiting = states[[-1, -1]]
            waiting[1, -1] += stay
            phases.append(Tabulated(np.array([0, stay]), waiting, np.zeros((2, 0))))
    return Multiphase(phases)
