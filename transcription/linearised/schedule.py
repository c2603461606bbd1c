"""A thrust history on a mesh of cells, and its rounding to burns and coasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from extremal.models.core.arrays import Array, Indices

# A throttle this near to a bound is on it, and a burn with this share of the whole impulse is not worth
# making.
_NEGLIGIBLE = 1e-6


def lengths(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", vectors, vectors)))


def rotated(vectors: Array, angles: Array) -> Array:
    """By Rodrigues' formula, through the rotation vectors `angles`."""
    size = np.maximum(lengths(angles), 1e-100)[..., None]
    across = np.cross(angles, vectors)
    half = np.sin(size / 2) / size
    return np.asarray(vectors + np.sin(size) / size * across + 2 * half**2 * np.cross(angles, across))


@dataclass(frozen=True, eq=False)
class Schedule:
    """In the cell between two `breaks` the throttle is constant, and the direction turns steadily.

    `direction` is the unit vector in the middle of the cell, and `turn` its angular velocity in s.
    """

    breaks: Array
    throttle: Array
    direction: Array
    turn: Array

    def __len__(self) -> int:
        return len(self.throttle)

    @property
    def span(self) -> float:
        return float(self.breaks[-1])

    @cached_property
    def middles(self) -> Array:
        return np.asarray((self.breaks[1:] + self.breaks[:-1]) / 2)

    @property
    def cone(self) -> Array:
        """For each cell, the thrust vector and its length: the four numbers in which the rates are linear."""
        return np.column_stack([self.direction, np.ones(len(self))]) * self.throttle[:, None]

    def cell_of(self, s: Array) -> Indices:
        return np.clip(np.searchsorted(self.breaks, s, "right") - 1, 0, len(self) - 1)

    def angles(self, s: Array, cells: Indices) -> Array:
        """How far the direction at each s is turned from that in the middle of its cell."""
        reach = self.breaks[cells + 1] - self.breaks[cells]
        return np.asarray(self.turn[cells] * np.clip(s - self.middles[cells], -reach, reach)[..., None])

    def at(self, s: Array, cells: Indices | None = None) -> Array:
        """The direction and the throttle, along the last axis."""
        cells = self.cell_of(s) if cells is None else np.broadcast_to(cells, s.shape)
        values = np.concatenate([self.direction, self.throttle[:, None]], axis=1)[cells]
        turning = np.asarray(self.turn.any(axis=1))[cells]
        values[turning, :3] = rotated(values[turning, :3], self.angles(s[turning], cells[turning]))
        return np.asarray(values)

    def on(self, breaks: Array, places: Array | None = None) -> "Schedule":
        """On other cells, with the thrust that this has at `places`: by default, at their own middles."""
        places = (breaks[1:] + breaks[:-1]) / 2 if places is None else places
        values = self.at(places, cells := self.cell_of(places))
        return Schedule(breaks, values[:, 3], values[:, :3], self.turn[cells])

    def split(self, pieces: Indices) -> "Schedule":
        """Each cell cut into that many equal pieces."""
        edges = np.append(0, np.cumsum(pieces))
        return self.on(np.interp(np.arange(edges[-1] + 1), edges, self.breaks))

    def until(self, span: float, spacing: float) -> "Schedule":
        """Cut short, or with its last thrust carried on through cells that end at multiples of `spacing`."""
        more = spacing * np.arange(np.floor(self.span / spacing), span / spacing)
        inner = np.append(self.breaks[:-1], more[more > self.breaks[-2] + _NEGLIGIBLE * spacing])
        return self.on(np.append(inner[inner < span * (1 - 1e-13)], span))

    def repeating(self, span: float, period: float) -> "Schedule":
        """Lengthened to `span` by repeating its last `period`."""
        last = self.breaks[:-1][self.breaks[:-1] >= self.span - period]
        more = (last + period * np.arange(1, (span - self.span) / period + 2)[:, None]).ravel()
        breaks = np.concatenate([self.breaks[:-1], more[more < span * (1 - 1e-13)], [span]])
        middles = (breaks[1:] + breaks[:-1]) / 2
        return self.on(breaks, middles - period * np.maximum(0, np.ceil((middles - self.span) / period)))

    @property
    def switches(self) -> Indices:
        """The breaks at which the throttle changes."""
        return np.flatnonzero(np.diff(self.throttle)) + 1


def _burns(edges: Array, throttle: Array, before: bool, after: bool) -> list[tuple[float, float]]:
    """Burns with the impulse of a partly open stretch, joined to any burn `before` or `after` it."""
    widths, middles = np.diff(edges), (edges[1:] + edges[:-1]) / 2
    gathered = widths * (1 - throttle if before and after else throttle)
    length = gathered.sum()
    start = np.clip(gathered @ middles / max(length, 1e-300) - length / 2, edges[0], edges[-1] - length)
    if before and after:
        return [(edges[0], start), (start + length, edges[-1])]
    start = edges[0] if before else edges[-1] - length if after else start
    return [(start, start + length)]


def bang_bang(schedule: Schedule, s: Array, clock: Array, kept: Array, stretch: float) -> Schedule:
    """With each partly open stretch gathered into one burn, or one coast, of the same impulse.

    `clock` rises with the time for which the engine could have run, and is given at each `s`. The breaks at
    `kept` stay, and no impulse is moved across one. A stretch is no longer than `stretch`.
    """
    edges, throttle = np.interp(schedule.breaks, s, clock), schedule.throttle
    level = np.where(throttle < _NEGLIGIBLE, 0, np.where(throttle > 1 - _NEGLIGIBLE, 2, 1))
    turned = np.sum(schedule.direction[1:] * schedule.direction[:-1], axis=1) < 0
    changed = (np.diff(level) != 0) | turned | (np.diff(np.searchsorted(kept, schedule.middles)) != 0)
    firsts = np.concatenate([[0], np.flatnonzero(changed) + 1, [len(level)]])
    joined = np.concatenate([[False], (level[:-1] == 2) | (level[1:] == 2), [False]])
    burns: list[tuple[float, float]] = []
    for first, last in pairwise(firsts.tolist()):
        if level[first] == 2:
            burns.append((edges[first], edges[last]))
        elif level[first] == 1:
            own = schedule.breaks[first : last + 1]
            marks = np.linspace(own[0], own[-1], int(np.ceil((own[-1] - own[0]) / stretch)) + 1)[1:-1]
            for a, b in pairwise(np.unique([first, *(first + np.searchsorted(own, marks)), last]).tolist()):
                burns += _burns(edges[a : b + 1], throttle[a:b], joined[a], joined[b])
    bounds = np.reshape(burns, (-1, 2))
    least = _NEGLIGIBLE * np.sum(np.diff(bounds))
    apart = np.flatnonzero(bounds[1:, 0] - bounds[:-1, 1] > 1e-6 * least)
    bounds = np.column_stack(
        [np.append(bounds[:1, 0], bounds[apart + 1, 0]), np.append(bounds[apart, 1], bounds[-1:, 1])]
    )
    switches = np.interp(bounds[bounds[:, 1] - bounds[:, 0] > least].ravel(), clock, s)
    return _through(schedule, switches, kept)


def _through(schedule: Schedule, switches: Array, kept: Array) -> Schedule:
    """With the engine on from each even one of `switches` to the next. Breaks that crowd one give way."""
    old, widths = schedule.breaks, np.diff(schedule.breaks)
    fixed = np.union1d(kept, old[[0, -1]])
    nearest = fixed[np.rint(np.interp(switches, fixed, np.arange(len(fixed)))).astype(int)]
    switches = np.where(np.abs(switches - nearest) < 1e-12 * schedule.span, nearest, switches)
    inner, room = old[1:-1], np.minimum(widths[1:], widths[:-1]) / 4
    clear = np.searchsorted(switches, inner - room) == np.searchsorted(switches, inner + room)
    turned = np.sum(schedule.direction[1:] * schedule.direction[:-1], axis=1) < 0
    distinct = np.all(np.abs(inner[turned, None] - switches) > 1e-9 * schedule.span, axis=1)
    finer = schedule.on(np.unique(np.concatenate([fixed, inner[clear], inner[turned][distinct], switches])))
    return replace(finer, throttle=(np.searchsorted(switches, finer.middles) % 2).astype(float))
