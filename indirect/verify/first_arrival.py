"""Whether a path meets its end conditions before its end, at a lower cost.

Such a path can pass every local test. The osculating elements of a low orbit, for one, oscillate through a
nearby target many times before a slow climb reaches it.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.mayer import MayerProblem
from extremal.models.core.trajectory import Path, Trajectory, end_states

# The intervals that may hold an arrival are looked into, the cheapest first: this many, in so many parts, so
# often.
_MOST_INTERVALS, _PARTS, _ZOOMS = 32, 16, 4


class Arrival(NamedTuple):
    """Its s, its extended state, and the share of the cost's scale that stopping there saves."""

    s: float
    state: Array
    saving: float


def has_free_end(problem: MayerProblem) -> bool:
    """False if a condition on the time alone fixes the duration."""
    form = problem.phases[-1]
    others = column(*(variable.symbol for i, variable in enumerate(form.variables) if i != form.time_index))
    return all(ca.depends_on(condition, others) for condition in form.end.equalities)


def _closest(equalities: Array, inequalities: Array) -> tuple[Array, Array, Array]:
    """On each chord: where the equalities come closest, the miss there, and its uncertainty."""
    first, change = equalities[..., :-1, :], np.diff(equalities, axis=-2)
    share = np.clip(-np.sum(first * change, axis=-1) / np.maximum(np.sum(change**2, axis=-1), 1e-300), 0, 1)
    broken = inequalities[..., :-1, :] + share[..., None] * np.diff(inequalities, axis=-2)
    miss = np.concatenate([np.abs(first + share[..., None] * change), broken], axis=-1).max(
        axis=-1, initial=0
    )
    bends = np.abs(np.diff(np.concatenate([equalities, inequalities], axis=-1), 2, axis=-2)).max(
        axis=-1, initial=0
    )
    bends = np.concatenate([bends[..., :1], bends, bends[..., -1:]], axis=-1)
    return share, miss, np.maximum(bends[..., 1:], bends[..., :-1])


def earlier_arrival(
    problem: MayerProblem,
    solution: Path,
    last: Trajectory,
    grid: Array,
    states: Array,
    tolerance: float,
    least: float,
) -> Arrival | None:
    """The cheapest point of `last` that meets the conditions to `tolerance`, and saves more than `least`.

    `last` is the end of the solution's last phase, and `states` are its rows on `grid`.
    """
    ends, equalities, inequalities, cost = problem.points
    constants, (*others, final) = problem.ocp.constants, end_states(solution.phases)
    seen = [
        column(*(c for c in part.elements() if ca.depends_on(c, ends[-1])))
        for part in (equalities, inequalities)
    ]
    function = compiled(
        "arrival", [ends[-1], column(*ends[:-1], constants.symbols)], [*seen, cost / problem.ocp.cost_scale]
    )
    given = np.concatenate([*others, constants.values])
    whole = evaluate(function, final, given)[2][0, 0]
    s, rows = grid[None], states[None]
    for zoom in range(_ZOOMS + 1):
        flat = evaluate(function, rows.reshape(s.size, -1), given)
        held, bounded, costs = (values.reshape(*s.shape, values.shape[1]) for values in flat)
        share, miss, doubt = _closest(held, bounded)
        savings = whole - costs[:, :-1, 0] - share * np.diff(costs[..., 0])
        near = np.argwhere((miss <= tolerance + (doubt if zoom < _ZOOMS else 0)) & (savings > least))
        if not len(near):
            return None
        i, j = near[np.argsort(-savings[tuple(near.T)])[:_MOST_INTERVALS]].T
        if zoom < _ZOOMS:
            s = np.linspace(s[i, j], s[i, j + 1], _PARTS + 1, axis=1)
            unique, back = np.unique(s, return_inverse=True)
            rows = last.sample(unique).states[back.reshape(s.shape)]
    i, j = i[0], j[0]
    return Arrival(float(s[i, j] + share[i, j] * (s[i, j + 1] - s[i, j])), rows[i, j], float(savings[i, j]))
