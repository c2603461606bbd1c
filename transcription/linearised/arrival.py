"""The choice of the revolution, and the place on it, at which a plan ends; and the thrust that it needs.

A step moves the end by half a radian at most. Further off, the conditions are read from the plan itself, and
beyond its end from the change over its last revolution. Each subproblem that is solved for one end bounds the
cost of all the others from below, so a few of them find the best (Kelley's cutting planes). For a least time
that is the first end at which the target can be reached.
"""

from dataclasses import replace

import numpy as np

from extremal.models.core.arrays import Array
from extremal.models.core.trajectory import REVOLUTION
from extremal.transcription.linearised.flight import States
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.schedule import Schedule, lengths
from extremal.transcription.linearised.step import INFEASIBLE, strain
from extremal.transcription.linearised.subproblem import Subproblem

_PLACES, _SOLVES = 16, 8
# No end is tried that leaves out or repeats a change of the slow states of this size, which is not linear.
_LINEAR = 0.15


def _table(linear: Linearisation, functions: Array) -> tuple[Array, Array, Array]:
    """Spans from half the plan's to twice it; those sums of the ends' functions there; their slopes."""
    flight, span, size = linear.flight, linear.schedule.span, linear.form.size
    # Far from the end, one place on each revolution is enough to tell which way to go.
    back = np.arange(int(_PLACES * min(max(span / 2, 2 * REVOLUTION), span * 0.9) / REVOLUTION) + 1)
    back = back[(back < 4 * _PLACES) | (back % _PLACES == 0)][::-1]
    s = span - back * (REVOLUTION / _PLACES)
    states = flight.interpolated(s, linear.closure)
    values, gradients = linear.ends.tangents(np.hstack([np.tile(linear.states[0], (len(s), 1)), states]))
    values, gradients = values @ functions.T, functions @ gradients
    slopes = np.einsum(
        "krj,kj->kr", gradients[..., size:], flight.motion.rates(states, flight.schedule.at(s))
    )
    slow = states[:, linear.form.slow & (np.arange(size) != linear.form.allowed)]
    apart = np.abs((slow - slow[-1]) / np.maximum(1, np.abs(slow[-1]))).max(axis=1)
    near = np.maximum.accumulate(apart[::-1])[::-1] < _LINEAR
    s, values, slopes = s[near], values[near], slopes[near]
    if len(s) <= _PLACES:
        return s, values, slopes
    # An angle among the conditions may wrap round, which the median passes over.
    secular = np.median((values[_PLACES:] - values[:-_PLACES])[-_PLACES:], axis=0)
    most = min(span / REVOLUTION + 2, _LINEAR / max(apart[-_PLACES - 1], 1e-9))
    more = np.repeat(np.arange(1, most + 1), _PLACES)
    last = np.resize(np.arange(-_PLACES, 0), len(more))
    return (
        np.append(s, s[last] + REVOLUTION * more),
        np.vstack([values, values[last] + more[:, None] * secular]),
        np.vstack([slopes, slopes[last]]),
    )


def best_span(
    linear: Linearisation, last: Multipliers, proximal: float, tolerance: float
) -> tuple[float, float]:
    """The span that the linearised problem prefers, and what it saves: infinity if no other will do."""
    signs = linear.ends.signs(last.cuts)
    flips = np.where(signs, signs, 1)
    functions = np.vstack([np.eye(1, len(linear.values)), flips[:, None] * linear.ends.rows(last.cuts)])
    spans, values, slopes = _table(linear, functions)
    own, span, middles = (
        int(np.argmin(np.abs(spans - linear.schedule.span))),
        linear.schedule.span,
        linear.schedule.middles,
    )
    rows, bounded, reach = (
        linear.of_ends(functions @ linear.gradients),
        signs != 0,
        0.6 * REVOLUTION / _PLACES,
    )
    rows[:, -1, 3] = 2 * reach * slopes[own]
    whole = Subproblem(
        linear.reference,
        proximal * linear.sizes,
        rows[0],
        rows[1:],
        values[own, 1:],
        bounded,
        linear.metric(rows[1:]),
        linear.periods._replace(budget=np.maximum(linear.periods.budget, 0)),
    )
    repeated, total = middles > span - REVOLUTION, float(linear.sizes.sum())
    bounds, costs = np.full(len(spans), -np.inf), dict[int, float]()
    index, start = own, flips * last.conditions
    while index not in costs and len(costs) < _SOLVES:
        # A cell counts as often as it is flown.
        counts = np.ones(len(linear.sizes))
        counts[linear.cells] = np.where(
            middles > spans[index], 1e-9, 1 + repeated * max(spans[index] - span, 0) / REVOLUTION
        )
        counted = rows * counts[:, None]
        counted[:, -1, 3] = 2 * reach * slopes[index]
        problem = replace(
            whole, weight=whole.weight * counts, price=counted[0], rows=counted[1:], values=values[index, 1:]
        )
        solution = problem.solve(start, 0 * start, tolerance / np.sqrt(total))
        found, tension = solution.multipliers, strain(problem, solution, total)
        change = whole.respond(primer := whole.primer(found)).cone - whole.reference
        gains = (whole.weight * lengths(change[:, :3]) ** 2 / 2 - np.sum(primer * change, axis=1))[
            linear.cells
        ]
        gained = np.interp(spans, linear.schedule.breaks, np.append(0, np.cumsum(gains)))
        gained += gains[repeated].sum() * np.maximum(spans - span, 0) / REVOLUTION
        bound = gained + values @ (weights := np.append(1, found)) - reach * np.abs(slopes @ weights)
        bounds = np.maximum(bounds, bound)
        costs[index] = bound[index] if tension < INFEASIBLE else np.inf
        start = found / max(1, tension / 3) if tension > INFEASIBLE else found
        index = int(np.argmin(bounds + tolerance * np.abs(spans - span)))
        if bounds[index] > min(costs.values()) - tolerance:
            break
    if np.isinf(costs[best := min(costs, key=costs.__getitem__)]):
        return float(spans[index]), np.inf
    return float(spans[best]), costs[own] - costs[best]


def thrust_needed(linear: Linearisation, last: Multipliers) -> float:
    """The factor on the thrust at which the linearised problem can be solved, or infinity.

    The multipliers of one that cannot be solved give a plane between the target and all that can be reached,
    and so the least factor at which the two could touch (Dinkelbach's method).
    """
    (values, gradients), signs = linear.tangents(last.cuts), linear.ends.signs(last.cuts)
    flips, reference, cells = np.where(signs, signs, 1), linear.reference, linear.cells
    rows, factor = linear.of_ends(gradients * flips[:, None]), 1.0
    present = np.tensordot(rows[:, cells], reference[cells], 2)
    periods = linear.periods._replace(budget=np.maximum(linear.periods.budget, 0))
    for _ in range(2 * _SOLVES):
        scaled, own = rows.copy(), flips * values + (factor - 1) * present
        scaled[:, cells] *= factor
        problem = Subproblem(
            reference, linear.sizes, 0 * reference, scaled, own, signs != 0, linear.metric(scaled), periods
        )
        solution = problem.solve(0 * own, 0 * own, 1e-7 * np.sqrt(linear.sizes.sum()))
        if strain(problem, solution, float(linear.sizes.sum())) < INFEASIBLE:
            return factor
        reach = -solution.multipliers @ np.tensordot(rows[:, cells], solution.response.cone[cells], 2)
        if not reach > 0 or factor > 1e6:
            break
        factor = max(1.01 * factor, factor + float(solution.multipliers @ solution.misses / reach))
    return np.inf


def ending_at(schedule: Schedule, states: States, span: float, spacing: float) -> tuple[Schedule, States]:
    """A plan cut short, or with its last revolution repeated, and an estimate of its states."""
    if span <= schedule.span:
        return schedule.until(span, spacing), states
    each = np.diff(states(schedule.span - np.array([REVOLUTION, 0])), axis=0)

    def repeated(s: Array) -> Array:
        turns = np.maximum(0, np.ceil((s - schedule.span) / REVOLUTION))
        return np.asarray(states(s - REVOLUTION * turns) + turns[:, None] * each)

    return schedule.repeating(span, REVOLUTION), repeated
