"""The conditions at the ends of an extremal's arcs: the problem's own, and those that join arcs in a phase.

Transversality at every one of them follows from the one Lagrangian G = cost + nu . conditions. Where two arcs
meet, continuity of the state makes the costate jump by nu times the gradient of any other condition there.
"""

from functools import lru_cache

import casadi as ca

from extremal.models.core.arrays import column
from extremal.models.core.mayer import MayerProblem, Points

# For each arc: the index of its phase, and of the path constraint that is touched where it starts, if any.
Layout = tuple[tuple[int, int | None], ...]


@lru_cache(maxsize=8)
def point_conditions(problem: MayerProblem, layout: Layout) -> Points:
    """`ends` has the start and the end of each arc. The inequalities of touch points come last."""
    outer, equalities, inequalities, cost = problem.points
    ends: list[ca.SX] = []
    for number, (index, touch) in enumerate(layout):
        form = problem.phases[index]
        if number == 0 or layout[number - 1][0] != index:
            ends += outer[2 * index : 2 * index + 2]
            continue
        before, after = ca.SX.sym("before", form.size), ca.SX.sym("after", form.size)
        ends[-1:] = [before, after, ends[-1]]
        equalities = column(equalities, (after - before) / form.scale)
        if touch is not None:
            touched = form.path_constraints[touch].expression
            inequalities = column(inequalities, ca.substitute(touched, form.y, after))
    return Points(ends, equalities, inequalities, cost)
