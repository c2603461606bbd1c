"""Tools for exploring a user's problem: projection on its conditions, and flights under held controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.controls import Box, ControlSet, Throttled, Unbounded
from extremal.models.core.ocp import Conditions
from extremal.models.core.trajectory import REVOLUTION, around_revolution, interpolate
from extremal.models.user.system import System

_PROJECTION_STEPS, _PROJECTION_TOLERANCE, _SLIDES = 40, 1e-9, 20
_SHORT_STEPS = 60
# A flight only suggests sizes and shapes. The limit on steps is worth some fifty revolutions of an orbit.
_STEP_ERROR, _MOST_STEPS = 1e-4, 500
# Growth by this factor while the time doubles is faster than the fourth power of time.
_RUNAWAY = 20
ANGLES = np.arange(24) * REVOLUTION / 24
# The first step and the last time of a flight whose duration is not known, in whatever unit the user has.
_FIRST_STEP, FAR_FUTURE = 1e-12, 1e13


class Projector:
    """Moves a point to a nearby one that meets `conditions`, by least-norm Gauss-Newton steps."""

    def __init__(self, system: System, conditions: Conditions) -> None:
        every = column(*conditions.equalities, *conditions.inequalities)
        self._function = system.function(every, ca.jacobian(every, system.point))
        self._given = np.zeros(system.u.numel()), system.constants.values
        self._equal = np.arange(every.numel()) < len(conditions.equalities)

    def __call__(self, point: Array, reach: Array, short: int = 0) -> Array | None:
        """`reach` is how readily each component moves. None if no such point is found.

        The first so many steps are `short`, and follow the Newton path.
        """
        previous = point
        for number in range(short + _PROJECTION_STEPS):
            values, slopes = (part[0] for part in evaluate(self._function, point, *self._given))
            slopes = slopes.reshape(len(values), len(point))
            finite = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
            sizes = np.abs(np.nan_to_num(slopes)) @ np.maximum(np.abs(point), reach)
            missed = np.where(self._equal, np.abs(values), values) > _PROJECTION_TOLERANCE * sizes
            if not (missed & finite).any():
                if np.isfinite(values).all() and not missed.any():
                    return point
                point = (point + previous) / 2
                continue
            lengths = np.linalg.norm(slopes * reach, axis=1)
            rows = finite & (self._equal | missed) & (lengths > 0) & np.isfinite(lengths)
            matrix = slopes[rows] * reach / lengths[rows, None]
            step = np.linalg.lstsq(matrix, values[rows] / lengths[rows], rcond=1e-10)[0]
            previous, point = point, point - reach * step * min(1.0, 2 / max(short - number, 1))
        return None

    def nearest(self, point: Array, seed: Array, reach: Array, patient: bool = False) -> Array | None:
        """The projection of `seed`, slid along the conditions while that brings it nearer `point`.

        A `patient` one is slower, and finds conditions that are far away and curved.
        """
        best = self(seed, reach, _SHORT_STEPS * patient)
        for _ in range(_SLIDES):
            if best is None or (slid := self((best + point) / 2, reach)) is None:
                break
            if np.linalg.norm((slid - point) / reach) >= 0.999 * np.linalg.norm((best - point) / reach):
                break
            best = slid
        return best


def _admissible(control: ControlSet, rows: Array) -> Array:
    """Rows of numbers of order one as values of `control`; -1 and 1 are a box's bounds."""
    if isinstance(control, Box):
        lower, upper = control.bounds()
        rows = (lower + upper) / 2 + rows * (upper - lower) / 2
    if isinstance(control, Throttled):
        rows = np.column_stack([rows[:, :-1], np.abs(rows).max(axis=1)])
    return control.project(rows * control.scale if isinstance(control, Unbounded) else rows)


def admissible(controls: Sequence[ControlSet], rows: Array) -> Array:
    """The same for all the `controls` side by side."""
    sizes = [control.symbols.numel() for control in controls]
    parts = np.split(rows, np.cumsum(sizes)[:-1], axis=1) if sizes else []
    return np.hstack([rows[:, :0], *map(_admissible, controls, parts)])


def held_controls(controls: Sequence[ControlSet], extra: int) -> Array:
    """A neutral control, then each component at either extreme, then `extra` drawn at random."""
    sizes = [control.symbols.numel() for control in controls]
    axes = np.eye(sum(sizes))
    drawn = np.random.default_rng(0).normal(size=(extra if sizes else 0, len(axes)))
    return admissible(controls, np.vstack([np.zeros(len(axes)), axes, -axes, drawn]))


@dataclass(frozen=True, eq=False)
class Flight:
    """A row for each step under a held `control`: the point, the integral and the independent variable."""

    control: Array
    rows: Array

    @property
    def times(self) -> Array:
        return self.rows[:, -3]

    def until(self, time: float, count: int) -> Array:
        """`count` rows evenly spaced up to `time`. Past the flight's end they repeat its last row."""
        return interpolate(np.linspace(0, time, count), self.times, self.rows)


def _drifts(system: System, point: Array, controls: Array, horizon: float) -> list[Flight]:
    """Over many revolutions a held control achieves little, so mean rates stand in for flights.

    The first drifts as all `controls` do on average. The other two add and take away half of the most that
    steering could do to each state.
    """
    assert system.fast_angle is not None
    points = around_revolution(np.tile(point, (len(controls), 1)), system.fast_angle, ANGLES)
    rates = system.measure(system.motion * system.sundman, points, np.repeat(controls, len(ANGLES), axis=0))
    rates = np.nan_to_num(rates, posinf=0, neginf=0).reshape(len(controls), len(ANGLES), -1)
    rates /= rates[..., -3].mean()
    drift, authority = rates.mean(axis=(0, 1)), np.ptp(rates, axis=0).mean(axis=0) / 2
    first, times = (
        np.append(point, [0.0, 0.0]),
        np.append(0, np.geomspace(1e-25 * horizon, horizon, _MOST_STEPS)),
    )
    flights = [first + np.outer(times, drift + share * authority) for share in (0, 0.5, -0.5)]
    # What drifts towards zero, as a mass does, slows down and stays on its side.
    fading = (first * drift < 0) & (np.arange(len(first)) != system.fast_angle)
    flights[0][:, fading] = first[fading] * np.exp(np.outer(times, drift[fading] / first[fading]))
    return [Flight(controls[0], rows) for rows in flights]


def runge_kutta(system: System, pieces: int) -> ca.Function:
    """(a flight's row, the controls and the constants, a time) -> the row then, after so many steps."""
    row, given = column(system.point, ca.SX.sym("more", 2)), column(system.u, system.constants.symbols)
    rates = ca.Function("rates", [row, given], [ca.densify(system.motion)], {"cse": True})
    return ca.simpleRK(rates, pieces, 4)


def fly(system: System, point: Array, controls: Array, horizon: float) -> list[Flight]:
    """A flight until `horizon` for each row of `controls`, by Runge-Kutta steps sized by step doubling.

    A flight ends early where its rates stop being finite, where it runs away, or at the limit on steps.
    `point` may have a row for each flight.
    """
    if system.fast_angle is not None:
        return _drifts(system, point, controls, horizon)
    whole, halves = (runge_kutta(system, pieces) for pieces in (1, 2))
    symbols = whole.mx_in()
    advance = ca.Function("advance", symbols, [whole(*symbols), halves(*symbols)])

    inputs = np.hstack([controls, np.tile(system.constants.values, (len(controls), 1))])
    rows = np.pad(np.broadcast_to(point, (len(controls), point.shape[-1])), ((0, 0), (0, 2)))
    begins = rows[:, -3].copy()
    histories, peaks = [[start] for start in rows.copy()], np.abs(rows)
    steps = np.full(len(rows), _FIRST_STEP if horizon == FAR_FUTURE else 1e-3 * horizon)
    for _ in range(_MOST_STEPS):
        left = horizon - rows[:, -3]
        (going,) = np.nonzero((left > 1e-12 * horizon) & (steps > 1e-9 * rows[:, -3]))
        if not len(going):
            break
        taken = np.minimum(steps, left)[going]
        coarse, fine = evaluate(advance, rows[going], inputs[going], taken[:, None])
        sizes = np.maximum(peaks[going], np.abs(fine)) + 1e-300
        errors = np.nan_to_num((np.abs(fine - coarse) / sizes).max(axis=1), nan=1.0) / 15
        steps[going] = taken * np.clip(0.9 * (_STEP_ERROR / (errors + 1e-30)) ** 0.2, 0.2, 4)
        # A state that leaves zero as a high power of time is inexact in a first step of any length.
        kept = (errors < 10 * _STEP_ERROR) | ((taken < 1e-6 * horizon) & (rows[going, -3] == begins[going]))
        kept &= np.isfinite(fine).all(axis=1)
        rows[going[kept]], peaks[going[kept]] = fine[kept], sizes[kept]
        for index, reached in zip(going[kept], fine[kept], strict=True):
            histories[index].append(reached)
    flights = [
        Flight(control, np.array(history)) for control, history in zip(controls, histories, strict=True)
    ]
    return flights if horizon == FAR_FUTURE else list(map(_tamed, flights))


def fly_phases(system: System, point: Array, controls: Array, times: Array) -> list[Flight]:
    """The same through every phase and its jump. `times` are those at which the phases end."""
    wholes, going = [list[Array]() for _ in controls], np.arange(len(controls))
    points = np.tile(point, (len(controls), 1))
    for part, time in zip(system.parts, times, strict=True):
        flights = fly(system.during(part), points, controls[going], time)
        for index, flight in zip(going, flights, strict=True):
            before = wholes[index][-1][-1, -2:] if wholes[index] else np.zeros(2)
            wholes[index].append(flight.rows + np.append(0 * point, before))
        points = np.array([flight.rows[-1, :-2] for flight in flights])
        points[:, : len(system.states)] = system.measure(part.jump, points)
        whole = (points[:, -1] >= time * (1 - 1e-9)) & np.isfinite(points).all(axis=1)
        if not whole.any():
            break
        points, going = points[whole], going[whole]
    return [Flight(control, np.vstack(rows)) for control, rows in zip(controls, wholes, strict=True)]


def _tamed(flight: Flight) -> Flight:
    """A flight without the end over which it runs away, as an unstable system's does and no good path would.

    A power of time grows by the same factor whenever the time doubles; an exponential, by ever more.
    """
    excursions = np.maximum.accumulate(np.abs(flight.rows - flight.rows[0]))[:, :-3]
    times = flight.times - flight.times[0]
    end = times[-1]
    while end > 0:
        quarter, half, whole = interpolate(end * np.array([0.25, 0.5, 1]), times, excursions)
        if not ((whole > _RUNAWAY * half) & (whole * quarter > 3 * half**2)).any():
            break
        end /= 2
    return Flight(flight.control, flight.rows[: np.searchsorted(times, end) + 1])
