"""An arc as steps too short to hold a focal point, for the second variation.

If a step's state-transition matrix is [[A, B], [C, D]] in state and costate, every variation of its control,
switches included, comes down to

    dy' = D^-T dy + E w,  at a cost of (w . w + dy . D^-1 C dy) / 2,  where E E^T = B D^-1.

A constraint at the end of a step is met by one component of w, and two steps with no focal point in them
make one. Neither changes the number of directions in which the cost curves downwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from extremal.indirect.pmp.arcs import Arc
from extremal.indirect.pmp.interior import PERIOD
from extremal.models.core.arrays import Array, column, evaluate
from extremal.models.core.errors import Cause, Failure
from extremal.models.core.monitor import Monitor

# Focal points are looked for this often in a segment, and at least once in so many of the flow's strides. The
# golden ratio keeps the looks from falling on the same place of a periodic motion.
_LOOKS, _STRIDES_A_LOOK = 16, 1.236
# The form is dense, and its cost grows as the cube of the number of steps. Beyond the first count, steps are
# joined.
_FEW_STEPS, _MOST_STEPS = 48, 100
_FLOOR = 1e-8
# All that is left of B where the constraints leave the control no freedom.
_ROUND_OFF = 1e-14
# A scaled multiplier below this may be zero.
WEAK = 1e-7
# Steps are joined if the cost of varying the first is at least this share of what it would be alone.
_SAFELY_POSITIVE = 0.1
# The errors of a state-transition matrix give w about this much say in anything.
_LEAST_REACH = 1e-4


class Looks(NamedTuple):
    """For an arc: places within each segment, the segments' matrices, and those up to the places.

    An eigenvalue of B D^-1 below `floor` times its largest entry is lost in the matrices' errors.
    """

    places: Sequence[Array]
    whole: Array
    parts: Array
    floor: float = _FLOOR


class Step(NamedTuple):
    """From s = `begin` in an arc: D^-T, E, the signs of w . w, and D^-1 C.

    `defect` is how far the matrix is from symplectic, as it would be but for the errors of integration, and
    `noise` is the largest entry of that over the matrix's size squared.
    """

    begin: float
    carry: Array
    inputs: Array
    signs: Array
    curvature: Array
    defect: Array
    noise: float


def _gramians(stms: Array, floor: float) -> tuple[Array, Array]:
    """B D^-1 of each matrix, made symmetric, and the size below which an eigenvalue of it is noise."""
    half = stms.shape[-1] // 2
    raw = np.linalg.solve(stms[:, half:, half:].mT, stms[:, :half, half:].mT)
    noise = 10 * np.abs(raw - raw.mT).max(axis=(1, 2)) + floor * np.abs(raw).max(axis=(1, 2)) + _ROUND_OFF
    return (raw + raw.mT) / 2, noise


def _root(gramian: Array, noise: float) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(gramian)
    kept = (values > 1e-14 * max(values.max(), 0)) | (values < -noise)
    return vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept])


def step_of(begin: float, stm: Array, floor: float = _FLOOR) -> Step:
    half = len(stm) // 2
    (gramian,), (noise,) = _gramians(stm[None], floor)
    inverse = np.linalg.inv(stm[half:, half:])
    curvature, crossed = inverse @ stm[half:, :half], stm[:half].T @ stm[half:]
    defect = np.abs(crossed - crossed.T - np.eye(2 * half, k=half) + np.eye(2 * half, k=-half))
    share = float(defect.max() / np.abs(stm).max() ** 2)
    return Step(begin, inverse.T, *_root(gramian, noise), (curvature + curvature.T) / 2, defect, share)


def _split(knot: float, places: Array, stms: Array, floor: float) -> list[Step]:
    """A segment as steps, from its matrices at `places`. Beyond a focal point, B D^-1 is indefinite.

    A single switch can make it so too. Such a step is kept to one look, and its w . w has that sign.
    """
    steps: list[Step] = []
    begin = knot
    while len(stms) and len(steps) <= _MOST_STEPS:
        gramians, noise = _gramians(stms, floor)
        beyond = np.flatnonzero(np.linalg.eigvalsh(gramians)[:, 0] < -noise)
        taken = max(1, beyond[0] // 2) if len(beyond) else len(stms)
        steps.append(step_of(begin, stms[taken - 1], floor))
        begin, places, stms = (
            knot + places[taken - 1],
            places[taken:],
            stms[taken:] @ np.linalg.inv(stms[taken - 1]),
        )
    return steps


def integrated_stms(arc: Arc, monitor: Monitor) -> Looks:
    spans, look = np.diff(arc.knots), _STRIDES_A_LOOK * arc.form.stride
    grids = [np.arange(0, span, min(span / (_LOOKS - 0.5), look))[1:] for span in spans]
    return Looks(
        grids, *arc.flow.unconstrained_variational.stms(arc.starts, spans, arc.constants, monitor, grids)
    )


def _completed_square(step: Step, inputs: Array, cost: Array, cross: Array) -> Step:
    """With variables v that move its end by `inputs` v, and cost v . (`cost` v + 2 `cross` dy) / 2."""
    values, vectors = np.linalg.eigh(cost)
    shift = np.linalg.solve(cost, cross)
    return step._replace(
        carry=step.carry - inputs @ shift,
        inputs=inputs @ vectors / np.sqrt(np.abs(values)),
        signs=np.sign(values),
        curvature=step.curvature - cross.T @ shift,
    )


def _charged(step: Step, hessian: Array) -> Step:
    """With a cost of dy' . `hessian` dy' / 2 at its end."""
    carry, inputs = step.carry, step.inputs
    step = step._replace(curvature=step.curvature + carry.T @ hessian @ carry)
    return _completed_square(
        step, inputs, np.diag(step.signs) + inputs.T @ hessian @ inputs, inputs.T @ hessian @ carry
    )


def _constrain(steps: list[Step], last: int, gradient: Array) -> None:
    """Impose `gradient` . dy = 0 after the step `last`, on the latest step whose w has a say in that.

    If none has, it is left out, which proves less.
    """
    for index in range(last, -1, -1):
        step = steps[index]
        if np.linalg.norm(gradient @ step.inputs) > _LEAST_REACH * np.linalg.norm(gradient) * np.linalg.norm(
            step.inputs
        ):
            steps[index] = _constrained(step, gradient)
            return
        gradient = gradient @ step.carry


def _constrained(step: Step, gradient: Array) -> Step:
    reach = gradient @ step.inputs
    forced, free = (
        -np.outer(reach, gradient @ step.carry) / (reach @ reach),
        np.linalg.svd(reach[None])[2][1:].T,
    )
    signs = np.diag(step.signs)
    held = step._replace(
        carry=step.carry + step.inputs @ forced, curvature=step.curvature + forced.T @ signs @ forced
    )
    return _completed_square(held, step.inputs @ free, free.T @ signs @ free, free.T @ signs @ forced)


def _joined(first: Step, second: Step) -> Step | None:
    cost = np.diag(first.signs) + first.inputs.T @ second.curvature @ first.inputs
    if np.linalg.eigvalsh(cost).min(initial=1) < _SAFELY_POSITIVE or np.any(second.signs < 0):
        return None
    first = _charged(first, second.curvature)
    inputs = np.hstack([second.carry @ first.inputs, second.inputs])
    return Step(
        first.begin,
        second.carry @ first.carry,
        *_root(inputs @ inputs.T, np.inf),
        first.curvature,
        first.defect + second.defect,
        max(first.noise, second.noise),
    )


def _fewer(steps: list[Step]) -> list[Step]:
    while len(steps) > _FEW_STEPS:
        fewer, fresh = steps[:1], True
        for step in steps[1:]:
            both = _joined(fewer[-1], step) if fresh else None
            fewer[-1:], fresh = [fewer[-1], step] if both is None else [both], both is None
        if len(fewer) == len(steps):
            break
        steps = fewer
    return steps


def _at_knots(arc: Arc, segments: list[list[Step]]) -> list[Step]:
    """All the steps of the `segments`, with the constraints that hold where those end."""
    steps, flow = [step for segment in segments for step in segment], arc.flow
    lasts = (np.cumsum([*map(len, segments)]) - 1).tolist()
    if flow.held:
        limits = flow.along(column(*(flow.form.path_constraints[j].expression for j in flow.held)))
        outputs = [
            ca.jacobian(limits, flow.z[: flow.form.size]),
            flow.multipliers[flow.held] / flow.law.usual,
        ]
        function = flow.function("limits", outputs)
        gradients, multipliers = evaluate(function, arc.segment_ends(Monitor()), arc.constants, arc.flags(-1))
        for i, j in np.argwhere(multipliers[:-1] > 1e3 * WEAK):
            _constrain(steps, lasts[i], gradients[i].reshape(len(flow.held), -1)[j])
    if (interior := arc.interior) is None:
        return steps
    for i, (_, gradient, hessian, _, turning, curvature, kept) in zip(
        interior.knots, zip(*arc.interior_terms, strict=True), strict=True
    ):
        last = lasts[i]
        if (multiplier := interior.multipliers[i]) > WEAK:
            _constrain(steps, last, gradient)
            if interior.kinds[i] != PERIOD:
                # The greatest value of the constraint nearby, since the touch point may move.
                turning = turning[: len(gradient)]
                steps[last] = _charged(
                    steps[last], multiplier * (hessian - np.outer(turning, turning) / curvature)
                )
        steps[last] = steps[last]._replace(
            carry=kept[:, None] * steps[last].carry, inputs=kept[:, None] * steps[last].inputs
        )
    return steps


def steps_of(arc: Arc, looks: Looks) -> list[Step]:
    spans, (grids, whole, parts, floor) = np.diff(arc.knots), looks
    if not (np.isfinite(whole).all() and np.isfinite(parts).all()):
        raise Failure(Cause.NOT_FINITE, "the variational equations are not finite")
    within = np.split(parts, np.cumsum([len(grid) for grid in grids])[:-1])
    segments = [
        _split(knot, np.append(grid, span), np.concatenate([some, last[None]]), floor)
        for knot, span, grid, some, last in zip(arc.knots, spans, grids, within, whole, strict=False)
    ]
    steps = _at_knots(arc, segments)
    if (
        max(map(len, segments)) > _MOST_STEPS
        or len(steps := _fewer(steps) if len(segments) > _FEW_STEPS else steps) > _MOST_STEPS
    ):
        raise Failure(Cause.SINGULAR_JACOBIAN, "the path has too many focal points to count")
    return steps
