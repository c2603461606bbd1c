"""Multiple shooting for the boundary-value problem of Pontryagin's principle."""

from collections.abc import Callable
from dataclasses import replace

from extremal.indirect.bvp.equations import Equations
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.knots import PeriodVanished, completed, without_short_period
from extremal.indirect.bvp.newton import Root, levenberg_marquardt, newton
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# The checks ask for 1e-9. A solve on the way to another needs no more than the second.
TOLERANCE, ROUGH = 5e-11, 1e-7
# Newton's method may take this many cheap Jacobians before it turns to exact ones.
_APPROXIMATIONS = 6
_INTERIOR_ROUNDS = 8


def shoot(iterate: Iterate, monitor: Monitor, tolerance: float = TOLERANCE, jacobians: int = 12) -> Iterate:
    """The extremal near `iterate`, by Newton's method within a budget of `jacobians`."""

    def solve(equations: Equations) -> Root:
        known = equations.known_jacobian(equations.start) if equations.has_stms else None
        return newton(equations, equations.start, tolerance, jacobians, known, equations.options)

    return _by_active_sets(iterate, monitor, tolerance, _APPROXIMATIONS, solve)


def shoot_by_least_squares(iterate: Iterate, monitor: Monitor, tolerance: float, jacobians: int) -> Iterate:
    """The same by the Levenberg-Marquardt method, which is slower but needs no isolated solution."""

    def solve(equations: Equations) -> Root:
        return levenberg_marquardt(equations, equations.start, tolerance, jacobians)

    return _by_active_sets(iterate, monitor, tolerance, 0, solve)


def _by_active_sets(
    iterate: Iterate,
    monitor: Monitor,
    tolerance: float,
    approximations: int,
    solve: Callable[[Equations], Root],
) -> Iterate:
    """Solve, then hold or drop the one end inequality that is most wrong, until none is.

    The constraints at knots are chosen all together, from a linear model, before each solve.
    """

    def solved(start: Iterate) -> tuple[Equations, Root]:
        equations = Equations(start, monitor, approximations)
        equations.start = equations.projected(equations.start)
        equations.choose_holds(tolerance)
        return equations, solve(equations)

    interior = any(part.arc.interior for part in iterate.parts)
    for _ in range(2 * len(iterate.active) + 1 + _INTERIOR_ROUNDS * interior):
        try:
            equations, root = solved(iterate)
        except PeriodVanished:
            iterate = replace(iterate, parts=[*map(without_short_period, iterate.parts)])
            continue
        monitor.count("indirect", root.steps)
        iterate = equations.iterate_at(root.x)
        parts, wrong = (
            [completed(part, monitor) for part in iterate.parts],
            equations.wrong_inequality(root.x, tolerance),
        )
        if wrong is None and parts == [*iterate.parts] and equations.holds_rightly(root.x, tolerance):
            return iterate
        iterate = Iterate(parts, tuple(held != (i == wrong) for i, held in enumerate(iterate.active)))
    raise Failure(Cause.ACTIVE_SET, "no set of active inequalities is consistent")
