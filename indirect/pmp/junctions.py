"""The conditions at the ends of an extremal's arcs: the problem's own, and those that join arcs in a phase.

Transversality at every one of them follows from the one Lagrangian G = cost + nu . conditions. Where two arcs
meet, continuity of the state makes the costate jump by nu times the gradient of any other condition there.
"""

from functools import lru_cache
from itertools import groupby, pairwise
from typing import NamedTuple

import casadi as ca

from extremal.models.core.arrays import column
from extremal.models.core.mayer import MayerPhase, MayerProblem, Points
from extremal.models.core.modes import Mode
from extremal.models.core.ocp import Side
from extremal.models.core.probing import order_of


class Place(NamedTuple):
    """What the conditions need to know of an arc: its phase, its mode, and the constraints it may touch."""

    phase: int
    mode: Mode
    touched: tuple[int, ...] = ()


Layout = tuple[Place, ...]


class Limit(NamedTuple):
    """A state constraint as an inequality at one end of an arc. It is `expected` to be active there."""

    end: int
    constraint: int
    expected: bool


def state_limits(problem: MayerProblem, layout: Layout) -> list[Limit]:
    """Where a state constraint may make the costate jump: at the ends of a phase, and of a boundary arc.

    A constraint of the first order makes no jump between arcs, since K would jump with it.
    """
    limits = []
    for index, group in groupby(enumerate(layout), lambda pair: pair[1].phase):
        form, arcs = problem.phases[index], list(group)
        (first, _), (last, final) = arcs[0], arcs[-1]
        for j in sorted(
            {j for _, arc in arcs for j in (*arc.mode.boundary, *arc.touched) if order_of(form, j)}
        ):
            limits += [Limit(2 * first, j, False), Limit(2 * last + 1, j, j in final.mode.boundary)]
            limits += [
                Limit(2 * number, j, True)
                for (_, before), (number, after) in pairwise(arcs)
                if order_of(form, j) > 1 and j in (*before.mode.boundary, *after.mode.boundary)
            ]
    return limits


def _at(form: MayerPhase, mode: Mode, expression: ca.SX, end: ca.SX) -> ca.SX:
    return ca.substitute(expression, column(form.y, form.sides), column(end, *map(float, mode.sides)))


@lru_cache(maxsize=8)
def point_conditions(problem: MayerProblem, layout: Layout) -> Points:
    """`ends` has the start and the end of each arc. The inequalities of `state_limits` come last."""
    outer, equalities, inequalities, cost = problem.points
    ends: list[ca.SX] = []
    for number, (index, mode, _) in enumerate(layout):
        form = problem.phases[index]
        if number == 0 or layout[number - 1].phase != index:
            ends += outer[2 * index : 2 * index + 2]
            continue
        before, after = ca.SX.sym("before", form.size), ca.SX.sym("after", form.size)
        ends[-1:] = [before, after, ends[-1]]
        sides = zip(form.phase.discontinuities, layout[number - 1].mode.sides, mode.sides, strict=True)
        crossed = [_at(form, mode, jump.event, after) for jump, old, new in sides if old != new]
        equalities = column(equalities, (after - before) / form.scale, *crossed)
    for end, constraint, _ in state_limits(problem, layout):
        form, mode = problem.phases[layout[end // 2].phase], layout[end // 2].mode
        inequalities = column(
            inequalities, _at(form, mode, form.path_constraints[constraint].expression, ends[end])
        )
    return Points(ends, equalities, inequalities, cost)


def met_smoothly(problem: MayerProblem, layout: Layout, number: int, side: Side) -> list[int]:
    """The mixed constraints that the arc meets or leaves at that side with a continuous control.

    K then has a double root in the place of the junction, so the constraint itself must fix that place.
    """
    own, beside = layout[number], number + (1 if side == Side.END else -1)
    if not 0 <= beside < len(layout) or (other := layout[beside]).phase != own.phase:
        return []
    if other.mode._replace(boundary=own.mode.boundary) != own.mode or own.mode.between:
        return []
    form = problem.phases[own.phase]
    return [j for j in other.mode.boundary if j not in own.mode.boundary and order_of(form, j) == 0]
