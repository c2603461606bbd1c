"""The shooting equations at the ends of the arcs, as compiled functions with their Jacobians."""

from functools import lru_cache

import casadi as ca

from extremal.indirect.pmp.flow import Flow
from extremal.indirect.pmp.junctions import Layout, point_conditions
from extremal.models.core.arrays import column, compiled
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.ocp import Side


@lru_cache(maxsize=8)
def boundary_conditions(problem: MayerProblem, layout: Layout) -> ca.Function:
    """The transversality and point conditions, and their Jacobian in (each arc's two z, the multipliers).

    A condition that is not held has its multiplier set to zero instead.
    """
    ends, equalities, inequalities, cost = point_conditions(problem, layout)
    sizes = [end.numel() for end in ends]
    z = [ca.SX.sym("z", 2 * size) for size in sizes]
    states = [one[:size] for one, size in zip(z, sizes, strict=True)]
    scales, unit = ca.SX.sym("scale", sum(sizes)), ca.SX.sym("unit")
    conditions, cost = ca.substitute(
        [column(equalities, inequalities), cost], [column(*ends)], [column(*states) * scales]
    )
    multipliers, weights, held = (ca.SX.sym(name, conditions.numel()) for name in ("nu", "weights", "held"))
    conditions = weights * conditions
    total, penalties = cost / unit + ca.dot(multipliers, conditions), []
    for last, size in zip(states[1::2], sizes[1::2], strict=True):
        stiffness, reference = ca.SX.sym("stiffness", size, size), ca.SX.sym("reference", size)
        total += ca.bilin(stiffness, last - reference) / 2
        penalties += [ca.vec(stiffness), reference]
    transversality = [
        one[state.numel() :] + (1 if number % 2 else -1) * ca.gradient(total, state)
        for number, (one, state) in enumerate(zip(z, states, strict=True))
    ]
    residual = column(*transversality, held * conditions + (1 - held) * multipliers)
    unknowns = column(*z, multipliers)
    inputs = [
        unknowns,
        weights,
        held,
        column(*penalties),
        column(scales, unit),
        problem.ocp.constants.symbols,
    ]
    return compiled("boundary", inputs, [residual, ca.jacobian(residual, unknowns), conditions])


@lru_cache(maxsize=64)
def extra_conditions(flow: Flow, side: Side, constraints: tuple[int, ...]) -> ca.Function | None:
    """The conditions at one end of an arc that are no part of the Lagrangian, and their Jacobian."""
    met = [flow.along(flow.form.path_constraints[j].expression) for j in constraints]
    conditions = column(*met, flow.hidden if side == Side.START else column())
    return flow.function("extra", [conditions, flow.jacobian(conditions)]) if conditions.numel() else None
