"""A phase's equations under a schedule, with their derivatives, on all the steps of a mesh at once.

Each step collocates at five Gauss points, which gives order ten, and is solved by Picard's iteration.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from extremal.models.core.arrays import Array, column, compiled, evaluate
from extremal.models.core.controls import Direction, Throttled
from extremal.models.core.mayer import UNSMOOTHED, MayerPhase, MayerProblem, Smoothing
from extremal.models.core.translate import UnsupportedOperation
from extremal.transcription.radau.mesh import lagrange

NODES, WEIGHTS = (legendre.leggauss(5)[0] + 1) / 2, legendre.leggauss(5)[1] / 2
_INTEGRALS = np.linalg.inv(np.vander(NODES, increasing=True)) / np.arange(1, len(NODES) + 1)[:, None]
# A step in the rates is crossed on a ramp as narrow as this, whose ends are knots like a shadow's.
_STEP_WIDTH = 1e-7
_SWEEPS, _BLOCK = 40, 400


def integrals(x: Array) -> Array:
    """Row i takes values at the nodes to their integral from 0 to x[i]."""
    return np.asarray(np.vander(x, len(NODES) + 1, increasing=True)[:, 1:] @ _INTEGRALS)


def interpolation(x: Array) -> Array:
    """Row i takes values at the nodes to that at x[i]."""
    return lagrange(NODES, x)


def in_blocks(function: Callable[[slice], tuple[Array, ...]], count: int) -> list[Array]:
    """Its arrays for `count` steps, a block at a time, so that its work fits the processor's cache."""
    first = function(slice(0, _BLOCK))
    results: list[Array] = [np.empty((count, *part.shape[1:])) for part in first]
    for start in range(0, count, _BLOCK):
        block = slice(start, start + _BLOCK)
        for result, part in zip(results, function(block) if start else first, strict=True):
            result[block] = part
    return results


def why_not_linearised(problem: MayerProblem) -> str | None:
    """What keeps the method from a problem, if anything does."""
    controls = problem.phases[0].phase.controls
    if len(problem.phases) > 1:
        return "it has several phases"
    if len(controls) != 1 or not isinstance(control := controls[0], Direction | Throttled):
        return "its control is not one bounded thrust that may point anywhere"
    return None if control.direction.numel() <= 3 else "its thrust has more than three components"


def _vectorised(function: ca.Function) -> Callable[[Array], Array]:
    """For a function of one argument and one output, which are along the last axis."""
    run: Callable[[Array], Array] = lambda rows: evaluate(function, rows)[0]  # noqa: E731
    with suppress(ImportError, OSError, UnsupportedOperation):
        from extremal.models.core.machine.kernel import Vectorised

        run = Vectorised(function)
    return lambda points: run(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1)


class Motion:
    """A *thrust* is a direction of three components and a throttle.

    A control with no throttle is relaxed to the unit ball, so that its set is convex too.
    """

    def __init__(self, form: MayerPhase) -> None:
        (control,) = form.phase.controls
        assert isinstance(control, Direction | Throttled)
        self.form, self.control, self.throttled = form, control, isinstance(control, Throttled)
        self.smoothing = Smoothing(step_width=_STEP_WIDTH) if form.phase.discontinuities else UNSMOOTHED
        self._thrust = thrust = ca.SX.sym("thrust", 4)
        direction = thrust[: control.direction.numel()]
        given = column(direction, thrust[3]) if self.throttled else direction * thrust[3]
        self._rates = ca.substitute(form.rates, form.u, given)
        along = ca.substitute(ca.jacobian(self._rates, thrust[:3]), thrust[3], 1)
        opening = ca.substitute(ca.jacobian(self._rates, thrust[3]), thrust[:3], ca.SX.zeros(3))
        self._effects = ca.horzcat(along, opening)

    def _function(self, inputs: list[ca.SX], outputs: list[ca.SX]) -> Callable[[Array], Array]:
        form, output = self.form, column(*(ca.vec(ca.densify(each).T) for each in outputs))
        output = ca.substitute(output, form.constants, ca.SX(form.values(self.smoothing)))
        return _vectorised(compiled("motion", [column(*inputs)], [output]))

    def controls(self, thrust: Array) -> Array:
        """The phase's own."""
        size = self.control.direction.numel()
        return thrust[:, [*range(size), 3]] if self.throttled else thrust[:, :size]

    def thrust(self, controls: Array) -> Array:
        """From the phase's own controls."""
        size, thrust = self.control.direction.numel(), np.zeros((len(controls), 4))
        thrust[:, :size], thrust[:, 3] = controls[:, :size], controls[:, -1] if self.throttled else 1.0
        return thrust

    @cached_property
    def _flow(self) -> Callable[[Array], Array]:
        return self._function([self.form.y, self._thrust], [self.form.explicit(self._rates)])

    def rates(self, states: Array, thrust: Array) -> Array:
        return self._flow(np.concatenate([states, thrust], axis=-1))

    @cached_property
    def _slopes(self) -> Callable[[Array], Array]:
        form = self.form
        effects = form.explicit(ca.substitute(self._effects, form.authority, 1))
        light = form.explicit(form.authority) if form.phase.shadow else ca.SX(1)
        matrix = ca.jacobian(form.explicit(self._rates), form.y)
        return self._function([form.y, self._thrust], [ca.horzcat(matrix, effects), light])

    def slopes(self, states: Array, thrust: Array) -> tuple[Array, Array]:
        """dF/dy beside the effects in sunlight of the thrust vector and its length; the shadow function."""
        values = self._slopes(np.concatenate([states, thrust], axis=-1))
        return values[..., :-1].reshape(*states.shape, -1), values[..., -1]

    @cached_property
    def _curvature(self) -> Callable[[Array], Array]:
        form = self.form
        mixed = ca.jacobian(self._effects.T @ form.costate, form.y).T
        both = ca.horzcat(ca.hessian(ca.dot(form.costate, self._rates), form.y)[0], mixed)
        return self._function([form.y, self._thrust, form.costate], [form.explicit(both)])

    def curvature(self, states: Array, thrust: Array, weights: Array) -> Array:
        """The derivative in y of `weights` times the `slopes`, with shadows and steps held in place."""
        return self._curvature(np.concatenate([states, thrust, weights], axis=-1)).reshape(*states.shape, -1)

    @cached_property
    def events(self) -> Callable[[Array], Array] | None:
        """Functions of the state at whose zeros the rates are not smooth."""
        form = self.form
        steps = [
            jump.event + side * _STEP_WIDTH / 2 for jump in form.phase.discontinuities for side in (-1, 1)
        ]
        events = form.explicit(column(form.authority_events, *steps))
        return self._function([form.y], [events]) if events.numel() else None

    def step(self, starts: Array, widths: Array, thrust: Array, rates: Array | None = None) -> Array:
        """The rates at the nodes of each step, given the `thrust` there. `rates` is an estimate of them.

        They are not a number in a step that is too long for the iteration.
        """
        floor = 1e-14 * np.abs(starts).max(axis=0, initial=1.0)
        first = np.zeros((*thrust.shape[:2], self.form.size)) if rates is None else rates
        return in_blocks(
            lambda own: (self._iterated(starts[own], widths[own], thrust[own], first[own].copy(), floor),),
            len(starts),
        )[0]

    def _iterated(self, starts: Array, widths: Array, thrust: Array, rates: Array, floor: Array) -> Array:
        weights, moving = integrals(NODES), np.arange(len(starts))
        for _ in range(_SWEEPS):
            width = widths[moving, None, None]
            better = self.rates(starts[moving, None] + width * (weights @ rates[moving]), thrust[moving])
            settled = np.all(np.abs(WEIGHTS @ (better - rates[moving])) * width[:, 0] <= floor, axis=1)
            rates[moving], moving = better, moving[~settled & np.isfinite(better).all(axis=(1, 2))]
            if not len(moving):
                break
        rates[moving] = np.nan
        return rates


@lru_cache(maxsize=4)
def motion_of(form: MayerPhase) -> Motion:
    return Motion(form)
