"""One step of Gragg's midpoint rule, extrapolated to no step, as a CasADi expression.

See Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.9.
"""

from collections.abc import Callable
from math import prod

import casadi as ca

SIXTH_ORDER, EIGHTH_ORDER = (2, 4, 6), (2, 4, 6, 8)


def stages(substeps: tuple[int, ...]) -> list[float]:
    """The x at which `extrapolated` takes the rates, in rising order."""
    return sorted({step / count for count in substeps for step in range(count)})


def extrapolated(rates: Callable[[ca.SX, float], ca.SX], start: ca.SX, substeps: tuple[int, ...]) -> ca.SX:
    """The solution of y' = rates(y, x) at x = 1, from passes with each number of `substeps`.

    It works with the change in y. The weights' round-off would otherwise scale y itself on every step.
    """
    first, change = rates(start, 0.0), ca.SX.zeros(start.numel())
    for count in substeps:
        before, now = 0, first / count
        for step in range(1, count):
            before, now = now, before + 2 / count * rates(start + now, step / count)
        change += now * prod(count**2 / (count**2 - n**2) for n in substeps if n != count)
    return start + change
