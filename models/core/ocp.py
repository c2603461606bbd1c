"""The one statement of an optimal-control problem, from which both solvers derive all they need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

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

    def towards(self, other: "Constants", share: float) -> "Constants | None":
        """These symbols with values `share` of the way to `other`'s; None if the two differ in shape."""
        if str(self._symbols) != str(other._symbols):
            return None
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
    the NLP's iterates where the equations make sense: they are not part of the problem, and must not bind.
    """

    symbol: ca.SX
    scale: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Conditions:
    """What holds at one end: `equal` = 0 and `below` <= 0, each of order one where it is badly missed."""

    equal: Sequence[ca.SX] = ()
    below: Sequence[ca.SX] = ()


@dataclass(frozen=True, eq=False)
class Limit:
    """`expression` <= 0 along the whole path.

    `mean` is its form for an orbit-averaged path: the worst value over a revolution. A `guard` only keeps
    the NLP's iterates where the equations make sense, and is not checked.
    """

    name: str
    expression: ca.SX
    mean: ca.SX | None = None
    guard: bool = False


@dataclass(frozen=True, eq=False)
class Gate:
    """A region where the control has no effect, such as a shadow.

    In the rates, `open` multiplies every effect of the control. It is 1 where `margin` is positive and 0
    where it is negative; the margin should change by about one per unit of the independent variable.
    `continued` is the margin with a value everywhere, if it lacks one where an NLP's iterates may stray.
    """

    open: ca.SX
    margin: ca.SX
    continued: ca.SX | None = None


@dataclass(frozen=True, eq=False)
class Replica:
    """The same motion in equations written apart from the statement's, for the flight check.

    `rates` are per unit of the independent variable, and see only `states`, the controls, the parameters,
    the gate's `open` and the constants. `image` gives the replica's state from the statement's. `miss`, of
    both sets of states, is the relative distance between them, and is evaluated at the end.
    `arrival` is the relative distance of the replica's final state from the target as the user gave it.
    """

    states: ca.SX
    rates: ca.SX
    image: ca.SX
    miss: ca.SX
    arrival: Callable[[Array], float] = lambda _: 0.0


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise `end_cost` + the integral of `running_cost`, subject to d(states)/dt = `rates`.

    Time starts at 0. It ends where the `end` conditions say, and is free if they do not mention it.
    `pace` is dt/ds for the independent variable s in which meshes and arcs are laid out: a Sundman
    transformation, which must be positive and free of the controls. `phase` names a state that is a fast
    angle, advancing by about one radian per unit of s; the problem can then be orbit-averaged.
    `blur` is a symbol in the rates that fades out a forcing too quick for a mesh to follow: 0 gives the true
    rates, and 1 leaves only the mean of that forcing.
    `turn` gives, for an angle, the states turned so that, with that much more phase, they may leave the
    rates and the start alone, but for its phase. Whether they do is tested on each path.
    """

    time: Variable
    states: Sequence[Variable]
    rates: ca.SX
    controls: Sequence[ControlSet]
    start: Conditions
    end: Conditions
    end_cost: ca.SX | float = 0.0
    running_cost: ca.SX | None = None
    cost_scale: float = 1.0
    parameters: Sequence[Variable] = ()
    limits: Sequence[Limit] = ()
    constants: Constants = field(default_factory=Constants)
    pace: ca.SX | float = 1.0
    phase: ca.SX | None = None
    gate: Gate | None = None
    replica: Replica | None = None
    blur: ca.SX | None = None
    turn: Callable[[ca.SX], ca.SX] | None = None
