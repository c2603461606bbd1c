"""A transfer's exact equations with the loop closed by a law, and stretches of their solution as rows."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from extremal.guidance.aims import aims_of
from extremal.guidance.steering import Settings, steering
from extremal.indirect.integrate.cvodes import Cvodes
from extremal.indirect.integrate.ode import Ode
from extremal.indirect.integrate.select import integrator
from extremal.models.astro.gauss import Orbit
from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import TRUE_SHADOW_WIDTH, MayerPhase
from extremal.models.core.monitor import Monitor
from extremal.models.core.ocp import Constants
from extremal.models.core.trajectory import REVOLUTION
from extremal.models.transfer.request import Request

# The places of the states in a transfer's extended state.
LONGITUDE, SPENT, TIME = 5, 6, 7
# Relative to the largest state, which is the longitude swept in one stretch: the elements are known to about
# a hundred times this. The second serves an arrival tolerance below `_FINE_ARRIVAL`, and takes twice as long.
_TOLERANCE, _FINE_TOLERANCE, _FINE_ARRIVAL = 1e-10, 1e-12, 1e-3
# The kinks are made this much smaller, and so their poles stronger, to be felt at that tolerance.
_KINK_SCALE = 1e-3
# Between two rows, the thrust as a share of full thrust, and the radius as a share of itself, change by
# no more than about this; where they would, the interval is looked at in `_SPLIT` parts.
_THRUST_STEP, _RADIUS_STEP, _SPLIT = 0.4, 0.25, 16
# The rows on either side of a shadow's edge stand this far from it in s, clear of the shadow function's ramp.
_BESIDE = 2 * TRUE_SHADOW_WIDTH


class Track(NamedTuple):
    """Rows of a flight: s, the extended state, the law's thrust, slope and V, and the largest error."""

    s: Array
    states: Array
    thrust: Array
    slope: Array
    lyapunov: Array
    miss: Array

    def rows(self, which: slice | NDArray[np.bool_]) -> "Track":
        return Track(*(values[which] for values in self))

    @property
    def radius(self) -> Array:
        p, f, g, _, _, longitude = self.states.T[:6]
        return np.asarray(p / (1 + f * np.cos(longitude) + g * np.sin(longitude)))


def joined(tracks: list[Track]) -> Track:
    return Track(*map(np.concatenate, zip(*tracks, strict=True)))


def misses(request: Request, states: Array) -> dict[str, float]:
    """The error in each targeted quantity at one extended state."""
    orbit, constants = Orbit(), Constants()
    aims = aims_of(request, orbit, constants)
    lengths = column(*(ca.norm_2(aim.error) for aim in aims))
    function = compiled("misses", [orbit.elements, constants.symbols], [lengths])
    values = evaluate(function, states[:6], constants.values)[0][0]
    return {aim.name: float(value) for aim, value in zip(aims, values, strict=True)}


class Loop:
    """The phase's own rates, forces and shadow included, under the law's thrust."""

    def __init__(self, request: Request, form: MayerPhase, settings: Settings) -> None:
        orbit, constants, craft = Orbit(), Constants(), request.craft
        spent, clock, lit = ca.SX.sym("spent"), ca.SX.sym("clock"), ca.SX.sym("lit")
        acceleration = constants("acceleration", craft.acceleration / request.units.acceleration)
        law = steering(request, settings, orbit, acceleration / (1 - spent if craft.mass else 1), constants)
        miss = ca.mmax(column(*(ca.norm_2(aim.error) for aim in aims_of(request, orbit, constants))))

        # The integrator's tolerance is relative to the largest state, so the clock is kept small.
        self._scale = np.append(np.ones(TIME), max(form.scale[TIME], 1e3))
        unit = constants("clock", self._scale[TIME])
        state = column(orbit.elements, spent, clock)
        shadow = form.phase.shadow
        margin = column(shadow.event - TRUE_SHADOW_WIDTH / 2) if shadow else column()
        # The elements see only throttle times direction, and the mass only the throttle.
        moving = ca.substitute(form.rates, form.u, column(law.thrust, 1))
        burning = ca.substitute(form.rates[SPENT], form.u, column(0, 0, 0, law.level))
        rates, margin = ca.substitute(
            [column(moving[:SPENT], burning, moving[TIME] * (1 / unit)), margin],
            [form.y, form.authority],
            [column(orbit.elements, spent, clock * unit), lit],
        )
        flags = column(*([lit] if shadow else []), ca.SX.sym("side", law.edges.numel()))
        symbols = column(form.constants, constants.symbols)
        events, kinks = column(margin, law.edges), _KINK_SCALE * law.kinks
        self._ode = Ode(state, symbols, rates, events, flags, kinks=kinks, stride=np.pi)
        self._values = np.concatenate([form.values(), constants.values])
        self._read = compiled("read", [state, symbols], [law.thrust, law.slope, law.lyapunov, miss])
        self._vigour = compiled("vigour", [state, symbols], [law.vigour])
        self._shaded = shadow is not None
        fine = settings.tolerance < _FINE_ARRIVAL
        self._integrator = integrator(self._ode, _FINE_TOLERANCE if fine else _TOLERANCE)
        # A series gives spare samples for less than a second pass, which a shadow needs anyway.
        self._generous = not (self._shaded or isinstance(self._integrator, Cvodes))

    def at(self, s: Array, states: Array) -> Track:
        thrust, slope, lyapunov, miss = evaluate(self._read, states / self._scale, self._values)
        return Track(s, states, thrust, slope, lyapunov[:, 0], miss[:, 0])

    def vigour(self, state: Array) -> float:
        return float(evaluate(self._vigour, state / self._scale, self._values)[0][0, 0])

    def _flown(self, origin: Track, grid: Array, monitor: Monitor) -> tuple[Array, Array, Array]:
        """The states at `grid` past the last row of `origin`, every event's place, and the shadow's edges."""
        turns = (
            np.eye(len(self._scale))[LONGITUDE] * REVOLUTION * (origin.states[-1, LONGITUDE] // REVOLUTION)
        )
        start = (origin.states[-1:] - turns) / self._scale
        (propagation,) = self._integrator.run(start, grid[-1:], self._values, monitor, [grid])
        places = np.array([crossing.at for crossing in propagation.crossings[1:]])
        lit = [crossing.flags[0] if self._shaded else 1.0 for crossing in propagation.crossings]
        return propagation.samples * self._scale + turns, places, places[np.diff(lit) != 0]

    def evenly(self, origin: Track, span: float, count: int, monitor: Monitor) -> Track:
        """`count` equal steps past the last row of `origin`, which comes first."""
        grid = np.linspace(0, span, count + 1)
        return self.at(origin.s[-1] + grid, self._flown(origin, grid, monitor)[0])

    def stretch(self, origin: Track, span: float, count: int, monitor: Monitor) -> Track:
        """The same, with more rows where the thrust changes quickly and on both sides of a shadow's edge."""
        fine = np.linspace(0, span, count * _SPLIT + 1)
        grid, sampled = fine[::_SPLIT], fine if self._generous else fine[::_SPLIT]
        states, events, edges = self._flown(origin, sampled, monitor)
        track = self.at(origin.s[-1] + grid, states[np.searchsorted(sampled, grid)])
        rough = (_changes(track) > 1) | _may_flip(track)
        rough[np.minimum(np.searchsorted(grid, np.setdiff1d(events, edges), "right") - 1, count - 1)] = True
        if not (rough.any() or len(edges)):
            return track
        fixed = np.concatenate([grid, np.clip(np.concatenate([edges - _BESIDE, edges + _BESIDE]), 0, span)])
        wanted = np.union1d(fixed, fine[:-1][np.repeat(rough, _SPLIT)])
        if not self._generous:
            states, sampled = self._flown(origin, wanted, monitor)[0], wanted
        track = self.at(origin.s[-1] + wanted, states[np.searchsorted(sampled, wanted)])
        # A row is kept whenever half of the change allowed has built up, and before each step of that size.
        halves = 2 * _changes(track)
        built_up = np.diff(np.floor(np.cumsum(np.append(0.0, halves)))) > 0
        kept = np.isin(wanted, fixed) | np.append(False, built_up) | np.append(halves > 1, False)
        return track.rows(kept & np.append(True, np.diff(track.s) > 0))


def _changes(track: Track) -> Array:
    """The change from each row to the next, as a share of what is allowed."""
    thrust = np.linalg.norm(np.diff(track.thrust, axis=0), axis=1) / _THRUST_STEP
    radius = np.abs(np.diff(np.log(np.abs(track.radius)))) / _RADIUS_STEP
    return np.asarray(
        np.max([thrust, radius, np.diff(track.states[:, LONGITUDE]) * (32 / REVOLUTION)], axis=0)
    )


def _may_flip(track: Track) -> NDArray[np.bool_]:
    """The steps of an even track in which the slope bends enough to come near zero and go back."""
    if len(track.s) < 3:
        return np.ones(1, dtype=bool)
    bend = np.pad(np.linalg.norm(np.diff(track.slope, 2, axis=0), axis=1), 1, mode="edge")
    size = np.linalg.norm(track.slope, axis=1)
    return np.asarray(np.maximum(bend[1:], bend[:-1]) > np.minimum(size[1:], size[:-1]))
