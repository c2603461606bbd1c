"""Reading the arcs of a solution off its collocated path: which constraints are active where, and the levels
of the bang-bang controls.

No one threshold suits every problem, so there are several readings, from the sharpest to the bluntest.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from extremal.models.core.arrays import Array
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.modes import Level, Mode, Structure
from extremal.models.core.probing import order_of, touchable
from extremal.models.core.trajectory import Trajectory
from extremal.transcription.radau.sided import crossings
from extremal.transcription.radau.solution import Collocated


class Reading(NamedTuple):
    """A constraint is met within `slack` of zero, and a control is on a bound within `margin` of its range.

    A boundary arc of a constraint that could also be touched spans more than `nodes`, and a singular arc
    at least `intervals`.
    """

    slack: float
    margin: float
    nodes: int
    intervals: int


READINGS = (
    Reading(1e-6, 0.01, 4, 3),
    Reading(1e-4, 0.03, 8, 6),
    Reading(1e-3, 0.002, 1, 2),
    Reading(1e-5, 0.1, 10**9, 10**9),
)
# A node's multiplier counts from this share of the largest nearby, and a stretch from this share of the
# whole.
_SIGNIFICANT, _NEGLIGIBLE = 1e-2, 1e-4
# Between two nodes, a change of this many of its scales is a jump of the control.
_JUMP = 0.5


class _Timeline(NamedTuple):
    """A quantity that takes each of `values` in turn, and changes at `edges`."""

    values: Sequence[object]
    edges: Sequence[float]

    def at(self, s: float) -> object:
        return self.values[int(np.searchsorted(self.edges, s))]


def _runs(values: Iterable[Any]) -> list[tuple[Any, int, int]]:
    """Each value that repeats, with its first index and the one after its last."""
    lengths = [(value, len(list(group))) for value, group in groupby(values)]
    ends = np.cumsum([length for _, length in lengths]).tolist()
    return [(value, end - length, end) for (value, length), end in zip(lengths, ends, strict=True)]


def _centre(places: Array, weights: Array) -> float:
    return float(places @ weights / weights.sum())


def _bridged(marked: NDArray[np.bool_], gap: int) -> NDArray[np.bool_]:
    """With each short gap between two marked stretches filled, since collocation rings."""
    marked = marked.copy()
    for value, first, last in _runs(marked)[1:-1]:
        marked[first:last] |= not value and last - first <= gap
    return marked


def _boundary(path: Collocated, constraint: int, reading: Reading) -> _Timeline:
    """Where a constraint holds along arcs."""
    form, s, (states, _, controls) = path.form, path.mesh.nodes * path.span, path.at_nodes()
    values = form.measure(form.path_constraints[constraint].expression, states, controls, path.smoothing)[
        :, 0
    ]
    multipliers, high = path.multipliers[:, constraint], order_of(form, constraint) > 1
    middles, edges = np.concatenate([[0.0], (s[1:] + s[:-1]) / 2, [path.span]]), []
    for met, first, last in _runs(_bridged(values > -reading.slack, path.mesh.degree)):
        own = multipliers[first:last]
        if not met or own.sum() < _NEGLIGIBLE * multipliers.sum():
            continue
        if not high:
            # At an end of the phase, one node alone is an inequality on that end.
            edges += [middles[first], middles[last]] * bool(last - first > 1 or 0 < first < len(s) - 1)
            continue
        # The multipliers of such a constraint gather where the costates jump.
        begin, end = first + np.flatnonzero(own > _SIGNIFICANT * own.max())[[0, -1]]
        if end - begin > reading.nodes:
            near = [slice(begin, begin + 2), slice(end - 1, end + 1)]
            entry, leaving = (_centre(s[part], multipliers[part]) for part in near)
            edges += [0.0 if first == 0 else entry, path.span if last == len(s) else leaving]
    return _Timeline([bool(n % 2) for n in range(len(edges) + 1)], edges)


def _fills(held: NDArray[np.bool_], first: int, last: int) -> bool:
    """Whether those intervals are about the same as the whole of one boundary arc."""
    return any(on and max(abs(begin - first), abs(end - last)) <= 1 for on, begin, end in _runs(held))


def _levels(path: Collocated, component: int, reading: Reading, held: NDArray[np.bool_]) -> _Timeline:
    """`held` marks the intervals of boundary arcs. A short stretch off the bounds is a switch or a pulse."""
    mesh, (lower, upper) = path.mesh, path.form.control_bounds[:, component]
    shares = (path.controls[:, :, 0, component] @ mesh.scheme.weights - lower) / (upper - lower)
    inside = _bridged(np.abs(shares - 0.5) < 0.5 - reading.margin, 1 if reading.intervals < len(mesh) else 0)
    runs = _runs(
        [
            Level.BETWEEN if between else Level(int(share > 0.5))
            for between, share in zip(inside, shares, strict=True)
        ]
    )
    breaks, pieces = mesh.breaks * path.span, list[tuple[Level, float]]()
    for number, (level, first, last) in enumerate(runs):
        begin, end, widths = breaks[first], breaks[last], np.diff(breaks[first : last + 1])
        if level != Level.BETWEEN or last - first >= reading.intervals or _fills(held, first, last):
            # The interval that holds a junction lies partly on either side of it.
            pieces.append(
                (level, begin + widths[0] / 2 * (level == Level.BETWEEN and first > 0 and len(widths) > 2))
            )
            continue
        beside = [runs[n][0] for n in (number - 1, number + 1) if 0 <= n < len(runs)] or [Level.LOWER]
        before = beside[0] if first else Level(1 - beside[0])
        after = beside[-1] if last < len(mesh) else Level(1 - beside[0])
        away = np.abs(shares[first:last] - before) * widths
        if before != after:
            pieces += [(before, begin), (after, end - away.sum())]
        else:
            middle = _centre(breaks[first:last] + widths / 2, away)
            pieces += [
                (before, begin),
                (Level(1 - before), middle - away.sum() / 2),
                (after, middle + away.sum() / 2),
            ]
    changes = [next(group) for _, group in groupby(pieces, lambda piece: piece[0])]
    return _Timeline([level for level, _ in changes], [begin for _, begin in changes[1:]])


def _sides(form: MayerPhase, path: Trajectory) -> list[_Timeline]:
    return [_Timeline(*each) for each in crossings(form, path)]


def sided_structure(form: MayerPhase, path: Trajectory, touched: tuple[int, ...]) -> Structure:
    """An arc between each crossing of a discontinuity and the next, with nothing else fixed."""
    sides = _sides(form, path)
    junctions = sorted({edge for timeline in sides for edge in timeline.edges})
    middles = [(begin + end) / 2 for begin, end in pairwise([0.0, *junctions, path.span])]
    return Structure(
        [Mode(sides=tuple(bool(each.at(s)) for each in sides)) for s in middles], junctions, touched
    )


def _jumps(path: Collocated) -> list[float]:
    """Where a control that is not bang-bang leaps from one maximum of the Hamiltonian to another."""
    form, s = path.form, path.mesh.nodes * path.span
    steps = np.abs(np.diff(path.at_nodes().controls / form.control_scale, axis=0))
    leaps = np.delete(steps, form.bang_bang, axis=1).max(axis=1, initial=0) > _JUMP
    return [(s[first] + s[last]) / 2 for leap, first, last in _runs(_bridged(leaps, 2)) if leap]


def _snapped(
    timeline: _Timeline, anchors: Sequence[float], limits: Sequence[float], path: Collocated
) -> _Timeline:
    """With each edge moved to an anchor that is within about an interval of it.

    The `limits` are anchors too, where a control comes off its bound or goes back to it.
    """
    edges = []
    for number, edge in enumerate(timeline.edges):
        near = [*anchors, *(limits if Level.BETWEEN in timeline.values[number : number + 2] else ())]
        nearest = min(near, key=lambda anchor: abs(anchor - edge), default=np.inf)
        reach = 1.6 * path.span * path.mesh.widths[path.mesh.locate(np.array([edge / path.span]))[0][0]]
        edges.append(nearest if abs(nearest - edge) < reach else edge)
    return timeline._replace(edges=edges)


def structure_of(path: Collocated, reading: Reading, levelled: bool, jumping: bool) -> Structure:
    """`levelled` fixes the level of each bang-bang control even if no arc needs that.

    `jumping` starts a new arc where another control jumps.
    """
    form, names = path.form, path.active_constraints
    limits = {j: _boundary(path, j, reading) for j, c in enumerate(form.path_constraints) if c.name in names}
    sides = _sides(form, path)
    anchors, bounds = (
        [edge for timeline in each for edge in timeline.edges] for each in (sides, limits.values())
    )
    middles = path.mesh.spread(np.array([0.5])) * path.span
    held = np.array([any(timeline.at(s) for timeline in limits.values()) for s in middles])
    levels = {i: _snapped(_levels(path, i, reading, held), anchors, bounds, path) for i in form.bang_bang}
    if not (levelled or held.any() or any(Level.BETWEEN in timeline.values for timeline in levels.values())):
        levels = {}
    anchors += bounds + [edge for timeline in levels.values() for edge in timeline.edges]
    leaps = _snapped(_Timeline((), _jumps(path) if jumping else []), anchors, (), path).edges
    edges = sorted({0.0, path.span, *(edge for edge in (*anchors, *leaps) if 0 < edge < path.span)})
    modes, junctions = list[Mode](), []
    for begin, end in pairwise(edges):
        s = (begin + end) / 2
        mode = Mode(
            tuple((i, timeline.at(s)) for i, timeline in levels.items()),  # type: ignore[misc]
            tuple(j for j, timeline in limits.items() if timeline.at(s)),
            tuple(bool(timeline.at(s)) for timeline in sides),
        )
        if not modes or mode != modes[-1] or begin in leaps:
            modes.append(mode)
            junctions.append(begin)
    return Structure(modes, junctions[1:], touchable(form))


def structures_of(phases: Sequence[Collocated], levelled: bool, jumping: bool) -> Iterator[list[Structure]]:
    """One for each phase, by each reading that gives another pattern."""
    seen = []
    for reading, leaps in [
        (reading, leaps) for reading in READINGS for leaps in dict.fromkeys((jumping, False))
    ]:
        structures = [structure_of(path, reading, levelled, leaps) for path in phases]
        if (pattern := [structure.pattern for structure in structures]) not in seen:
            seen.append(pattern)
            yield structures
