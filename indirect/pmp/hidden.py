"""Singular controls and the multipliers of state constraints, by differentiating until they appear.

On a singular arc a switching function stays at zero, and on a boundary arc a state constraint does. Each is
differentiated along the flow until a singular control or a multiplier appears, and the last derivatives are
solved for those. The derivatives before them are hidden conditions, which must hold where the arc starts.
The constraint is adjoined directly, so the costates are those of collocation (Hartl, Sethi and Vickson, "A
survey of the maximum principles for optimal control problems with state constraints").
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from extremal.indirect.pmp.control_law import NoControlLaw
from extremal.models.core.arrays import column
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.probing import vanishes

# Beyond these derivatives the control chatters where the arc is met, in all but special problems.
_SINGULAR_DERIVATIVES, _BOUNDARY_DERIVATIVES = 2, 4


class Held(NamedTuple):
    """A function of order one that is zero along an arc. `singular` says that it is a switching function."""

    name: str
    function: ca.SX
    singular: bool


class Inputs(NamedTuple):
    """The `values` of the unknown inputs, and the hidden `conditions`.

    `gains` holds the derivative of each function's last derivative in each input.
    """

    values: ca.SX
    conditions: ca.SX
    gains: ca.SX


def _too_high(held: Held) -> Failure:
    what = f"the singular arc of {held.name} is" if held.singular else f"the {held.name} limit is held"
    order = (
        "of the second order or higher"
        if held.singular
        else "along an arc, and is of the third order or higher"
    )
    return Failure(
        Cause.SINGULAR_ARC if held.singular else Cause.ACTIVE_CONSTRAINT,
        f"{what} {order}, so the best control chatters where it meets that arc",
    )


def solve_inputs(
    form: MayerPhase,
    functions: Sequence[Held],
    inputs: ca.SX,
    state: ca.SX,
    rates: ca.SX,
    probed: ca.SX,
    actual: ca.SX,
) -> Inputs:
    """`state` moves at `rates`, which are linear in the `inputs` and for a span of one.

    For the test of whether an input appears, the symbols `probed` stand for `actual`.
    """
    conditions, last, none = [], [], ca.SX.zeros(inputs.shape)
    for held in functions:
        value = held.function
        for _ in range(1 + (_SINGULAR_DERIVATIVES if held.singular else _BOUNDARY_DERIVATIVES)):
            gain, size = ca.substitute([ca.gradient(value, inputs), value], [probed], [actual])
            if not vanishes(form, gain, size):
                break
            conditions.append(value := ca.cse(ca.substitute(value, inputs, none)))
            value = ca.jtimes(value, state, rates)
        else:
            raise _too_high(held)
        last.append(value)
    gains, rest = ca.jacobian(column(*last), inputs), ca.substitute(column(*last), inputs, none)
    curvature, size = ca.substitute([ca.jacobian(ca.vec(gains), inputs), gains], [probed], [actual])
    if ca.sprank(gains.sparsity()) < inputs.numel() or not vanishes(form, ca.vec(curvature), ca.vec(size)):
        raise NoControlLaw("the conditions that hold along an arc do not determine its control")
    gains = ca.substitute(gains, inputs, none)
    return Inputs(-ca.solve(gains, rest), column(*conditions), gains)
