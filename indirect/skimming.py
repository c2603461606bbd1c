"""Transition matrices of long arcs from a few of their revolutions, at a cost that does not grow with them.

The matrix of one revolution changes slowly along an arc, so the variational equations are integrated over a
few and the rest are interpolated. The result only steers Newton's method, and does not enter the answer.
"""

from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from extremal.indirect.extremal import Extremal
from extremal.indirect.ode import Course
from extremal.models.arrays import Array
from extremal.models.trajectory import TURN
from extremal.models.watch import Watch

_PICKS = 7
# A burn that has just appeared responds sharply: an arc with one of fewer radians is not skimmed.
_SHORT_BURN = 0.25


def can_skim(path: Extremal) -> bool:
    """Whether the arcs are long, and no shadow or quick forcing sets one revolution apart from the next."""
    statement = path.form.statement
    alike = statement.phase is not None and statement.gate is None and statement.blur is None
    return alike and bool(
        np.diff(path.knots).min() > 2 * TURN and path.span > 2 * _PICKS * TURN * len(path.nodes)
    )


def _picks(course: Course, turns: int, sharp: bool) -> Array:
    """The revolutions to integrate: Chebyshev points, or all if the pattern of switches changes."""
    places = np.array([crossing.at for crossing in course.crossings[1:]])
    counts = np.histogram(places, 4, (0, TURN * turns))[0]
    if (
        turns < 3 * _PICKS
        or np.ptp(counts) > 4
        or (sharp and np.diff(places).min(initial=np.inf) < _SHORT_BURN)
    ):
        return np.arange(turns, dtype=float)
    return np.asarray(np.round((turns - 1) * (chebpts1(_PICKS) + 1) / 2))


def skimmed_transitions(path: Extremal, watch: Watch) -> Array:
    flow, spans = path.flow, np.diff(path.knots)
    turns = np.ceil(spans / TURN - 1.01).astype(int)
    picks = [
        _picks(course, count, not path.smoothing.control)
        for course, count in zip(path.fly(watch), turns, strict=True)
    ]
    # What is left after the whole revolutions is one more piece, and is always integrated.
    grids = [TURN * np.append(some, count) for some, count in zip(picks, turns, strict=True)]
    lengths = [
        np.minimum(span - grid, [*[TURN] * (len(grid) - 1), np.inf])
        for span, grid in zip(spans, grids, strict=True)
    ]
    courses = flow.integrator.run(path.nodes, TURN * turns, path.constants, watch, grids)
    starts = np.vstack([course.samples for course in courses])
    pieces = flow.transitions(starts, np.concatenate(lengths), path.constants, watch)
    matrices = []
    for count, some, known in zip(
        turns, picks, np.split(pieces, np.cumsum([len(g) for g in grids])), strict=False
    ):
        factors = known[:-1]
        if len(some) < count:
            given, wanted = (chebvander(2 * j / count - 1, _PICKS - 1) for j in (some, np.arange(count)))
            factors = np.tensordot(wanted @ np.linalg.inv(given), factors, axes=1)
        with np.errstate(over="ignore", invalid="ignore"):
            matrices.append(reduce(np.matmul, factors[::-1], known[-1]))
    return np.array(matrices)
