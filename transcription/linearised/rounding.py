"""From a relaxed plan to burns and coasts that meet the conditions exactly, by moving the switches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.models.core.arrays import Array, Indices
from extremal.models.core.trajectory import REVOLUTION
from extremal.transcription.linearised.linearisation import Linearisation, Multipliers
from extremal.transcription.linearised.motion import interpolation
from extremal.transcription.linearised.schedule import Schedule, bang_bang
from extremal.transcription.linearised.subproblem import Periods, Subproblem, gram

# Each period keeps this share of its length in hand, so that round-off cannot break its limit.
_MARGIN = 1e-11


def rounded(linear: Linearisation) -> Schedule:
    """With the engine on or off in every cell."""
    schedule, flight = linear.schedule, linear.flight
    if not flight.motion.throttled:
        return replace(schedule, throttle=np.ones(len(schedule)))
    clock = np.append(0, np.cumsum(linear.clock + 1e-9 * flight.widths * linear.clock.sum() / schedule.span))
    return bang_bang(
        schedule, flight.knots, clock, flight.knots[flight.period_knots], min(REVOLUTION, schedule.span) / 4
    )


class _Switches(NamedTuple):
    """Each may lengthen the burn in its cell by `travel` of s, in the sense of its sign, or shorten it.

    `push` is what that does to z, and `time` is the engine's time that it takes.
    """

    breaks: Indices
    knots: Indices
    cells: Indices
    travel: Array
    push: Array
    time: Array


def _switches(linear: Linearisation) -> _Switches:
    """Those that are not on the end of a period. None can pass the knots beside it, or move in a shadow."""
    schedule, flight = linear.schedule, linear.flight
    breaks = np.setdiff1d(schedule.switches, flight.cells[flight.period_knots[:-1]])
    knots, ending = np.searchsorted(flight.knots, schedule.breaks[breaks]), schedule.throttle[breaks - 1] > 0
    steps, cells, at_edge = knots - ending, breaks - ending, interpolation(1.0 * ending)
    travel = 0.9 * np.minimum(flight.widths[knots - 1], flight.widths[knots])
    lit = travel * np.sum(at_edge * linear.light[steps], axis=1) * (linear.light[steps].min(axis=1) > 0.5)
    thrust = schedule.at(flight.knots[knots], cells)
    push = np.einsum("kn,knij,kj->ki", at_edge, linear.node_effects[steps], thrust)
    push = np.einsum("kij,kj->ki", linear.transitions[steps + 1], push) * lit[:, None]
    time = np.sum(at_edge * flight.rates[steps, :, linear.form.time_index], axis=1) * lit
    return _Switches(breaks, knots, cells, np.where(ending, travel, -travel), push, time)


def corrected(linear: Linearisation, multipliers: Multipliers, spacing: float) -> tuple[Schedule, Array]:
    """One step of Newton's method on the switches, the directions and the ends; and the change in the states.

    It is the least change that keeps the active limits active. Each switch is one more scalar variable.
    """
    schedule, switches, count = linear.schedule, _switches(linear), len(linear.reference)
    owners = linear.cells.start + switches.cells
    order = np.argsort(np.append(np.arange(count), owners), kind="stable")

    def joined(own: Array, of_switches: Array) -> Array:
        return np.asarray(np.concatenate([own, of_switches])[order])

    def row(own: Array, adjoints: Array) -> Array:
        return joined(own, np.outer(np.sum(adjoints * switches.push, axis=-1), [0, 0, 0, 1]))

    (values, gradients), signs = linear.tangents(multipliers.cuts), linear.ends.signs(multipliers.cuts)
    rows = [*map(row, linear.of_ends(gradients), gradients[:, linear.form.size :])]
    reference = joined(linear.reference, np.tile([0.5, 0, 0, 0.5], (len(owners), 1)))
    overruns = linear.overruns(linear.states) + _MARGIN * linear.clock.sum() / len(linear.flight.period_knots)
    if len(overruns):
        last = 1.0 * (np.arange(len(overruns)) == len(overruns) - 1)
        rows, signs = (
            [*rows, row(linear.of_periods(last), linear.period_adjoints(last)[owners])],
            np.append(signs, 1),
        )
    flips = np.where(signs, signs, 1)
    dense, values = (
        np.reshape(rows, (-1, *reference.shape)) * flips[:, None, None],
        np.append(values, overruns[-1:]) * flips,
    )
    start = np.append(multipliers.conditions, multipliers.periods[-1:]) * flips

    of = np.append(linear.periods.of, linear.periods.of[owners])[order]
    usage = joined(
        np.zeros(count), switches.time * (linear.usage / linear.in_cells(linear.clock))[switches.cells]
    )
    budget = Periods(of, usage, overruns).totals(usage * reference[:, 3]) - overruns
    periods = Periods(np.where(of < len(budget) - 1, of, -1), usage, budget[:-1])
    # With this price the plan as it stands is the optimum, but for its misses.
    price = -np.tensordot(start, dense, 1)
    price[:, 3] -= np.append(multipliers.periods[:-1], 0)[periods.of] * usage
    sizes = joined(linear.sizes, linear.price * (switches.time + 1e-12 * linear.clock.mean()))
    fixed = (order >= linear.cells.start) & (order < count - 1)
    metric, held = gram(dense, sizes), (signs == 0) | (start > 0) | (values > 0)
    miss = np.sqrt(abs(values[held] @ np.linalg.solve(metric[np.ix_(held, held)], values[held])))
    weights = np.where(fixed, 1, 1e-2) * sizes
    problem = Subproblem(reference, weights, price, dense, values, signs != 0, metric, periods, fixed=fixed)
    response, back = problem.solve(start, start, 1e-5 * miss).response, np.argsort(order)

    change, moved = np.split((response.cone - reference)[back], [count])
    changes, _, longer = linear.moves(change)
    pushes, edges = np.zeros_like(changes), schedule.breaks.copy()
    pushes[switches.knots] = switches.push * moved[:, 3:]
    edges[switches.breaks] += moved[:, 3] * switches.travel
    turned = np.where(
        schedule.throttle[:, None] > 0, response.direction[back][:count][linear.cells], schedule.direction
    )
    steered = replace(replace(schedule, direction=turned).on(edges), throttle=schedule.throttle)
    return steered.until(schedule.span + longer, spacing), changes + linear.carried(np.cumsum(pushes, axis=0))
