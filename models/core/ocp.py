"""The optimal control problem, from which both solvers derive all that they need.

A problem is a sequence of phases, each with its own equations, and conditions at the ends of those phases.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from extremal.models.core.arrays import Array, column
from extremal.models.core.controls import ControlSet


class Constants:
    """Collects the numbers of a problem as symbols, so that problems of one shape share compiled code."""

    def __init__(self) -> None:
        self._symbols: list[ca.SX] = []
        self._values: list[float] = []

    def __call__(self, name: str, value: ArrayLike) -> ca.SX:
        """A symbol (a column, or a matrix for a 2-D value) that stands for `value`."""
        array = np.atleast_1d(np.asarray(value, dtype=float))
        symbol = ca.SX.sym(name, *array.shape)
        self._symbols.append(ca.vec(symbol))
        self._values.extend(array.ravel(order="F"))
        return symbol

    def is_like(self, other: "Constants") -> bool:
        """Whether the two have symbols of the same names and shapes."""
        return str(self._symbols) == str(other._symbols)

    def towards(self, other: "Constants", share: float) -> "Constants":
        """These symbols, with values `share` of the way to those of a like `other`."""
        blend = Constants()
        blend._symbols, blend._values = (
            self._symbols,
            list(self.values + share * (other.values - self.values)),
        )
        return blend

    @property
    def symbols(self) -> ca.SX:
        return column(*self._symbols)

    @property
    def values(self) -> Array:
        return np.array(self._values, dtype=float)


@dataclass(frozen=True, eq=False)
class Variable:
    """A scalar state or static parameter.

    `scale` is its typical size, or the size of its change if that is much smaller. `lower` and `upper` keep
    the NLP's iterates where the equations make sense: they are not part of the problem, and must stay
    inactive. The equations have a value from `typical` to about one scale above it.
    """

    symbol: ca.SX
    scale: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf
    typical: float = 0.0


@dataclass(frozen=True, eq=False)
class Conditions:
    """`equalities` = 0 and `inequalities` <= 0, each of order one where it is badly missed."""

    equalities: Sequence[ca.SX] = ()
    inequalities: Sequence[ca.SX] = ()


@dataclass(frozen=True, eq=False)
class PathConstraint:
    """`expression` <= 0 along a whole phase.

    `mean` is its form for an orbit-averaged path: the worst value over a revolution. A `safeguard` only
    keeps the NLP's iterates where the equations make sense, and is not checked. Times `size`, the
    expression is in the problem's units. `collocated` is a form of the same sign that suits an NLP better.
    """

    name: str
    expression: ca.SX
    mean: ca.SX | None = None
    safeguard: bool = False
    size: float = 1.0
    collocated: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Allowance:
    """A limit on an integral over each `period` of the independent variable, counted from the phase's start.

    The integral is `state`, which starts each period at zero. It must not be positive where a period ends,
    nor where the phase does. No rate depends on it.
    """

    name: str
    state: ca.SX
    period: float


@dataclass(frozen=True, eq=False)
class Discontinuity:
    """A surface at which the rates jump. In them the symbol `side` is 1 where `event` is positive, or else 0.

    `event` sees no control, and changes by about one along the path.
    """

    side: ca.SX
    event: ca.SX


@dataclass(frozen=True, eq=False)
class Shadow:
    """A region where the control has no effect.

    In the rates, the symbol `function` multiplies every effect of the control. It is 1 where `event` is
    positive and 0 where it is negative; `event` should change by about one per unit of the independent
    variable. `continued` is `event` with a value everywhere, if it lacks one where an NLP's iterates may go.
    """

    function: ca.SX
    event: ca.SX
    continued: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class CheckModel:
    """A phase's motion in equations written apart from its own, for the flight check.

    `rates` are per unit of the independent variable, and see only `states`, the controls, the parameters,
    the shadow function and the constants. `state_map` gives `states` from the phase's variables. `miss`, of
    both sets of variables, is the relative distance between them, and is evaluated at the end.
    `arrival` is the relative distance of the final `states` from the target as the user gave it. If the
    motion is `unstable`, a flight in one piece would turn round-off into a miss.
    """

    states: ca.SX
    rates: ca.SX
    state_map: ca.SX
    miss: ca.SX
    arrival: Callable[[Array], float] = lambda _: 0.0
    unstable: bool = False


@dataclass(frozen=True, eq=False)
class Phase:
    """A part of a flight in which d(states)/dt = `rates`, and `running_cost` is integrated.

    `sundman` is dt/ds for the independent variable s in which meshes and shooting segments are laid out. It
    must be positive and free of the controls. `fast_angle` is a state that advances by about one radian per
    unit of s; the phase can then be orbit-averaged.
    `spin_averaging` is a symbol in the rates that fades out a forcing too quick for a mesh to follow: 0 gives
    the true rates, and 1 leaves only the mean of that forcing.
    `osculation` is a symbol in the conditions at this phase's own ends: 1 states them for the true states,
    and 0 for mean ones, which lack the short-period terms that owe nothing to the control.
    `mean_correction` is added to the derivatives in s of the states and the time before they are averaged. It
    stands for the short-period terms, where a rate is so sensitive to them that they change its mean.
    `rotation` gives the states rotated through an angle. With the fast angle advanced by as much, that may
    be a symmetry of the rates and of the end conditions. Whether it is one is tested on each path.
    """

    time: Variable
    states: Sequence[Variable]
    rates: ca.SX
    controls: Sequence[ControlSet] = ()
    running_cost: ca.SX | None = None
    parameters: Sequence[Variable] = ()
    path_constraints: Sequence[PathConstraint] = ()
    sundman: ca.SX | float = 1.0
    fast_angle: ca.SX | None = None
    shadow: Shadow | None = None
    spin_averaging: ca.SX | None = None
    osculation: ca.SX | None = None
    mean_correction: ca.SX | None = None
    rotation: Callable[[ca.SX], ca.SX] | None = None
    check_model: CheckModel | None = None
    allowance: Allowance | None = None
    discontinuities: Sequence[Discontinuity] = ()

    @property
    def variables(self) -> list[Variable]:
        return [*self.states, *self.parameters, self.time]


class Side(IntEnum):
    START = 0
    END = 1


class Endpoint(NamedTuple):
    """One end of the phase with that index.

    `symbols` stand for the phase's `variables` there. By default its own do, which will not serve a
    condition that sees the same symbol at two ends.
    """

    phase: int
    side: Side
    symbols: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class PointCondition:
    """Conditions and a cost on the ends `at`: a departure, an arrival, a junction or a period."""

    at: Sequence[Endpoint]
    conditions: Conditions = field(default_factory=Conditions)
    cost: ca.SX | float = 0.0


@dataclass(frozen=True, eq=False)
class Ocp:
    """Minimise the costs of the `points` plus the integrals of the phases' running costs.

    Nothing holds at an end, or between two phases, unless a point says so: not even the time. A phase's
    duration is free but for those conditions. `cost_scale` is the typical size of the cost.
    """

    phases: Sequence[Phase]
    points: Sequence[PointCondition]
    cost_scale: float = 1.0
    constants: Constants = field(default_factory=Constants)

    def with_phase(self, **changes: Any) -> "Ocp":
        """A problem of one phase, with those fields of the phase changed."""
        (phase,) = self.phases
        return replace(self, phases=[replace(phase, **changes)])

    def with_arrival(self, **changes: Any) -> "Ocp":
        """The problem with those fields of its last point changed."""
        return replace(self, points=[*self.points[:-1], replace(self.points[-1], **changes)])


def one_phase(
    phase: Phase,
    start: Conditions,
    end: Conditions,
    cost: ca.SX | float = 0.0,
    cost_scale: float = 1.0,
    constants: Constants | None = None,
) -> Ocp:
    """The problem of one phase that starts at time 0, with a `cost` at its end."""
    start = replace(start, equalities=[*start.equalities, phase.time.symbol / phase.time.scale])
    points = [
        PointCondition([Endpoint(0, Side.START)], start),
        PointCondition([Endpoint(0, Side.END)], end, cost),
    ]
    return Ocp([phase], points, cost_scale, constants or Constants())
