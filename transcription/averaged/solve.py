"""The averaged direct stage of a one-phase problem: the mean path, its mesh, and its osculating ends."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.mayer import UNSMOOTHED, Smoothing
from extremal.models.core.trajectory import REVOLUTION, Trajectory, around_revolution
from extremal.transcription.averaged import short_period
from extremal.transcription.averaged.collocation import AveragedPhase, Averaging
from extremal.transcription.averaged.mesh import finer_mesh, first_mesh, is_discontinuous
from extremal.transcription.averaged.solution import Averaged
from extremal.transcription.averaged.spliced import SplicedPhase
from extremal.transcription.radau.collocation import RadauPhase
from extremal.transcription.radau.mesh import Mesh
from extremal.transcription.radau.solution import DirectSolution
from extremal.transcription.radau.solve import Direct, NotConverged

_PIECEWISE_CONSTANT_INTERVALS = 10
# Plain minimum degree. The usual ordering takes the states, which all longitudes share, for one dense block.
_ORDERING = {"mumps_pivot_order": 0}
# IPOPT may not more than double the infeasibility. Near an asymptote a step can raise it a thousandfold.
_NEARLY_FEASIBLE = {"theta_max_fact": 2.0}
# A mean path's errors, up to this many times their tolerance, are mended by one more refinement.
_LEFT_TO_MATCHING = 6.0
# Short-period terms that change the cost by as much as this many revolutions change their best number.
_FREEING_EFFECT = 1.5
# What the relaxed thrust cone may save of a least time with an allowance, in radians.
_RATIONED_RELAXATION = 0.3
# They depend on the transfer angle, so it is freed up to this often, until it moves by fewer revolutions than
# this. It settles long before a flat cost does, so those solves get few iterations.
_FREE_SOLVES, _SETTLED_REVOLUTIONS, _FEW_ITERATIONS = 3, 8, 60
# An orbit is eccentric if its pace varies by this share over a revolution, which is about four times e.
_UNEVEN = 0.4


def mean_of(solution: DirectSolution) -> Averaged | None:
    """The mean path, if `solution` is an averaged one."""
    first = solution.phases[0]
    return first if isinstance(first, Averaged) else None


def _solve(
    direct: Direct,
    guess: Trajectory,
    mesh: Mesh,
    smoothing: Smoothing,
    averaging: Averaging,
    warm: bool = True,
) -> Averaged:
    kind: Callable[..., RadauPhase] = AveragedPhase
    if guess.steady != (0, 1):
        kind, direct = SplicedPhase, direct.defaulting(_NEARLY_FEASIBLE)
    phase = kind(direct.problem.only, mesh, guess, direct.options(smoothing, warm), averaging)
    path = mean_of(direct.defaulting(_ORDERING).run([phase], warm))
    assert path is not None
    return path


def first_mean(
    direct: Direct,
    guess: Trajectory,
    smoothing: Smoothing,
    warm: bool = False,
    in_full: Callable[[Trajectory], Mesh] | None = None,
) -> Averaged:
    """The mean path between the end conditions as they stand, on a first mesh.

    `in_full` gives the mesh of what cannot be averaged, unless the guess has one of its own.
    """
    form = direct.problem.only
    if isinstance(guess, Averaged) and not guess.averaged.all():
        mesh = guess.mesh
    elif direct.piecewise_constant:
        mesh = Mesh.uniform(_PIECEWISE_CONSTANT_INTERVALS)
    else:
        mesh = first_mesh(form, guess, in_full)
    return _solve(direct, guess, mesh, smoothing, short_period.first_averaging(form, guess), warm)


def refined_mean(direct: Direct, path: Averaged) -> Averaged:
    for _ in range(3):
        # A smooth path's last refinement is left to `matched`, which solves again in any case.
        if finer_mesh(path, _LEFT_TO_MATCHING) is None or (mesh := finer_mesh(path)) is None:
            break
        path = _solve(direct, path, mesh, path.smoothing, Averaging(len(path.angles), path.arrival))
    return path


def mean_path(
    direct: Direct,
    guess: Trajectory,
    smoothing: Smoothing = UNSMOOTHED,
    in_full: Callable[[Trajectory], Mesh] | None = None,
) -> Averaged:
    return refined_mean(direct, first_mean(direct, guess, smoothing, in_full=in_full))


def matched(direct: Direct, path: Averaged) -> Averaged:
    """Solve again with the short-period terms of `path` in the end conditions.

    Where a force such as J2 makes those terms change the cost by more than a revolution does, the transfer
    angle is first optimised again. It may then have little room to move, and the arrival is sought nearby.
    """
    if not (form := path.form).fixes_angle(form.mean_start) and path.averaged[0]:
        path = short_period.from_best_start(path)
    if not path.averaged[-1]:
        return _to_junction(direct, path)
    if form.rendezvous:
        # Being there on time may cost more than all the rest, and a proximal penalty would resist it.
        with suppress(NotConverged):
            path = _on_nearest_revolution(
                direct, path, Averaging(len(path.angles), path.arrival), proximal=False
            )
    ends = short_period.osculating_ends(path, path.arrival)
    per_revolution = abs(path.cost) * REVOLUTION / path.span
    if not short_period.natural_effect(path, ends.arrival) > _FREEING_EFFECT * per_revolution:
        return (
            _rationed(direct, path, ends) if form.is_rationed else _on_nearest_revolution(direct, path, ends)
        )
    brief = replace(direct, iterations=min(direct.iterations, _FEW_ITERATIONS))
    for _ in range(_FREE_SOLVES):
        span = path.span
        try:
            path = _solve(brief, path, path.mesh, path.smoothing, ends)
        except NotConverged as failure:
            path = replace(mean_of(failure.solution) or path, arrival=ends.arrival)
        ends = replace(short_period.osculating_ends(path, path.arrival), arrival=path.arrival % REVOLUTION)
        if abs(path.span - span) < _SETTLED_REVOLUTIONS * REVOLUTION:
            break
    if form.is_rationed:
        return _rationed(direct, path, ends)
    if not form.rendezvous:
        with suppress(NotConverged):
            solver = direct if form.switches else brief
            return _on_nearest_revolution(solver, path, *short_period.nearby(path, ends))
    # The same arrival can be had on the next revolution, at some cost.
    return _on_nearest_revolution(direct, path, ends, np.pi * form.minimum_time)


def _to_junction(direct: Direct, path: Averaged) -> Averaged:
    """For a mean path that is followed by revolutions in full, and must end where they begin.

    On an eccentric orbit they keep their best phase, and the mean path is stretched to it. A least time is
    given about a revolution to spare, since it may allow no fewer. On a round orbit any phase will do.
    """
    form, ends = path.form, short_period.osculating_ends(path, path.arrival)
    copies = around_revolution(path.mean_part.states[-1, -1:], path.fast_angle, path.angles)
    pace = form.measure(form.rates[form.time_index], copies)
    eccentric = bool(np.ptp(pace) > _UNEVEN * pace.mean())
    path = _solve(
        direct, path, path.mesh, path.smoothing, ends if eccentric else replace(ends, end_short_period=None)
    )
    following, states, angle = np.flatnonzero(path.averaged)[-1] + 1, path.states.copy(), path.fast_angle
    states[following:, :, angle] -= (slip := states[following, 0, angle] - states[following - 1, -1, angle])
    spare = REVOLUTION * (eccentric and form.minimum_time)
    return short_period.stretched(
        replace(path, states=states), (slip + np.pi - spare) % REVOLUTION - np.pi + spare
    )


def _rationed(direct: Direct, path: Averaged, ends: Averaging) -> Averaged:
    """No revolution can be imposed on such a path. Its own must be known closely, so the cone is tight."""
    if direct.piecewise_constant:
        return path
    strict = replace(direct, relaxation=min(direct.relaxation, _RATIONED_RELAXATION / path.span))
    return _solve(strict, path, path.mesh, path.smoothing, Averaging(ends.longitudes, path.arrival))


def _on_nearest_revolution(
    direct: Direct, path: Averaged, ends: Averaging, extra: float = 0.0, proximal: bool = True
) -> Averaged:
    """The solution that arrives on the revolution nearest to `extra` beyond the end of `path`."""
    form, angle, end = direct.problem.only, path.fast_angle, path.states[-1, -1]
    nearest = round((end[angle] + extra - ends.arrival) / REVOLUTION)

    def excess(revolutions: int) -> float:
        state = np.where(np.arange(form.size) == angle, ends.arrival + REVOLUTION * revolutions, end)
        bounds = [c for c in form.mean_end.inequalities if ca.depends_on(c, form.y[angle])]
        return float(form.measure(column(0, *bounds), state).max())

    revolutions = min((nearest, nearest - 1, nearest + 1), key=excess)
    guess = short_period.stretched(path, ends.arrival + REVOLUTION * revolutions - end[angle])
    mesh = path.mesh if is_discontinuous(form) else finer_mesh(path) or path.mesh
    return _solve(
        direct, guess, mesh, path.smoothing, replace(ends, revolutions=revolutions, proximal=proximal)
    )


def resolved(direct: Direct, solution: DirectSolution, smoothing: Smoothing) -> DirectSolution:
    """The same transcription, averaged or not, with another smoothing."""
    if (path := mean_of(solution)) is None:
        return direct.solve(solution, solution.meshes, smoothing, warm=True)
    return DirectSolution([matched(direct, mean_path(direct, path, smoothing))])
