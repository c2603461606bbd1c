"""The warning for ends whose osculating elements oscillate by much of the change that is asked for."""

import casadi as ca
import numpy as np

from extremal.models.core.arrays import column
from extremal.models.core.mayer import MayerPhase
from extremal.models.core.trajectory import REVOLUTION, around_revolution
from extremal.models.transfer.request import Request

_LONGITUDES = 64
# Short-period terms of this share of the change asked for can alter its cost by as much.
_LARGE = 0.1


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
    return [
        f"{which} osculating elements, not mean ones. Within each revolution the forces "
        f"move them to and fro by {amplitude / change:.2g} times the change that is asked for, so the answer "
        "depends on where on the orbit each end lies, and can be far from the cost of that change in "
        "mean elements." + (' For those, add elements = "mean" to each end.' if request.oblateness else "")
    ]
