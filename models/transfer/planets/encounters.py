"""What happens at each body along a path: the `events` of a result, and the checks of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from extremal.models.astro.ephemerides.jpl import after
from extremal.models.core.arrays import Array
from extremal.models.core.mission import Check, CheckKind
from extremal.models.transfer.planets.itinerary import Itinerary, Kind, Stop

# A series may miss its ephemeris by these shares of the distance and of the speed: 15 km and 0.3 m/s at 1 au.
_POSITION_LIMIT, _VELOCITY_LIMIT = 1e-7, 1e-5
_CHECKED_DATES = 257
_ALTITUDE_LIMIT, _COSTATE_LIMIT = 1e-6, 1e-6
# A flyby this share of the least periapsis above it is free to turn further.
_SLACK = 1e-5


class Passage(NamedTuple):
    """The craft at one end of a leg, in SI. `date` counts from the epoch, and `time` from the launch.

    `primer` is the costate of the velocity, in any unit.
    """

    date: float
    time: float
    position: Array
    velocity: Array
    mass: float | None
    primer: Array


class Encounter(NamedTuple):
    """`passages` are the arrival and the departure, or whichever of the two the stop has."""

    stop: Stop
    passages: Sequence[Passage]

    @property
    def excesses(self) -> Array:
        dates = np.array([passage.date for passage in self.passages])
        return np.asarray([passage.velocity for passage in self.passages] - self.stop.series.rate.at(dates))

    @property
    def turn(self) -> float:
        before, beyond = self.excesses
        return float(np.arctan2(np.linalg.norm(np.cross(before, beyond)), before @ beyond))

    @property
    def is_assist(self) -> bool:
        return self.stop.kind == Kind.FLYBY and bool(self.stop.orbiter and self.stop.orbiter.mu)

    @property
    def periapsis(self) -> float:
        """Of the hyperbola, whose eccentricity is 1 / sin(turn / 2)."""
        assert self.stop.orbiter is not None
        eccentricity = 1 / max(np.sin(self.turn / 2), 1e-300)
        return float(self.stop.orbiter.mu / max(np.sum(self.excesses[0] ** 2), 1e-300) * (eccentricity - 1))

    @property
    def clearance(self) -> float:
        """The share by which the periapsis is above the least."""
        assert self.stop.orbiter is not None
        return self.periapsis / (self.stop.orbiter.radius + self.stop.min_altitude) - 1


def date_text(itinerary: Itinerary, date: float, exact: bool = False) -> str:
    if not abs(date) < 1e10:
        return ""
    instant = after(itinerary.epoch, date + 0.5 * (not exact)).replace(tzinfo=None)
    return instant.isoformat(timespec="microseconds" if exact else "seconds") + "Z"


def event_of(itinerary: Itinerary, encounter: Encounter) -> dict[str, Any]:
    stop, (first, *others) = encounter
    event: dict[str, Any] = {
        "kind": str(stop.kind),
        "body": stop.orbiter and stop.orbiter.name,
        "date": date_text(itinerary, first.date),
        "time": first.time,
        "mass": first.mass,
        "v_infinity": stop.orbiter and np.linalg.norm(encounter.excesses[0]),
        "position": first.position,
    }
    if stop.orbiter:
        event |= {"body_velocity": first.velocity - encounter.excesses[0]}
        names = ["arriving"] * (stop.kind != Kind.DEPARTURE) + ["leaving"] * (stop.kind != Kind.ARRIVAL)
        event |= {f"{name}_excess": excess for name, excess in zip(names, encounter.excesses, strict=True)}
    if stop.kind == Kind.STAY:
        event |= {"until": date_text(itinerary, others[0].date), "stay": others[0].time - first.time}
    if encounter.is_assist and stop.orbiter:
        event |= {"altitude": encounter.periapsis - stop.orbiter.radius, "turn": encounter.turn}
    return event


def _fit_errors(encounter: Encounter) -> Array:
    """Of position and velocity, against the ephemeris itself: on the dates of the path, and on others."""
    stop, series = encounter.stop, encounter.stop.series
    assert stop.orbiter is not None
    dates = np.array([passage.date for passage in encounter.passages])
    if not np.all((dates >= series.first - 1) & (dates <= series.last + 1)):
        return np.full(2, np.inf)
    dates = np.clip(np.append(dates, np.linspace(*stop.dates, _CHECKED_DATES)), series.first, series.last)
    true = stop.orbiter.states(dates).reshape(-1, 2, 3)
    fitted = np.stack([series.at(dates), series.rate.at(dates)], axis=1)
    return np.asarray((np.linalg.norm(fitted - true, axis=2) / np.linalg.norm(true, axis=2)).max(axis=0))


def _costate_error(encounter: Encounter) -> float:
    """Turning both asymptotes together costs nothing, so the primer has one moment about each.

    That moment is zero unless the flyby is as low as it may be. It is then the worth of a further turn, which
    a faster flyby loses. The result is relative to the primer's size.
    """
    (before, beyond), (early, late) = encounter.excesses, (passage.primer for passage in encounter.passages)
    normal, turn = np.cross(before, beyond), encounter.turn
    worth = (
        max(0.0, float(np.cross(beyond, late) @ normal))
        / max(float(normal @ normal), 1e-300)
        * (encounter.clearance < _SLACK)
    )
    loss = 4 * np.tan(turn / 2) * (1 - np.sin(turn / 2)) * worth * np.linalg.norm(normal)
    misses = [
        np.cross(before, early) - worth * normal,
        np.cross(beyond, late) - worth * normal,
        np.array([beyond @ late - before @ early - loss]),
    ]
    size = np.linalg.norm(before) * np.linalg.norm([early, late], axis=1).max(initial=1e-300)
    return float(np.abs(np.concatenate(misses)).max() / size)


def encounter_checks(encounters: Sequence[Encounter], least_primer: float | None) -> Iterator[Check]:
    """With no `least_primer` the path is no extremal. A primer below that has no direction to speak of."""
    position, velocity = np.max([_fit_errors(each) for each in encounters if each.stop.orbiter], axis=0)
    yield Check("ephemeris: position", float(position), _POSITION_LIMIT)
    yield Check("ephemeris: velocity", float(velocity), _VELOCITY_LIMIT)
    for encounter in encounters:
        if encounter.is_assist:
            yield Check("flyby altitude", max(-encounter.clearance, -1.0), _ALTITUDE_LIMIT)
            size = max(float(np.linalg.norm(passage.primer)) for passage in encounter.passages)
            if least_primer is not None:
                error = _costate_error(encounter) * min(1.0, size / least_primer)
                yield Check("flyby costates", error, _COSTATE_LIMIT, CheckKind.FIRST_ORDER)
