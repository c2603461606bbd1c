"""Solving a nonlinear system whose residual is costly and whose Jacobian is costlier.

It may have more equations than unknowns, so long as they agree. The steps are then Gauss and Newton's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from extremal.indirect.bvp.linear import RANK_CUT, Matrix, dense, inverse
from extremal.models.core.arrays import Array
from extremal.models.core.errors import Cause, Failure

# Where a singular Jacobian cannot reach the residual, the corrections shrink for ever and mean nothing.
_MOST_REUSES = 25
# On a small budget a step is halved once at most, since the caller has another way to try.
_LEAST_DAMPING, _LEAST_BRIEF_DAMPING, _BRIEF = 0.01, 0.5, 3
# A step this damped that still fails has met a kink, such as the birth of a burn. It is taken all the same,
# this many times in one solve, since only a Jacobian from beyond the kink can lead on.
_AT_A_KINK, _KINKS = 0.4, 2
# A Jacobian is usually kept while each correction is at most this share of the last.
CONTRACTION = 0.3
# No scaled unknown moves further than this in one step.
_LONGEST_STEP = 2.0
# A residual that round-off keeps from falling is accepted within this multiple of the tolerance.
_NOISE_ALLOWANCE = 15
# The Levenberg-Marquardt method takes a dense singular value decomposition on every step.
_MOST_FITTED = 1500


class Nonsmooth(Protocol):
    """A part of the residual that is too abrupt for the Jacobian, and is left out of it."""

    @property
    def share(self) -> Array: ...

    def step(self, residual: Array, solve: Callable[[Array], Array]) -> Array: ...


class System(Protocol):
    def residual(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> Matrix: ...

    def error(self, residual: Array) -> float: ...

    def projected(self, x: Array) -> Array:
        """A trial point, with any unknowns put right that can be found one by one."""


class Root(NamedTuple):
    x: Array
    steps: int


def _attempt(equations: System, x: Array) -> tuple[Array, Array | None]:
    """The trial point, and the residual there if it has one."""
    try:
        residual = equations.residual(x := equations.projected(x))
    except Failure:
        return x, None
    return x, residual if np.isfinite(residual).all() else None


def _start(equations: System, x: Array) -> Array:
    residual = equations.residual(x)
    if not np.isfinite(residual).all():
        raise Failure(Cause.NOT_FINITE, "the shooting equations are not finite at the first estimate")
    return residual


@dataclass(frozen=True, eq=False)
class NewtonOptions:
    """What the equations' author knows beyond them.

    `sizes` is what each unknown counts for in the length of a step. A Jacobian is kept, with Broyden's
    update, while each correction is at most `contraction` of the last. `nonsmooth` gives that part of the
    equations at a point where the residual has been taken.
    """

    sizes: Array | float = 1.0
    contraction: float = CONTRACTION
    nonsmooth: Callable[[Array], Nonsmooth | None] = lambda _: None

    def correction(self, x: Array, residual: Array, solve: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Newton's step from `x`, and the part of the residual there that the Jacobian stands for."""
        nonsmooth = self.nonsmooth(x)
        if nonsmooth is None:
            return -solve(residual), residual
        return nonsmooth.step(residual, solve), residual - nonsmooth.share


_USUAL = NewtonOptions()


def newton(
    equations: System,
    x: Array,
    tolerance: float,
    budget: int,
    jacobian: Matrix | None = None,
    options: NewtonOptions = _USUAL,
) -> Root:
    """Newton's method, damped by the natural monotonicity test.

    See Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3. `jacobian` is one from nearby to
    start with; at most `budget` new ones are computed without the residual falling fourfold.
    """
    residual, fresh, steps, kinks = _start(equations, x), False, 0, _KINKS
    least = _LEAST_BRIEF_DAMPING if budget <= _BRIEF else _LEAST_DAMPING
    damping, best, sizes = 1.0, equations.error(residual), options.sizes
    solve = None if jacobian is None or best <= tolerance else inverse(jacobian)
    while (error := equations.error(residual)) > tolerance:
        if solve is None:
            if error < best / 4:
                budget, best = budget + 1, error
            if steps and error < _NOISE_ALLOWANCE * tolerance:
                break
            if budget == 0:
                raise Failure(
                    Cause.NEWTON, f"Newton's method was too slow, with a residual of {error:.1e} left"
                )
            solve, fresh, budget = inverse(equations.jacobian(x)), True, budget - 1
        step, smooth = options.correction(x, residual, solve)
        length = float(np.linalg.norm(step * sizes))
        if length < 1e-6 * tolerance:
            raise Failure(
                Cause.SINGULAR_JACOBIAN, f"the Jacobian is singular, with a residual of {error:.1e} left"
            )
        damping = min(damping, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        while True:
            there, trial = _attempt(equations, x + damping * step) if length > 0 else (x, None)
            after, moved = np.full_like(step, np.inf), smooth
            if trial is not None:
                after, moved = options.correction(there, trial, solve)
            contraction = float(np.linalg.norm(after * sizes)) / max(length, 1e-300)
            if trial is not None and (
                contraction < 1 - damping / 4 or equations.error(trial) <= max(tolerance, error / 10)
            ):
                break
            if error < _NOISE_ALLOWANCE * tolerance:
                return Root(x, steps)
            if not fresh:
                trial = None
                break
            if trial is not None and kinks and damping < _AT_A_KINK and equations.error(trial) < 2 * error:
                kinks, budget = kinks - 1, budget + 2
                break
            if damping <= least:
                raise Failure(Cause.NEWTON, f"Newton's method stalled at a residual of {error:.1e}")
            bend = float(np.linalg.norm((after - (1 - damping) * step) * sizes))
            damping = float(np.clip(length * damping**2 / (2 * bend + 1e-300), damping / 5, damping / 2))
        good = contraction < options.contraction
        reusable = trial is not None and damping == 1 and good and steps < _MOST_REUSES
        solve = solve.updated(there - x, moved - smooth, (there - x) * sizes**2) if reusable else None
        if trial is not None:
            x, residual, steps = there, trial, steps + 1
        fresh, damping = False, min(1.0, 4 * damping)
    return Root(x, steps)


def levenberg_marquardt(equations: System, x: Array, tolerance: float, budget: int) -> Root:
    """The Levenberg-Marquardt method, with a damping proportional to the squared residual.

    It converges fast even where the solutions are not isolated (Yamashita and Fukushima, "On the rate of
    convergence of the Levenberg-Marquardt method"), as when there is time to spare.
    """
    if len(x) > _MOST_FITTED:
        raise Failure(Cause.NEWTON, "there are too many unknowns for the Levenberg-Marquardt method")
    residual, weight = _start(equations, x), 0.1
    for steps in range(budget):
        if (error := equations.error(residual)) <= tolerance:
            return Root(x, steps)
        jacobian = dense(equations.jacobian(x))
        if not np.isfinite(jacobian).all():
            raise Failure(Cause.NOT_FINITE, "the Jacobian is not finite")
        left, values, right = np.linalg.svd(jacobian, full_matrices=False)
        size, along = float(residual @ residual), left.T @ residual
        for _ in range(8):
            step = -right.T @ (values * along / (values**2 + weight * size + (RANK_CUT * values[0]) ** 2))
            there, trial = _attempt(equations, x + step)
            promised = size - float(np.sum((residual + jacobian @ step) ** 2))
            gain = -1.0 if trial is None or promised <= 0 else (size - float(trial @ trial)) / promised
            weight *= 0.1 if gain > 0.7 else 1 if gain > 0.2 else 10
            if trial is not None and gain > 1e-3:
                x, residual = there, trial
                break
        else:
            break
    if (error := equations.error(residual)) < _NOISE_ALLOWANCE * tolerance:
        return Root(x, budget)
    raise Failure(Cause.NEWTON, f"the shooting equations stalled at a residual of {error:.1e}")
