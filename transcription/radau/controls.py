"""How the controls of a phase become unknowns of the NLP.

A throttled direction is solved for as the thrust w = throttle * direction, in which the rates are linear and
the set is the convex cone |w| <= throttle. The cone's tip is rounded off, which relaxes it: a small share of
the thrust then costs nothing, but IPOPT needs far fewer iterations than with the product.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from extremal.models.core.arrays import Array, Indices, column
from extremal.models.core.controls import Direction, Throttled
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.probing import scales_with_throttle
from extremal.transcription.radau.mesh import Mesh

# A throttle below this share of its greatest is a coast.
_COASTING = 0.02
# Bounds on a thrust vector's components. They are never active, but cut short steps along the cone.
_THRUST_BOX = 1.25


def _slices(form: MayerPhase) -> list[tuple[Throttled, slice]]:
    """Each throttled control, and where its direction stands among the controls. Its throttle comes next."""
    controls = form.phase.controls
    ends = np.cumsum([control.symbols.numel() for control in controls], dtype=int).tolist()
    return [
        (control, slice(end - control.symbols.numel(), end - 1))
        for control, end in zip(controls, ends, strict=True)
        if isinstance(control, Throttled)
    ]


@lru_cache(maxsize=16)
def _is_conical(form: MayerPhase, control: Throttled) -> bool:
    """Whether the rates and the path constraints see its direction only through the thrust."""
    every = column(form.rates, *(constraint.expression for constraint in form.phase.path_constraints))
    return scales_with_throttle(form, every, control.direction, control.throttle)


class ThrustCones:
    """The cones of one phase, relaxed by about `relaxation` of the mean thrust. Zero asks for no cones."""

    def __init__(self, form: MayerPhase, relaxation: float) -> None:
        self._form = form
        self._cones = {
            control: place for control, place in _slices(form) if relaxation and _is_conical(form, control)
        }
        self.relaxation = relaxation * min(1.0, 2 * form.duty) if self._cones else 0.0

    def bounds(self) -> Array:
        """A row of the unknowns' lower bounds, and one of their upper bounds."""
        bounds = self._form.control_bounds
        for place in self._cones.values():
            bounds[:, place] = [[-_THRUST_BOX], [_THRUST_BOX]]
        return bounds

    def _times_throttle(self, controls: Array, power: int) -> Array:
        controls = controls.copy()
        for place in self._cones.values():
            controls[..., place] *= np.maximum(controls[..., place.stop, None], 1e-12) ** power
        return controls

    def unknowns(self, controls: Array) -> Array:
        return self._times_throttle(controls, 1)

    def controls(self, unknowns: Array) -> Array:
        return self._form.project(self._times_throttle(unknowns, -1)) if self._cones else unknowns

    def in_thrust(self, expression: ca.SX) -> ca.SX:
        """`expression` with each cone's direction standing for direction times throttle."""
        for control in self._cones:
            direction, throttle = control.direction, control.throttle
            pushed = ca.jtimes(ca.substitute(expression, throttle, ca.SX(1)), direction, direction)
            expression = ca.substitute(expression, direction, ca.SX.zeros(direction.shape)) + pushed
        return expression

    def norm_constraints(self) -> tuple[ca.SX, list[float]]:
        """For each direction, an expression that is at most zero, and its least value.

        Where the rates are linear in u and no constraint sees it, |u| <= 1 has the same optimum as |u| = 1,
        and is convex.
        """
        form, relaxation = self._form, self.relaxation
        units = [c for c in form.phase.controls if isinstance(c, Direction | Throttled)]

        def excess(control: Direction | Throttled) -> ca.SX:
            square = ca.sumsqr(control.direction)
            if isinstance(control, Direction) or control not in self._cones:
                return (square - 1) / 2
            full = np.hypot(1, relaxation) - relaxation
            return ca.sqrt(square + relaxation**2) - relaxation - full * control.throttle

        limits = column(*(constraint.expression for constraint in form.path_constraints))
        convex = [
            unit in self._cones
            or (ca.is_linear(form.rates, unit.direction) and not ca.depends_on(limits, unit.direction))
            for unit in units
        ]
        floor = [-np.inf if each else 0.0 for each in convex]
        return column(*map(excess, units)), floor


def hold_over_intervals(form: MayerPhase, mesh: Mesh, unknowns: Array, keep_coasts: bool) -> Indices:
    """Make each bang-bang control piecewise constant. Returns which of the unknowns serves for each.

    `unknowns` holds their start and their two bounds, by node, copy and component, and is changed in place.
    """
    shape = (len(mesh), mesh.degree, *unknowns.shape[2:])
    start, lower, upper = unknowns.reshape(3, *shape)
    serving = np.arange(start.size).reshape(shape)
    for i in form.bang_bang:
        # The first node's unknown serves them all, and the others' are put out of play.
        serving[:, 1:, :, i] = serving[:, :1, :, i]
        start[..., i] = (mesh.scheme.weights @ start[..., i])[:, None]
        lower[:, 1:, :, i] = upper[:, 1:, :, i] = start[:, 1:, :, i]
    for _, place in _slices(form) if keep_coasts else ():
        # Where the throttle is shut the direction is undetermined, which IPOPT copes with badly.
        throttle, both = start[:, 0, 0, place.stop], slice(place.start, place.stop + 1)
        coasting = np.convolve(throttle > _COASTING * throttle.max(), np.ones(3))[1:-1] == 0
        start[coasting, :, :, both] *= [*[0.5] * (place.stop - place.start), 0]
        lower[coasting, :, :, both] = upper[coasting, :, :, both] = start[coasting, :, :, both]
    return serving.reshape(unknowns.shape[1:])
