"""Flying a closed loop a stretch at a time, until it arrives or it is plain that it will not."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from extremal.guidance.loop import SPENT, TIME, Loop, Track, joined
from extremal.guidance.steering import Settings
from extremal.models.astro.spacecraft import LEAST_MASS_SHARE
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Failure, Stopped
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.monitor import Monitor
from extremal.models.core.trajectory import REVOLUTION, Tabulated
from extremal.models.transfer.guess.route import routes
from extremal.models.transfer.request import MOST_REVOLUTIONS, Request

Ending = Literal["reached", "stall", "chatter", "drift", "crash", "mass", "escape", "length", "stopped"]

_SPACING, _LEAST_ROWS = REVOLUTION / 33, 200
# Rows in the first stretch and in the longest. What follows an ending within a stretch is wasted.
_FIRST_STRETCH, _LONGEST_STRETCH = 33, 16 * 33
# A stretch that the integrator cannot finish is halved, at most this often in one flight.
_MOST_HALVINGS = 40
# The last row is found by splitting its interval this many times into this many parts.
_ZOOMS, _PARTS = 3, 32
# The flight ends just inside the tolerance, so that rounding cannot put it outside.
_INSIDE = 1 - 1e-6
# The laws' rates grow without bound as the orbit opens.
_MOST_ECCENTRIC = 0.9995
# Below this vigour the gradient of V is zero but for rounding.
_NO_VIGOUR = 1e-10
# Progress is judged over this share of the flight so far, and over at least this many revolutions.
_WINDOW, _LEAST_WINDOW = 0.1, 24
# V must fall by this share in a window, or less while the flight is young; below this duty the engine idles.
_PROGRESS, _IDLE = 0.05, 0.005
# At a duty below this, and after this many times the estimated time, V must halve in a window.
_CREEPING, _PATIENCE = 0.05, 20.0
# Other forces can raise V for a while. They get this many times the estimated time, and a wider window.
_GRACE, _PERTURBED_WINDOW = 3.0, 0.3
_REVOLUTIONS_A_REPORT = 1000


class Flight(NamedTuple):
    """`miss` is the largest error at the end, and `lyapunov` is V at each knot."""

    path: Tabulated
    ending: Ending
    miss: float
    lyapunov: Array


class _Mark(NamedTuple):
    """Where a stretch ended, and the least V within it."""

    turns: float
    time: float
    motor_time: float
    lyapunov: float


@dataclass(frozen=True, eq=False)
class _Pilot:
    """`estimate` is roughly the transfer's time at full thrust with no other force, in the model's units."""

    request: Request
    loop: Loop
    settings: Settings
    estimate: float
    monitor: Monitor

    @property
    def perturbed(self) -> bool:
        return bool(self.request.forces)

    def hazards(self, track: Track) -> dict[Ending, Array]:
        """Each is positive on the rows where it has come about."""
        craft, states = self.request.craft, track.states
        usable = np.inf if craft.mass is None else 1 - max(craft.dry_mass / craft.mass, LEAST_MASS_SHARE)
        return {
            "crash": self.request.min_radius / self.request.units.length / track.radius - 1 - 1e-12,
            "mass": states[:, SPENT] - usable,
            "escape": np.hypot(states[:, 1], states[:, 2]) - _MOST_ECCENTRIC,
        }

    def first_end(self, track: Track) -> tuple[int, Ending] | None:
        ends = {name: margin > 0 for name, margin in self.hazards(track).items()}
        ends["reached"] = track.miss <= _INSIDE * self.settings.tolerance
        found = [(int(rows.argmax()), name) for name, rows in ends.items() if rows.any()]
        return min(found, key=lambda end: end[0], default=None)

    def cut(self, track: Track, row: int, ending: Ending) -> tuple[Track, Ending]:
        """`track` up to its first instant at the target, or its last one clear of a hazard."""
        pair = track.rows(slice(row - 1, row + 1))
        for _ in range(_ZOOMS):
            closer = self.loop.evenly(pair.rows(slice(1)), float(pair.s[1] - pair.s[0]), _PARTS, self.monitor)
            end = self.first_end(closer)
            if end is None or end[0] == 0:
                break
            pair, ending = closer.rows(slice(end[0] - 1, end[0] + 1)), end[1]
        last = pair.rows(slice(1, 2) if ending == "reached" else slice(1))
        return joined([track.rows(track.s < last.s[0]), last]), ending

    def mark(self, track: Track) -> _Mark:
        request, last = self.request, track.states[-1]
        craft, units = request.craft, request.units
        gained = last[SPENT] * (units.speed if craft.mass is None else craft.exhaust_velocity)
        motor_time = gained / craft.acceleration / units.time
        return _Mark(track.s[-1] / REVOLUTION, last[TIME], motor_time, float(track.lyapunov.min()))

    def hopeless(self, marks: list[_Mark]) -> Ending | None:
        """Why V has stopped falling, if it has."""
        now = marks[-1]
        if now.turns > MOST_REVOLUTIONS:
            return "length"
        since = now.turns - max(_LEAST_WINDOW, (_PERTURBED_WINDOW if self.perturbed else _WINDOW) * now.turns)
        if since < 0 or (self.perturbed and now.time < _GRACE * self.estimate):
            return None
        count = sum(mark.turns <= since for mark in marks)
        then = marks[count - 1]
        before = marks[count - 1 - min(count - 1, len(marks) - count) : count]
        fall = 1 - min(mark.lyapunov for mark in marks[count:]) / min(mark.lyapunov for mark in before)
        burnt = now.motor_time - then.motor_time
        duty = burnt / (now.time - then.time)
        if duty < _IDLE and fall < _PROGRESS:
            return "stall"
        if duty < _CREEPING and now.time > _PATIENCE * self.estimate and fall < 0.5:
            return "stall" if self.settings.coast else "chatter"
        if fall < _PROGRESS * min(1.0, burnt * now.motor_time / self.estimate**2):
            return "drift" if self.perturbed else "chatter"
        return None

    def breakdown(self, track: Track) -> Ending:
        """Why the integrator cannot go on: a hazard that is all but reached, or else the thrust's flips."""
        near = {name: float(margin[-1]) for name, margin in self.hazards(track).items()}
        return max(near, key=lambda name: near[name]) if max(near.values()) > -0.01 else "chatter"

    def fly(self, start: Track, spacing: float) -> tuple[Track, Ending]:
        tracks, marks = [start], [self.mark(start)]
        span, halvings = _FIRST_STRETCH * spacing, 0
        ending: Ending | None = None
        while ending is None:
            try:
                track = self.loop.stretch(tracks[-1], span, int(np.ceil(span / spacing - 1e-9)), self.monitor)
                if (end := self.first_end(track)) is not None:
                    track, ending = self.cut(track, max(end[0], 1), end[1])
            except Stopped:
                ending = "stopped"
                break
            except Failure:
                span, halvings = span / 2, halvings + 1
                ending = self.breakdown(tracks[-1]) if halvings > _MOST_HALVINGS else None
                continue
            tracks.append(track.rows(slice(1, None)))
            marks.append(self.mark(track))
            span = min(2 * span, _LONGEST_STRETCH * spacing)
            ending = ending or self.hopeless(marks)
            if marks[-1].turns // _REVOLUTIONS_A_REPORT > marks[-2].turns // _REVOLUTIONS_A_REPORT:
                self.monitor.log(
                    f"revolution {marks[-1].turns:.0f}: the largest error is {track.miss[-1]:.2g}"
                )
        return joined(tracks), ending

    def whole_flight(self) -> tuple[Track, Ending]:
        start = self.loop.at(np.zeros(1), np.append(self.request.start, [0.0, 0.0])[None])
        if start.miss[0] <= self.settings.tolerance:
            return start, "reached"
        if not self.perturbed and self.loop.vigour(start.states[0]) < _NO_VIGOUR:
            return start, "stall"
        track, ending = self.fly(start, _SPACING)
        # A short flight is flown again with closer rows, which may show an earlier arrival.
        while 1 < len(track.s) < _LEAST_ROWS and ending in ("reached", "crash", "mass", "escape"):
            track, ending = self.fly(start, float(track.s[-1]) / (2 * _LEAST_ROWS))
        return track, ending


def fly(request: Request, form: MayerPhase, settings: Settings, monitor: Monitor) -> Flight:
    """Fly the law from the start. `form` is the transfer's, with a direction and a throttle for control."""
    with monitor.timing("flight"):
        unperturbed = replace(request, forces=())
        estimate = float(routes(unperturbed)[0].times(unperturbed)[-1])
        pilot = _Pilot(request, Loop(request, form, settings), settings, estimate, monitor)
        track, ending = pilot.whole_flight()
    throttle = np.linalg.norm(track.thrust, axis=1, keepdims=True)
    controls = form.project(np.hstack([track.thrust, throttle]))
    return Flight(
        Tabulated(track.s, track.states, controls, form), ending, float(track.miss[-1]), track.lyapunov
    )
