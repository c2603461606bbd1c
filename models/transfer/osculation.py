"""What a transfer must allow for because the forces make its osculating elements oscillate."""

from dataclasses import replace

import casadi as ca
import numpy as np

from extremal.models.astro.ends.mean_elements import equation_of_centre
from extremal.models.astro.forces.drag import Drag
from extremal.models.astro.forces.gravity import POLE
from extremal.models.astro.gauss import Orbit
from extremal.models.astro.physics import Setting, State, total
from extremal.models.core.arrays import column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import REVOLUTION, around_revolution
from extremal.models.transfer.request import Request
from extremal.models.transfer.target import has_place

_LONGITUDES = 64
# Short-period terms of this share of the change asked for can alter its cost by as much.
_LARGE = 0.1


def mean_correction(request: Request, orbit: Orbit, at: State, setting: Setting) -> ca.SX | None:
    """What J2's short-period terms do to the mean rates of the clock, and of the elements under drag.

    The time plus (true less mean anomaly) / n has no periodic term of its own, so its rate can be averaged.
    The radius differs from the mean orbit's by kilometres, which is a tenth of the air's scale height (Kozai,
    "The motion of a close earth satellite").
    """
    drags = [force for force in request.forces if isinstance(force, Drag)]
    # A least time to a fixed orbit does not depend on the phase.
    timed = request.goal.duration or request.arrival or has_place(request.target)
    if (field := request.scene.zonal) is None or not (timed or drags):
        return None
    bound = 1 - orbit.f**2 - orbit.g**2
    ahead = (orbit.p / bound) ** 1.5 * equation_of_centre(orbit.along, orbit.across)
    oblateness = replace(field, coefficients=field.coefficients[:1]).acceleration(at, setting)
    lag = ca.dot(ca.gradient(ahead, orbit.elements), orbit.change(oblateness))
    up, onwards, cos = ca.vertsplit(at.from_inertial(ca.SX(POLE)))
    root, size = ca.sqrt(bound), setting.constants("oblateness", request.oblateness) / (4 * orbit.p)
    height = size * (
        onwards**2 - up**2 - (3 * cos**2 - 1) * (1 + orbit.along / (1 + root) + 2 * root / orbit.w)
    )
    true = at._replace(position=at.position + ca.vertcat(height, 0, 0))
    more = total(drag.acceleration(true, setting) - drag.acceleration(at, setting) for drag in drags)
    # The node's secular rate at second order (Brouwer, "Solution of the problem of artificial satellite
    # theory without drag"). It is a thousandth of the drift, which a rendezvous would have to make up.
    terms = (9 * bound + 12 * root - 5) * cos - (5 * bound + 36 * root + 35) * cos**3
    turn = 1.5 * (size / orbit.p) ** 2 * terms * float(np.trunc(request.axes[2, 2]))
    return column(
        orbit.change(more) + turn * ca.vertcat(0, -orbit.g, orbit.f, -orbit.k, orbit.h, 1),
        0,
        *[0] * request.craft.scheduled,
        lag,
    )


def osculating_warnings(request: Request, form: MayerPhase) -> list[str]:
    """The short-period terms are those of a coast on the start's orbit, to first order."""
    assert form.fast_angle is not None
    fast = column(form.y[form.fast_angle], form.y[form.time_index])
    conditions = column(*(c for c in form.mean_end.equalities if not ca.depends_on(c, fast)))
    mean = request.mean_ends
    if not (request.forces and conditions.numel()) or all(mean) or request.is_open:
        return []
    start = np.append(request.start, np.zeros(form.size - len(request.start)))
    angles = request.start[5] + np.arange(_LONGITUDES) * (REVOLUTION / _LONGITUDES)
    rates = form.measure(form.rates, around_revolution(start[None], form.fast_angle, angles)) * form.slow
    terms = np.cumsum(rates - rates.mean(axis=0), axis=0) * (REVOLUTION / _LONGITUDES)
    change = np.linalg.norm(form.measure(conditions, start))
    amplitude = np.linalg.norm(np.ptp(form.measure(conditions, start + terms), axis=0)) / 2
    if not amplitude > _LARGE * change > 0:
        return []
    which = "The target has" if mean[0] else "The start has" if mean[1] else "The start and the target have"
    # Each of these moves the orbit by about its own size times that factor.
    size = np.linalg.norm(np.ptp(terms[:, :5], axis=0) * [1, *request.start[0] * np.array([1, 1, 2, 2])]) / 2
    by = f"{size:.2g}" if request.canonical else f"{float(f'{size * request.units.length / 1e3:.2g}'):g} km"
    share = f"{amplitude / change:.0%} of" if amplitude < change else "more than"
    return [
        f"{which} osculating elements, not mean ones. Within each revolution the forces move the orbit "
        f"to and fro by about {by}. That is {share} the change that is asked for, so the answer "
        "depends on where on the orbit each end lies, and can be far from the cost of that change in "
        "mean elements." + (' For those, add elements = "mean" to each end.' if request.oblateness else "")
    ]
