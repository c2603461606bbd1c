"""A nonlinear program made of small functions applied in many places, and its exact sparse derivatives.

Differentiating each small function once and scattering the results takes no longer to set up for a hundred
thousand unknowns than for a hundred.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, Indices
from extremal.models.core.monitor import Monitor
from extremal.transcription.nlp.compiled import applied

# The row number that stands for the objective.
OBJECTIVE = -1


@dataclass(frozen=True, eq=False)
class Block:
    """`function`(unknowns, data, constants), applied once for each row of `columns`, `data` and `rows`.

    `columns` picks its distinct unknowns, and its outputs are added to the constraints `rows`.
    """

    function: ca.Function
    columns: Indices
    data: Array
    rows: Indices
    constants: Array


class Linear(NamedTuple):
    """Constant entries of the constraint Jacobian."""

    rows: Indices
    columns: Indices
    values: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the objective for `lower` <= x <= `upper` and `floor` <= constraints <= `ceiling`.

    Objective and constraints are sums of the blocks' outputs and, for constraints, of the linear part.
    """

    blocks: Sequence[Block]
    linear: Linear
    start: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array


class Outcome(NamedTuple):
    """Where a solver ended. The Lagrangian is objective + `multipliers` . constraints."""

    unknowns: Array
    multipliers: Array
    converged: bool
    status: str
    iterations: int


IpoptOptions = Mapping[str, str | int | float]
Backend = Callable[[Program, IpoptOptions, Monitor], Outcome]


@dataclass(frozen=True)
class Solver:
    """A back end, and the user's IPOPT options, which override the transcription's."""

    backend: Backend
    options: IpoptOptions = field(default_factory=dict)


class Derivatives(NamedTuple):
    """Functions of (x, p), with p empty, in the form that CasADi's NLP solvers take.

    `hessian` also takes the objective's factor and the multipliers, and gives the upper triangle. Some of the
    `callees` are Python objects, which must live as long as these functions.
    """

    problem: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    callees: Sequence[ca.Function]


def _scatter(rows: Indices, columns: Indices, values: ca.MX, shape: tuple[int, int]) -> ca.MX:
    """The sparse matrix that sums `values` into the given places; a negative row drops its value."""
    kept = np.flatnonzero(rows >= 0)
    places, slots = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)
    starts = np.searchsorted(places // max(shape[0], 1), np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % max(shape[0], 1)).tolist())
    adding = ca.Sparsity(len(places), len(rows), np.append(0, np.cumsum(rows >= 0)).tolist(), slots.tolist())
    return ca.sparsity_cast(ca.densify(ca.mtimes(ca.DM(adding, 1.0), values)), pattern)


def _nonzeros(matrix: ca.SX) -> tuple[Indices, Indices, ca.SX]:
    rows, columns = matrix.sparsity().get_triplet()
    values = ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64), values


Entries = tuple[Indices, Indices, ca.MX]


class _Differentiated(NamedTuple):
    """A block's outputs, and the nonzeros of their Jacobian and of their weighted sum's Hessian."""

    values: ca.Function
    slopes: ca.Function
    curvatures: ca.Function
    slope_places: tuple[Indices, Indices]
    curvature_places: tuple[Indices, Indices]


@lru_cache(maxsize=64)
def _differentiated(serialized: str, constants: tuple[float, ...]) -> _Differentiated:
    """Kept by the function's text, since the programs of one solve share most of their blocks."""
    function = ca.Function.deserialize(serialized)
    inputs = function.sx_in()[:2]
    output = function(*inputs, ca.DM(constants))
    weight = ca.SX.sym("weight", output.numel())
    outputs, unknowns, slopes = _nonzeros(ca.jacobian(output, inputs[0]))
    first, second, curvatures = _nonzeros(ca.triu(ca.hessian(ca.dot(weight, output), inputs[0])[0]))
    return _Differentiated(
        ca.Function("values", inputs, [output], {"cse": True}),
        ca.Function("slopes", inputs, [slopes], {"cse": True}),
        ca.Function("curvatures", [*inputs, weight], [curvatures], {"cse": True}),
        (outputs, unknowns),
        (first, second),
    )


def _entries(
    block: Block, x: ca.MX, weights: ca.MX, kept: list[ca.Function], monitor: Monitor
) -> tuple[Entries, Entries, Entries]:
    """The block's share of the values, of their Jacobian and of the Lagrangian's Hessian.

    The functions that they call are added to `kept`.
    """
    each = _differentiated(block.function.serialize(), tuple(block.constants.tolist()))
    count, rows = len(block.columns), block.rows.ravel()
    given = [ca.reshape(x[block.columns.ravel().tolist()], -1, count), ca.DM(block.data.T)]
    given.append(ca.reshape(weights[(rows + 1).tolist()], -1, count))

    def everywhere(function: ca.Function) -> ca.MX:
        kept.append(applied(function, count, monitor))
        return ca.vec(kept[-1](*given[: function.n_in()]))

    outputs, unknowns = each.slope_places
    one, other = (block.columns[:, places].ravel() for places in each.curvature_places)
    return (
        (rows, np.zeros_like(rows), everywhere(each.values)),
        (block.rows[:, outputs].ravel(), block.columns[:, unknowns].ravel(), everywhere(each.slopes)),
        (np.minimum(one, other), np.maximum(one, other), everywhere(each.curvatures)),
    )


def _joined(parts: Sequence[Entries]) -> Entries:
    rows, columns, values = zip(*parts, strict=True)
    return np.concatenate(rows), np.concatenate(columns), ca.vertcat(*values)


def derivatives(program: Program, monitor: Monitor) -> Derivatives:
    n, m = len(program.start), len(program.floor)
    x, p = ca.MX.sym("x", n), ca.MX.sym("p", 0)
    factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", m)
    weights, kept = ca.vertcat(factor, multipliers), list[ca.Function]()
    values, slopes, curvatures = zip(
        *(_entries(block, x, weights, kept, monitor) for block in program.blocks), strict=True
    )
    linear, coefficients = program.linear, ca.DM(program.linear.values)
    terms = (linear.rows, np.zeros_like(linear.rows), coefficients * x[linear.columns.tolist()])

    def objective_only(parts: Sequence[Entries], width: int) -> ca.MX:
        rows, columns, entries = _joined([part for part in parts if (part[0] == OBJECTIVE).any()])
        return ca.densify(_scatter(np.where(rows == OBJECTIVE, 0, -1), columns, entries, (1, width)).T)

    f = objective_only(values, 1)
    g = ca.densify(_scatter(*_joined([*values, terms]), (m, 1)))
    jacobian = _scatter(*_joined([*slopes, (linear.rows, linear.columns, coefficients)]), (m, n))
    hessian = _scatter(*_joined(curvatures), (n, n))
    return Derivatives(
        ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"]),
        ca.Function("nlp_grad_f", [x, p], [f, objective_only(slopes, n)]),
        ca.Function("nlp_jac_g", [x, p], [g, jacobian]),
        ca.Function("nlp_hess_l", [x, p, factor, multipliers], [hessian]),
        kept,
    )
