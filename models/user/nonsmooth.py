"""Where a user's rates are not smooth: steps become discontinuities, and a norm from zero is rounded."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, column
from extremal.models.core.ocp import Discontinuity
from extremal.models.core.translate import translate
from extremal.models.user.graph import OPERATIONS
from extremal.models.user.system import System

# A norm is rounded off within this share of its usual size, which is far below what any check can see.
_ROUNDING = 1e-12


class _Rewriter:
    def __init__(self, system: System, points: Array, weigh: Callable[[ca.SX], ca.SX]) -> None:
        self.system, self.points, self.weigh = system, points, weigh
        self.found: list[Discontinuity] = []
        self._sharp: list[ca.SX] = []
        self._signatures: list[Array] = []

    @property
    def sides(self) -> ca.SX:
        return column(*(jump.side for jump in self.found))

    def sharp(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, self.sides, column(*self._sharp))

    def positive(self, value: ca.SX) -> ca.SX | None:
        """A symbol for `value` > 0, or None if that is not for the states and the time alone to say."""
        system, sharp = self.system, self.sharp(value)
        if ca.depends_on(sharp, system.u) or not ca.depends_on(sharp, column(*system.states, system.time)):
            return None
        signature = system.measure(sharp, self.points)[:, 0]
        for jump, known in zip(self.found, self._signatures, strict=True):
            for sign, side in ((1, jump.side), (-1, 1 - jump.side)):
                if np.allclose(sign * signature, known, rtol=1e-12, atol=0, equal_nan=True):
                    return side
        self.found.append(Discontinuity(ca.SX.sym(f"side{len(self.found)}"), self.weigh(sharp) * value))
        self._sharp.append(sharp > 0)
        self._signatures.append(signature)
        return self.found[-1].side

    def _comparison(self, name: str) -> Callable[[ca.SX, ca.SX], ca.SX]:
        def compare(low: ca.SX, high: ca.SX) -> ca.SX:
            return OPERATIONS[name](low, high) if (side := self.positive(high - low)) is None else side

        return compare

    def _logical(self, name: str, soft: Callable[..., ca.SX]) -> Callable[..., ca.SX]:
        """Collocation passes smoothly from one side to the other, so truth values must be able to as well."""

        def apply(*operands: ca.SX) -> ca.SX:
            tests = column(*operands[: 1 if name == "if_else_zero" else None])
            return (soft if self.found and ca.depends_on(tests, self.sides) else OPERATIONS[name])(*operands)

        return apply

    def _sign(self, value: ca.SX) -> ca.SX:
        return ca.sign(value) if (side := self.positive(value)) is None else 2 * side - 1

    def _root(self, value: ca.SX) -> ca.SX:
        """The derivative of a norm has no value at zero, which is where a flight from rest starts."""
        system, sharp = self.system, self.sharp(value)
        if not ca.depends_on(sharp, system.u) and ca.depends_on(sharp, system.point):
            first, *others = system.measure(sharp, self.points)[:, 0]
            usual = float(np.nanmedian(others))
            if abs(first) < _ROUNDING**2 * usual and np.nanmin(others) >= 0:
                return ca.sqrt(value + system.constants("rounding", _ROUNDING**2 * usual))
        return ca.sqrt(value)

    def rewritten(self, expressions: Sequence[ca.SX]) -> list[ca.SX]:
        symbols = column(self.system.point, self.system.u, self.system.constants.symbols)
        operations: dict[str, Callable[..., ca.SX]] = {
            **OPERATIONS,
            "lt": self._comparison("lt"),
            "le": self._comparison("le"),
            "sign": self._sign,
            "sqrt": self._root,
            "not": self._logical("not", lambda a: 1 - a),
            "and": self._logical("and", lambda a, b: a * b),
            "or": self._logical("or", lambda a, b: a + b - a * b),
            "if_else_zero": self._logical(
                "if_else_zero", lambda test, value: ca.if_else(test > 0, test * value, 0)
            ),
        }
        function = ca.Function("rates", [symbols], [ca.densify(each) for each in expressions])
        return [column(*part) for part in translate(function, [symbols.elements()], operations, ca.SX)]


def smoothed(
    system: System, points: Array, weigh: Callable[[ca.SX], ca.SX]
) -> tuple[ca.SX, ca.SX | None, list[Discontinuity]]:
    """The rates and the integrand, which are smooth on each side of the discontinuities.

    `points` begin with the start, and the rest are scattered along a guess. `weigh` gives the factor with
    which an expression changes by about one.
    """
    rewriter = _Rewriter(system, points, weigh)
    rates, *integrand = rewriter.rewritten(
        [system.rates, *([] if system.integrand is None else [system.integrand])]
    )
    return rates, integrand[0] if integrand else None, rewriter.found
