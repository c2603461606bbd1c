"""Proximal descent for a path whose ends can slide along it at almost no cost, as in an idle stretch.

Such a slide moves the path past its knots, and Newton's method then trusts only very short steps. Here the
penalty is on the ends alone, so the knots may be anywhere. They go along with the path, and the valley is
straight.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from extremal.indirect.bvp.equations import linearised, with_stms
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.linear import inverse, sparse
from extremal.indirect.bvp.shooting import shoot
from extremal.indirect.homotopy.proximal import is_no_worse, let_go
from extremal.indirect.pmp.arcs import Arc
from extremal.models.core.arrays import Array, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# Multiples of the usual stiffness.
_LEVELS = (*np.geomspace(30, 1e-7, 22), 0.0)
# The trust region's radius, in the scaled state and costate.
_FIRST_RADIUS, _LEAST_RADIUS = 0.03, 1e-5
# This exceeds the ratio of two levels, or a good step could leave the next one no longer.
_GROWTH = 4.0
_PASSING, _JACOBIANS = 1e-8, 3
# A step is corrected with the usual penalty, or with this many times its own if that is stiffer.
_STIFFER = 10.0
# A segment that shrinks below this share of its length is joined to the next.
_SHORTEST = 0.05


class _Move(NamedTuple):
    """Of one arc: the change in its nodes, and its new knots."""

    nodes: Array
    knots: Array


def _moves(iterate: Iterate, stretches: Sequence[Array], step: Array) -> list[_Move]:
    """The same change of the path, with as much of each node's as possible given to its knot."""
    moves, first = [], 0
    for arc, stretch in zip(iterate.extremal.arcs, stretches, strict=True):
        nodes = step[first : (first := first + arc.nodes.size + 1)][:-1].reshape(arc.nodes.shape)
        rates = evaluate(arc.flow.slopes, arc.nodes, arc.constants, arc.flags(0))[0]
        # The time is left out, since a slide of the start changes it everywhere. Where a state is periodic
        # the others ripple with it, so the nodes keep their places in it.
        seen = rates * np.isin(np.arange(rates.shape[1]), [*arc.form.periods] or range(arc.form.time_index))
        slides = np.sum(seen * nodes, axis=1) / np.maximum(np.sum(seen**2, axis=1), 1e-300)
        slides[0] = 0.0
        moves.append(
            _Move(
                nodes - slides[:, None] * rates, arc.knots + stretch * step[first - 1] - np.append(slides, 0)
            )
        )
    return moves


def _length(iterate: Iterate, moves: list[_Move]) -> float:
    each, span = (
        zip(iterate.extremal.arcs, moves, strict=True),
        max(arc.span for arc in iterate.extremal.arcs),
    )
    return max(
        float(np.abs(np.append(move.nodes, (move.knots - arc.knots) / min(span, 2 * arc.form.stride))).max())
        for arc, move in each
    )


def _moved(arc: Arc, move: _Move) -> Arc:
    """Without the nodes that an end has slid past."""
    knots, least = move.knots, _SHORTEST * np.diff(arc.knots).min()
    if knots[-1] <= 0:
        raise Failure(Cause.NEWTON, "the length of an arc fell to zero")
    kept = (knots[:-1] > np.maximum.accumulate(np.append(-np.inf, knots[:-2])) + least) & (
        knots[:-1] < knots[-1] - least
    )
    kept[0] = True
    return replace(arc, knots=np.append(knots[:-1][kept], knots[-1]), nodes=(arc.nodes + move.nodes)[kept])


def _evened(arc: Arc, segments: int) -> Arc:
    if len(arc.nodes) == segments and np.diff(arc.knots).max() < 2.5 * arc.span / segments:
        return arc
    knots = np.linspace(0, arc.span, segments + 1)
    return replace(arc, knots=knots, nodes=arc.scaled(knots[:-1])[0])


def _weakest(iterate: Iterate, monitor: Monitor, radius: float) -> tuple[float, list[_Move]]:
    """The weakest penalty whose step stays within `radius` and does not turn back towards a saddle."""
    (none, residual), (usual, _) = (
        linearised(each, monitor) for each in (iterate.released(), iterate.held())
    )
    none, extra, count = (
        sparse(none),
        sparse(usual - none),
        sum(part.arc.nodes.size + 1 for part in iterate.parts),
    )
    stretches, found, last = [part.linearisation(0, monitor).stretch for part in iterate.parts], None, None
    for level in _LEVELS:
        moves = _moves(iterate, stretches, step := -inverse(none + level * extra)(residual)[:count])
        if last is not None and (_length(iterate, moves) > radius or step @ last < 0):
            break
        found, last = (float(level), moves), step
    assert found is not None
    return found


def can_slide(iterate: Iterate) -> bool:
    return not any(arc.interior or arc.flow.carried.numel() for arc in iterate.extremal.arcs)


def slide(iterate: Iterate, monitor: Monitor, tolerance: float, steps: int) -> Iterate:
    """The extremal downhill from an iterate that solves its equations with a penalty on its ends."""
    radius, counts = _FIRST_RADIUS, [len(part.arc.nodes) for part in iterate.parts]
    iterate = iterate.changed(stms=None)
    for number in range(1, steps + 1):
        monitor.log(f"sliding the ends, step {number}")
        iterate = with_stms(let_go(iterate, monitor, tolerance), monitor)
        level, moves = _weakest(iterate, monitor, radius)
        arcs, length = iterate.extremal.arcs, _length(iterate, moves)
        try:
            trial = iterate.on([*map(_moved, arcs, moves)]).changed(stms=None, penalty=None)
            # A stiff penalty about the predicted ends corrects the step and goes no further.
            trial = shoot(trial.held(max(1.0, _STIFFER * level)), monitor, _PASSING, _JACOBIANS)
        except Failure:
            trial = None
        if trial is not None and level == 0 and length < radius / 3:
            with suppress(Failure):
                if is_no_worse(free := shoot(trial.released(), monitor, tolerance, _JACOBIANS), iterate):
                    return free
        if trial is not None and trial.extremal.cost <= iterate.extremal.cost + _PASSING * arcs[0].cost_unit:
            iterate = trial.on([*map(_evened, trial.extremal.arcs, counts)]).changed(stms=None, penalty=None)
            radius = max(radius, _GROWTH * length)
        elif level == _LEVELS[0] or (radius := length / 3) < _LEAST_RADIUS:
            break
    raise Failure(Cause.DESCENT, "sliding the ends found no minimum of the cost")
