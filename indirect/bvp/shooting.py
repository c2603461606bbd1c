"""Multiple shooting for the boundary-value problem of Pontryagin's principle."""

from collections.abc import Callable
from dataclasses import replace

from extremal.indirect.bvp.equations import Equations
from extremal.indirect.bvp.iterate import Iterate
from extremal.indirect.bvp.newton import Root, levenberg_marquardt, newton
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# The checks ask for 1e-9. A solve on the way to another needs no more than the second.
TOLERANCE, ROUGH = 5e-11, 1e-7
# Newton's method may take this many cheap Jacobians before it turns to exact ones.
_APPROXIMATIONS = 6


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
    """Solve, then hold or drop the one inequality that is most wrong, until none is."""
    for _ in range(2 * len(iterate.active) + 1):
        equations = Equations(iterate, monitor, approximations)
        root = solve(equations)
        monitor.count("indirect", root.steps)
        iterate = equations.iterate_at(root.x)
        if (wrong := equations.wrong_inequality(root.x, tolerance)) is None:
            return iterate
        iterate = replace(
            iterate, active=tuple(held != (i == wrong) for i, held in enumerate(iterate.active))
        )
    raise Failure(Cause.ACTIVE_SET, "no set of active end inequalities is consistent")
